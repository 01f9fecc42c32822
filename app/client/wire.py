"""Requests to the service, and when to repeat them."""

import os
import random
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from datetime import datetime
from functools import cache, partial
from threading import Thread
from typing import Any, NamedTuple, Protocol

import httpx

from app.client.results import Json

_LONGEST_TRY, _FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 0.2, 30.0  # seconds


class Http(Protocol):
    """The part of `httpx.Client` that is used.

    A request that outlasts its deadline is abandoned, unless `is_simulated` is set on the object.
    """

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
        """Whether the service itself refused, and would do so again. A proxy's 404 may pass."""
        is_ours = isinstance(self.body.get("code"), str) and self.body.get("status") == self.status
        return is_ours and self._blames_the_request

    @property
    def code(self) -> str:
        if self.is_refusal:
            return str(self.body["code"])
        return f"http_{self.status}" if self._blames_the_request else "no_answer"

    @property
    def detail(self) -> str:
        return str(self.body.get("detail", f"status {self.status}"))

    @property
    def _blames_the_request(self) -> bool:
        return 400 <= self.status < 500 and self.status not in (408, 429)


class Wire:
    def __init__(
        self, url: str, participant: str, token: str, http: Http | None, now: Callable[[], datetime]
    ) -> None:
        self._url, self._participant, self._http, self._now = url, participant, http, now
        self._headers = {"Authorization": f"Bearer {token}"}
        self._quiet_until = 0.0  # as the service asked, with Retry-After

    def send(self, path: str, body: Json | None, until: float, retry: bool = True) -> Reply:
        """Without a body, it is a GET. `until` is on the monotonic clock."""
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
        http, seconds = self._http or _shared_http(os.getpid()), min(seconds, _LONGEST_TRY)
        method, url = "GET" if body is None else "POST", self._url + path
        ask = partial(http.request, method, url, json=body, headers=self._headers, timeout=seconds)
        try:
            response = ask() if getattr(http, "is_simulated", False) else _within(seconds, ask)
        except (httpx.RequestError, TimeoutError) as error:
            return Reply(0, {"detail": f"no answer: {type(error).__name__}"})
        if (asked := response.headers.get("Retry-After", "")).isdecimal():
            self._quiet_until = time.monotonic() + int(asked)
        return self._read(response)

    def _read(self, response: httpx.Response) -> Reply:
        answer: Json = {}
        with suppress(ValueError):
            answer = parsed if isinstance(parsed := response.json(), dict) else {}
        named = (answer.get("decision") or answer).get("participant_id", self._participant)
        if named != self._participant:
            return Reply(0, {"detail": "the answer was meant for another participant"})
        is_usable = answer or not response.is_success  # a network's sign-in page says 200 too
        return Reply(response.status_code if is_usable else 0, answer)


def _within(seconds: float, ask: Callable[[], httpx.Response]) -> httpx.Response:
    """A time-out of httpx is for each read, so an answer that trickles in could outlast it."""
    answer: Future[httpx.Response] = Future()

    def run() -> None:
        try:
            answer.set_result(ask())
        except BaseException as error:
            answer.set_exception(error)

    Thread(target=run, daemon=True).start()
    return answer.result(seconds)


@cache
def _shared_http(_process: int) -> httpx.Client:
    """One for each process, since two that shared a socket would get each other's answers."""
    return httpx.Client(mounts={f"all://{host}": None for host in ("127.0.0.1", "localhost")})
