"""Requests to the service, and when to repeat them."""

import random
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime
from functools import cache
from typing import Any, NamedTuple, Protocol

import httpx

from app.client.results import Json

_LONGEST_TRY, _FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 0.2, 30.0  # seconds


class Http(Protocol):
    """The part of `httpx.Client` that is used."""

    def request(
        self, method: str, url: str, *, json: Any, headers: Mapping[str, str], timeout: float
    ) -> httpx.Response: ...


class Reply(NamedTuple):
    status: int  # 0 without a usable answer
    body: Json
    tries: int = 1

    @property
    def is_success(self) -> bool:
        return 200 <= self.status < 300

    @property
    def is_refusal(self) -> bool:
        """The same request would get it again."""
        return 400 <= self.status < 500 and self.status not in (408, 429)

    @property
    def code(self) -> str:
        return str(self.body.get("code", f"http_{self.status}")) if self.is_refusal else "no_answer"

    @property
    def detail(self) -> str:
        return str(self.body.get("detail", f"status {self.status}"))


class Wire:
    def __init__(
        self, url: str, token: str, http: Http | None, now: Callable[[], datetime]
    ) -> None:
        self._url, self._http, self._now = url, http or _shared_http(), now
        self._headers = {"Authorization": f"Bearer {token}"}
        self._quiet_until = 0.0  # as the service asked, with Retry-After

    def send(self, path: str, body: Json | None, until: float, retry: bool = True) -> Reply:
        """Without a body, a GET. `until` is on the monotonic clock."""
        reply, pause = Reply(0, {"detail": "there was no time to ask"}, 0), 0.0
        while (begins := max(time.monotonic() + pause, self._quiet_until)) < until:
            time.sleep(max(begins - time.monotonic(), 0))
            reply = self._try(path, body, until - begins)._replace(tries=reply.tries + 1)
            if reply.is_success or reply.is_refusal or not retry:
                break
            longest = min(_FIRST_PAUSE * 2 ** min(reply.tries - 1, 10), _LONGEST_PAUSE)
            pause = random.uniform(longest / 2, longest)
        return reply

    def _try(self, path: str, body: Json | None, seconds: float) -> Reply:
        if body and "at" in body:  # so that the service can tell a slow clock from a late upload
            body = body | {"sent_at": self._now().isoformat()}
        try:
            response = self._http.request(
                "GET" if body is None else "POST",
                self._url + path,
                json=body,
                headers=self._headers,
                timeout=min(seconds, _LONGEST_TRY),
            )
        except httpx.RequestError as error:
            return Reply(0, {"detail": f"no answer: {type(error).__name__}"})
        if (asked := response.headers.get("Retry-After", "")).isdecimal():
            self._quiet_until = time.monotonic() + int(asked)
        with suppress(ValueError):
            if isinstance(answer := response.json(), dict):
                return Reply(response.status_code, answer)
        # A network's sign-in page says 200 too.
        return Reply(0 if response.is_success else response.status_code, {})


@cache
def _shared_http() -> httpx.Client:
    return httpx.Client(mounts={f"all://{host}": None for host in ("127.0.0.1", "localhost")})
