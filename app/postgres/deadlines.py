"""Deadlines for a database that has frozen.

A frozen server cannot enforce its own time-outs, and its kernel still answers TCP's probes. So a
thread shuts the socket of a connection that has been out too long, which fails whoever waits on it.
"""

import select
import socket
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from math import inf
from threading import Event, Lock, Thread
from typing import Any

import psycopg2
from sqlalchemy import Engine, event
from sqlalchemy.exc import DisconnectionError

CONNECT_SECONDS = 3
REQUEST_SECONDS = 6
_FAIL_FAST_SECONDS = 1.5  # after a time-out, so that the requests queued behind it drain
_LONG_WORK_PATIENCE_SECONDS = 15


class Watchdog:
    """Cuts off the engines' connections when the server stops answering.

    A request's connection may be checked out for `REQUEST_SECONDS`. A job's has no deadline, and is
    cut off only once requests have been timing out for a while.
    """

    def __init__(self, requests: Iterable[Engine], jobs: Engine) -> None:
        self._deadlines: dict[Any, float] = {}  # by connection; infinite for long work
        self._lock = Lock()
        self._stopped = Event()
        self._first_time_out = inf  # the first since the server last answered
        self._last_time_out = -inf
        for engine in requests:
            self._watch(engine, REQUEST_SECONDS)
            event.listen(engine, "do_connect", self._connect)
        self._watch(jobs, inf)
        Thread(target=self._patrol, name="watchdog", daemon=True).start()

    def stop(self) -> None:
        """End the thread that enforces the deadlines."""
        self._stopped.set()

    def _watch(self, engine: Engine, seconds: float) -> None:
        """Give each of the engine's connections a deadline of `seconds` while it is in use."""

        def set_deadline(connection: Any, *_: object) -> None:
            self._deadlines[connection] = time.monotonic() + seconds

        def check_out(connection: Any, *_: object) -> None:
            """Have the pool replace a connection that the server closed; else set its deadline."""
            # An idle connection has nothing to read unless it was closed. Unlike a ping, looking
            # costs no round trip, and cannot hang.
            poll = select.poll()
            poll.register(connection.fileno(), select.POLLIN)
            if poll.poll(0):
                raise DisconnectionError("the server closed an idle connection")
            set_deadline(connection)

        def check_in(connection: Any, _: object) -> None:
            """Drop the deadline. A request that met its deadline shows that the server answers."""
            if self._forget(connection) and seconds < inf:
                self._first_time_out = inf

        listeners: dict[str, Callable[..., object]] = {
            "checkout": check_out,
            "checkin": check_in,
            "close": self._forget,
        }
        event.listen(engine, "connect", set_deadline, insert=True)
        for name, listener in listeners.items():
            event.listen(engine, name, listener)

    def _connect(self, dialect: Any, _: object, arguments: Any, options: Any) -> Any:
        """Open a connection for a request, or fail at once if there has just been a time-out."""
        began = time.monotonic()
        if began < self._last_time_out + _FAIL_FAST_SECONDS:
            raise psycopg2.OperationalError("the server has just failed to answer in time")
        try:
            return dialect.connect(*arguments, **options)
        except psycopg2.OperationalError:
            if time.monotonic() - began > CONNECT_SECONDS - 1:  # not a prompt refusal
                self._note_time_out()
            raise

    def _forget(self, connection: Any, *_: object) -> bool:
        """Drop the connection's deadline, and return whether it still had one."""
        with self._lock:  # so that its descriptor is not reused while it is being shut
            return self._deadlines.pop(connection, None) is not None

    def _note_time_out(self) -> None:
        """Record that the server has just failed to answer in time."""
        self._last_time_out = time.monotonic()
        self._first_time_out = min(self._first_time_out, self._last_time_out)

    def _patrol(self) -> None:
        """Cut off overdue connections four times a second, until the watchdog is stopped."""
        while not self._stopped.wait(0.25):
            now = time.monotonic()
            # Long work has no deadline, but ends once every request has timed out for a while.
            frozen = self._last_time_out - self._first_time_out > _LONG_WORK_PATIENCE_SECONDS
            with self._lock:
                for connection, deadline in self._deadlines.copy().items():
                    if deadline < now or (frozen and deadline == inf):
                        del self._deadlines[connection]
                        if _shut_socket(connection):
                            self._note_time_out()


def _shut_socket(connection: Any) -> bool:
    """Shut the connection's socket, failing whoever waits on it. Return whether that worked."""
    with suppress(OSError, psycopg2.Error):
        with socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as duplicate:
            duplicate.shutdown(socket.SHUT_RDWR)
        return True
    return False
