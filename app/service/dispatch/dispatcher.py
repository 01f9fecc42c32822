"""Run live studies' deciding and sending in the background, without slowing requests.

A little is done in the scheduler's thread. A crowd gets a process of its own, at a low priority: in
a thread it would keep the interpreter from requests.
"""

import json
import logging
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import timedelta
from itertools import count
from threading import Event, Thread
from typing import Literal

from pydantic import SecretStr
from threadpoolctl import threadpool_limits

from app import logs
from app.postgres.locks import Busy, locked_transaction
from app.service.dispatch.sending import send_due
from app.service.dispatch.visiting import visit_due
from app.service.runtime import Runtime, Study, system_time
from app.settings import Settings
from app.store.dispatch import workload
from app.store.dispatch.workload import DueWork

logger = logging.getLogger(__name__)

Work = Literal["deciding", "sending"]

CROWD = 200  # so many due participants and texts get a process
_TURN_SECONDS = 120  # then other studies get the thread
_NICENESS = {"deciding": 5, "sending": 10}
_POLL_SECONDS = 0.2


class Dispatcher:
    """One worker's share of the deciding and the sending."""

    def __init__(self, runtime: Runtime, settings: Settings) -> None:
        self._runtime = runtime.for_dispatch()
        self._settings = settings
        self._stopping = Event()

    @property
    def is_stopping(self) -> bool:
        """Whether the worker is shutting down."""
        return self._stopping.is_set()

    def stop(self) -> None:
        """Have all work end after its present step. Sends that are under way are recorded."""
        self._stopping.set()

    def due_work(self) -> list[DueWork]:
        """Return the live studies in which something is due."""
        return self._runtime.read(workload.in_live_studies, self._runtime.live_time())

    def run(self, work: Work, study_id: str) -> None:
        """Do this kind of a study's work, until none is due or its turn is over."""
        study = self._runtime.study(study_id, version=1)
        turn_ends = time.monotonic() + _TURN_SECONDS
        while not self.is_stopping and time.monotonic() < turn_ends:
            if _is_crowded(work, self._runtime, study) and self._hand_over(work, study):
                return
            if not _do(work, self._runtime, self._settings, study, self._for_a_few_steps()):
                return

    def _for_a_few_steps(self) -> Callable[[], bool]:
        """Return a `goes_on` that soon ends, since a crowd may have fallen due meanwhile."""
        steps = count()
        return lambda: next(steps) < CROWD and not self.is_stopping

    def _hand_over(self, work: Work, study: Study) -> bool:
        """Have one process on this machine do the work. Return False if it failed to."""
        name = f"{work} for {study.id} on {socket.gethostname()}"
        try:
            with self._runtime.jobs.connect() as db, locked_transaction(db, name, wait=False):
                ending: object = self._run_process(work, study)
        except Busy:
            return True
        except OSError as error:
            ending = type(error).__name__
        if ending:
            logger.error("study %r: the process for its %s ended with %s", study.id, work, ending)
        return not ending

    def _run_process(self, work: Work, study: Study) -> int:
        """Run the work's process until it or this worker ends, and return its exit status."""
        runtime = self._runtime
        settings = {
            name: value.get_secret_value() if isinstance(value, SecretStr) else value
            for name, value in self._settings
        }
        clock_offset = (runtime.live_time() - system_time()).total_seconds()
        arguments = [runtime.database_url, settings, work, study.id, clock_offset]
        command = [sys.executable, "-P", "-m", __name__]
        with subprocess.Popen(command, stdin=subprocess.PIPE, text=True, process_group=0) as child:
            # On standard input, since other users can read a command line, and these hold secrets.
            print(json.dumps(arguments, default=str), file=child.stdin, flush=True)
            while child.poll() is None and not self._stopping.wait(_POLL_SECONDS):
                pass
        return child.returncode


def _is_crowded(work: Work, runtime: Runtime, study: Study) -> bool:
    """Return whether this work has a crowd before it. One that is being decided will need texts."""
    participants, texts = runtime.read(workload.backlog, study.id, runtime.live_time(), CROWD)
    return participants + (texts if work == "sending" else 0) >= CROWD


def _do(
    work: Work, runtime: Runtime, settings: Settings, study: Study, goes_on: Callable[[], bool]
) -> int:
    """Do one kind of work in this thread, and return how many steps it took."""
    if work == "deciding":
        return visit_due(runtime, study, goes_on)
    return send_due(runtime, settings, study, goes_on)


def _main() -> None:
    """Do the work that standard input names, until none is due or that input is closed."""
    url, values, work, study_id, clock_offset = json.loads(sys.stdin.readline())
    os.nice(_NICENESS[work])
    logs.configure()
    parent_has_gone = Event()

    def watch_parent() -> None:
        with suppress(OSError):
            os.read(sys.stdin.fileno(), 1)
        parent_has_gone.set()

    Thread(target=watch_parent, daemon=True).start()
    turn_ends = time.monotonic() + _TURN_SECONDS

    def goes_on() -> bool:
        return not parent_has_gone.is_set() and time.monotonic() < turn_ends

    offset = timedelta(seconds=clock_offset)
    settings = Settings(**values)
    with closing(Runtime(url, lambda: system_time() + offset)) as runtime, threadpool_limits(1):
        study = runtime.study(study_id, version=1)
        while goes_on():
            _do(work, runtime, settings, study, goes_on)
            # Sending stays while a crowd is being decided, since starting again takes a while.
            if work == "deciding" or not _is_crowded(work, runtime, study):
                return
            parent_has_gone.wait(_POLL_SECONDS)


if __name__ == "__main__":
    _main()
