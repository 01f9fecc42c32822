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

# In seconds: the time-out of one attempt, and the pauses between attempts.
_LONGEST_TRY = 5.0
_FIRST_PAUSE = 0.2
_LONGEST_PAUSE = 30.0


class Http(Protocol):
    """The part of `httpx.Client` that is used.

    A request that outlasts its deadline is abandoned, unless `is_simulated` is set on the object.
    """

    def request(
        self, method: str, url: str, *, json: Any, headers: Mapping[str, str], timeout: float
    ) -> httpx.Response: ...


class Reply(NamedTuple):
    """The service's answer to a request, or the lack of one."""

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
        """The service's error code; `http_404` or the like for a proxy's; or else `no_answer`."""
        if self.is_refusal:
            return str(self.body["code"])
        return f"http_{self.status}" if self._blames_the_request else "no_answer"

    @property
    def detail(self) -> str:
        """The explanation in the answer, or else its status."""
        return str(self.body.get("detail", f"status {self.status}"))

    @property
    def _blames_the_request(self) -> bool:
        """Whether the status is a 4xx other than a time-out or a rate limit."""
        return 400 <= self.status < 500 and self.status not in (408, 429)


class Wire:
    """The sender of one participant's HTTP requests, which retries them until a deadline."""

    def __init__(
        self, url: str, participant: str, token: str, http: Http | None, now: Callable[[], datetime]
    ) -> None:
        self._url = url
        self._participant = participant
        self._http = http
        self._now = now
        self._headers = {"Authorization": f"Bearer {token}"}
        self._quiet_until = 0.0  # no request before this monotonic time, as Retry-After asked

    def send(self, path: str, body: Json | None, until: float, retry: bool = True) -> Reply:
        """POST the body, or GET if it is None, and return the last reply.

        With `retry`, it tries again after growing pauses, until the service accepts or refuses the
        request, or the monotonic clock reaches `until`.
        """
        reply = Reply(0, {"detail": "there was no time to ask"}, tries=0)
        pause = 0.0
        while (begins := max(time.monotonic() + pause, self._quiet_until)) < until:
            time.sleep(max(begins - time.monotonic(), 0))
            reply = self._attempt(path, body, until - begins)._replace(tries=reply.tries + 1)
            if reply.is_success or reply.is_refusal or not retry:
                break
            longest = min(_FIRST_PAUSE * 2 ** min(reply.tries - 1, 10), _LONGEST_PAUSE)
            pause = random.uniform(longest / 2, longest)
        return reply

    def _attempt(self, path: str, body: Json | None, seconds: float) -> Reply:
        """Make the request once, within so many seconds, and note any Retry-After."""
        if body and "at" in body:  # so that the service can tell a slow clock from a late upload
            body = body | {"sent_at": self._now().isoformat()}
        http = self._http or _shared_http(os.getpid())
        seconds = min(seconds, _LONGEST_TRY)
        method = "GET" if body is None else "POST"
        url = self._url + path
        request = partial(
            http.request, method, url, json=body, headers=self._headers, timeout=seconds
        )
        try:
            response = (
                request()
                if getattr(http, "is_simulated", False)
                else _call_with_deadline(seconds, request)
            )
        except (httpx.RequestError, TimeoutError) as error:
            return Reply(0, {"detail": f"no answer: {type(error).__name__}"})
        retry_after = response.headers.get("Retry-After", "")
        if retry_after.isdecimal():
            self._quiet_until = time.monotonic() + int(retry_after)
        return self._as_reply(response)

    def _as_reply(self, response: httpx.Response) -> Reply:
        """Parse a response. A success without JSON, or another participant's, is no answer."""
        answer: Json = {}
        with suppress(ValueError):
            parsed = response.json()
            answer = parsed if isinstance(parsed, dict) else {}
        addressee = (answer.get("decision") or answer).get("participant_id", self._participant)
        if addressee != self._participant:
            return Reply(0, {"detail": "the answer was meant for another participant"})
        is_usable = answer or not response.is_success  # a network's sign-in page says 200 too
        return Reply(response.status_code if is_usable else 0, answer)


def _call_with_deadline(seconds: float, request: Callable[[], httpx.Response]) -> httpx.Response:
    """Make the request in a thread, and raise TimeoutError if it takes more than `seconds`.

    A time-out of httpx is for each read, so an answer that trickles in could outlast it.
    """
    answer: Future[httpx.Response] = Future()

    def run() -> None:
        """Make the request, and hand its response or error to the waiting thread."""
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    Thread(target=run, daemon=True).start()
    return answer.result(seconds)


@cache
def _shared_http(_process: int) -> httpx.Client:
    """Return the HTTP client of the process with this id, which uses no proxy for localhost.

    Two processes that shared a socket would get each other's answers.
    """
    return httpx.Client(mounts={f"all://{host}": None for host in ("127.0.0.1", "localhost")})
