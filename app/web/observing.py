"""What happens around every request: its id, its log line and its metrics."""

import logging
import os
import random
import re
import time
from functools import cache

from fastapi.telemetry import TelemetryConfig
from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app import logs
from app.settings import SHARED_METRICS_VARIABLE

logger = logging.getLogger("app.requests")

# FastAPI's own would export paths and exceptions' messages, which can name participants.
NO_TELEMETRY: TelemetryConfig = {
    "tracing": False,
    "metrics": False,
    "logs": False,
    "auto_configure": False,
}

_GIVEN_ID = re.compile(rb"[\w.-]{1,64}")
_PROBES = ("/healthz", "/readyz")
_METHODS = ("GET", "POST", "HEAD", "OPTIONS")


class RequestMetrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        labels = ["method", "route"]
        self._count = Counter(
            "rebandit_requests", "Requests answered.", [*labels, "status"], registry=self._registry
        )
        self._seconds = Histogram(
            "rebandit_request_seconds", "The time to answer.", labels, registry=self._registry
        )
        self.series = cache(self._series)

    def _series(self, method: str, route: str, status: int) -> tuple[Counter, Histogram]:
        return self._count.labels(method, route, status), self._seconds.labels(method, route)

    def text(self) -> bytes:
        """Of all this instance's workers."""
        if SHARED_METRICS_VARIABLE not in os.environ:
            return generate_latest(self._registry)
        shared = CollectorRegistry()
        multiprocess.MultiProcessCollector(shared)  # type: ignore[no-untyped-call]
        return generate_latest(shared)


class Observing:
    def __init__(self, app: ASGIApp, metrics: RequestMetrics, prefix: str) -> None:
        self._app, self._metrics, self._prefix = app, metrics, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        given = next((value for name, value in scope["headers"] if name == b"x-request-id"), b"")
        request_id = given.decode() if _GIVEN_ID.fullmatch(given) else random.randbytes(8).hex()
        logs.request_id.set(request_id)
        began, status = time.perf_counter(), 500

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id.encode())]
            await send(message)

        try:
            await self._app(scope, receive, send_with_id)
        finally:
            self._record(scope, status, time.perf_counter() - began)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        # The route's pattern, never its path: that holds ids, and strangers can invent paths.
        pattern = getattr(scope.get("route"), "path", None)
        mount = scope.get("root_path", "").removeprefix(self._prefix)
        route = "other" if pattern is None else mount + pattern
        method = scope["method"] if scope["method"] in _METHODS else "other"
        count, durations = self._metrics.series(method, route, status)
        count.inc()
        durations.observe(seconds)
        caller = scope.get("state", {}).get("caller")
        if caller and status == 201:
            caller.allowance.reward(caller.actor.key_id)
        if route not in _PROBES or status != 200:
            fields = {"method": method, "route": route, "status": status}
            fields |= {"ms": round(1000 * seconds, 1), "key_id": caller and caller.actor.key_id}
            logs.info(logger, "request", **fields)
