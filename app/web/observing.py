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

_VALID_REQUEST_ID = re.compile(rb"[\w.-]{1,64}")
_PROBES = ("/healthz", "/readyz")
_METHODS = ("GET", "POST", "HEAD", "OPTIONS")


class RequestMetrics:
    """Prometheus's count and duration of requests, by method and route."""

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
        """Return the counter and the histogram for these labels. `series` is the cached form."""
        return self._count.labels(method, route, status), self._seconds.labels(method, route)

    def text(self) -> bytes:
        """Return the metrics of all this instance's workers, in Prometheus's text format."""
        if SHARED_METRICS_VARIABLE not in os.environ:
            return generate_latest(self._registry)
        shared = CollectorRegistry()
        multiprocess.MultiProcessCollector(shared)  # type: ignore[no-untyped-call]
        return generate_latest(shared)


class ObservabilityMiddleware:
    """Gives each request an id, and logs and measures it once it is answered."""

    def __init__(self, app: ASGIApp, metrics: RequestMetrics, prefix: str) -> None:
        self._app = app
        self._metrics = metrics
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Serve the request under the id that its sender gave, if valid, or else a random one."""
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        sent_id = next((value for name, value in scope["headers"] if name == b"x-request-id"), b"")
        request_id = (
            sent_id.decode() if _VALID_REQUEST_ID.fullmatch(sent_id) else random.randbytes(8).hex()
        )
        logs.request_id.set(request_id)
        began = time.perf_counter()
        status = 500  # unless a response starts

        async def send_with_id(message: Message) -> None:
            """Send the message on, noting the response's status and adding X-Request-ID."""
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
        """Count, time and log a finished request. Successful health probes are not logged.

        A request that created something also earns its caller tokens in the rate limit.
        """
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
            caller.rate_limit.refund(caller.actor.key_id)
        if route not in _PROBES or status != 200:
            fields = {"method": method, "route": route, "status": status}
            fields |= {"ms": round(1000 * seconds, 1), "key_id": caller and caller.actor.key_id}
            logs.info(logger, "request", **fields)
