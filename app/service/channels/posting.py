"""Make one HTTP POST: within a time limit, with no redirect and no retry.

Each has a connection of its own. One that was kept open may have been closed by the other side,
and nobody could then say whether the request had arrived.
"""

import re
import socket
import ssl
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from threading import Timer
from typing import Annotated, Any, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from app.service.channels.failures import NETWORK_CAUSES, describe_failure

_MAX_ANSWER_BYTES = 64 * 1024
_LONGEST_WAIT_SECONDS = 86_400


def _web_address(text: str) -> str:
    """Return the text if it is a usable http or https URL; otherwise raise a ValueError."""
    address = urlsplit(text)
    usable = address.scheme in ("http", "https") and address.hostname and address.port != 0
    if not (usable and re.fullmatch("[!-~]+", text)):
        raise ValueError("must be an http or https URL")
    return text


WebAddress = Annotated[str, Field(max_length=2_000), AfterValidator(_web_address)]


class HttpAnswer(NamedTuple):
    """What the other side answered."""

    status: int
    retry_after: float | None  # in seconds
    text: str  # empty unless it was asked for


class NoAnswer(Exception):
    """A request got no answer. `cause` quotes no address, password or content."""

    def __init__(self, cause: str, may_have_arrived: bool) -> None:
        super().__init__(cause)
        self.cause = cause
        self.may_have_arrived = may_have_arrived


def post(url: str, seconds: float, read_text: bool = False, **request: Any) -> HttpAnswer:
    """Post a request with these arguments of httpx, and return the answer or raise `NoAnswer`."""
    import httpx  # 4 MB that a service without a webhook never needs

    # Only a remote host is reached through the environment's proxy.
    is_remote = urlsplit(url).hostname not in ("127.0.0.1", "localhost", "::1")
    watch = _RequestWatch(seconds)
    try:
        with (
            watch,
            httpx.Client(timeout=seconds, trust_env=is_remote, verify=_tls(is_remote)) as client,
            client.stream("POST", url, extensions={"trace": watch.note}, **request) as answer,
        ):
            content = next(answer.iter_bytes(_MAX_ANSWER_BYTES), b"") if read_text else b""
            wait = _seconds_to_wait(answer.headers.get("Retry-After", ""))
            return HttpAnswer(answer.status_code, wait, content.decode(errors="replace"))
    except Exception as error:
        closed = "it closed the connection without an answer"
        causes = NETWORK_CAUSES | {httpx.RemoteProtocolError: closed, httpx.ReadError: closed}
        cause = describe_failure(TimeoutError() if watch.is_late else error, causes)
        raise NoAnswer(cause, watch.began_to_send) from None


class _RequestWatch:
    """Notes whether a request began to leave, and cuts its connection when its time is up.

    httpx limits each read, but not their sum, so an answer that trickles would never end.
    """

    def __init__(self, seconds: float) -> None:
        self.began_to_send = False
        self.is_late = False
        self._socket: socket.socket | None = None
        self._timer = Timer(seconds, self._cut)

    def __enter__(self) -> Self:
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        self._timer.join()
        if self._socket:
            self._socket.close()

    def note(self, event: str, details: dict[str, Any]) -> None:
        """Follow one event of httpx's trace, and refuse to begin a request that is late."""
        if event.endswith(".connect_tcp.complete"):
            # A copy, since TLS takes the original over.
            self._socket = details["return_value"].get_extra_info("socket").dup()
        elif event.endswith(".send_request_headers.started"):
            if self.is_late:
                raise TimeoutError
            self.began_to_send |= details["request"].method != b"CONNECT"  # that is for a proxy

    def _cut(self) -> None:
        """End the connection, which wakes the thread that waits on it."""
        self.is_late = True
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)


@cache
def _tls(trust_env: bool) -> ssl.SSLContext:
    """Return the TLS settings, whose certificates take longer to load than a request takes."""
    import httpx

    return httpx.create_ssl_context(trust_env=trust_env)


def _seconds_to_wait(header: str) -> float | None:
    """Read a Retry-After header, which is seconds or a date. Return None if it is neither."""
    try:
        if header.isdecimal():
            seconds = float(header)
        else:
            seconds = (parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds()
    except (ValueError, TypeError, OverflowError):
        return None
    return min(max(seconds, 0), _LONGEST_WAIT_SECONDS)
