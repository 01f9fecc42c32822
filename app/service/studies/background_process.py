"""Run `rebandit-sim` or other long work in the background, so that it cannot outlive the service.

The worker that runs it holds a lock, so that the others can tell if that worker has died.
"""

import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from subprocess import DEVNULL, PIPE, Popen, TimeoutExpired
from tempfile import TemporaryFile
from threading import Lock, Thread
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres.errors import DATABASE_FAILURES
from app.postgres.locks import Busy, locked_transaction
from app.service.runtime import Runtime
from app.settings import DATABASE_URL_VARIABLE
from app.trial.errors import Conflict

INTERRUPTED = "it was interrupted"
# What Python and its libraries need. Any other variable may hold a secret, as PGPASSWORD does.
_INHERITED = (
    "PATH", "HOME", "TMPDIR", "TZ", "LANG", "LC_ALL", "LC_CTYPE", "LD_LIBRARY_PATH", "PYTHONHOME",
    "PYTHONPATH", "PYTHONTZPATH", "PYTHONUSERBASE", "MPLCONFIGDIR", "XDG_CACHE_HOME",
)  # fmt: skip
# Without these, the numerical libraries would take every core.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_LOWEST_PRIORITY = 19
_ERROR_PREFIX = "error: "  # of a command's own message
_LONGEST_FAILURE = 1_000


class BackgroundProcess:
    """A running command, with any workers of its own."""

    def __init__(self, module: str, arguments: Sequence[str], variables: Mapping[str, str]) -> None:
        """Run the module. It ends when its input closes, as it does if this process dies."""
        inherited = {name: os.environ[name] for name in _INHERITED if name in os.environ}
        own_option_at = arguments.index("--") if "--" in arguments else len(arguments)
        options, operands = arguments[:own_option_at], arguments[own_option_at:]
        # Not a pipe, which would block the command once it is full.
        self._errors = TemporaryFile()  # noqa: SIM115
        self._process = Popen(
            [sys.executable, "-P", "-m", module, *options, "--end-with-input", *operands],
            env={**inherited, "PYTHONIOENCODING": "utf-8", **variables},
            stdin=PIPE,
            stdout=DEVNULL,
            stderr=self._errors,
            process_group=0,
        )
        self._lock = Lock()
        self._is_killed = False

    def lower_priority(self) -> None:
        """Have the command, and the workers that it will start, yield to all other work."""
        with suppress(ProcessLookupError):
            os.setpriority(os.PRIO_PGRP, self._process.pid, _LOWEST_PRIORITY)

    def has_ended(self, within_seconds: float) -> bool:
        """Wait so long for the command to end, and return whether it has."""
        with suppress(TimeoutExpired):
            self._process.wait(within_seconds)
        return self._process.returncode is not None

    def wait_for_failure(self) -> str | None:
        """Wait for the command to end, and return why it failed, or None if it did not."""
        status = self._process.wait()
        if status == 0:
            return None
        if self._is_killed or status in (-signal.SIGTERM, 128 + signal.SIGTERM):
            return INTERRUPTED
        if status < 0:
            return f"its process was killed by signal {-status}, perhaps for lack of memory"
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").replace("\0", "").strip().splitlines()
        messages = [line for line in lines if line.startswith(_ERROR_PREFIX)]
        if messages:
            return messages[-1].removeprefix(_ERROR_PREFIX)[:_LONGEST_FAILURE]
        return f"it crashed: {lines[-1] if lines else f'status {status}'}"[:_LONGEST_FAILURE]

    def kill(self) -> None:
        """End the command and its workers. Only the first call acts, since ids are used again."""
        with self._lock:
            if self._is_killed:
                return
            self._is_killed = True
            self._process.kill()
            # Not SIGKILL, so that what the workers shared is freed.
            with suppress(ProcessLookupError, PermissionError):  # macOS's error for a dead group
                os.killpg(self._process.pid, signal.SIGTERM)

    def close(self) -> None:
        """End whatever is left of the command, and free its files."""
        self.kill()
        with self._process, self._errors:
            pass


def database_variables(runtime: Runtime) -> dict[str, str]:
    """Return the variables by which a command finds our database. libpq reads its own too."""
    for_libpq = {name: value for name, value in os.environ.items() if name.startswith("PG")}
    return for_libpq | {DATABASE_URL_VARIABLE: runtime.database_url}


class Turn(NamedTuple):
    """The sole right to run a kind of long work, which lasts as long as a transaction."""

    runtime: Runtime
    db: Connection  # in that transaction, so what it writes appears as the turn ends
    held: ExitStack  # what is let go at the end

    def launch(
        self, module: str, arguments: Sequence[str], variables: Mapping[str, str]
    ) -> BackgroundProcess:
        """Start a module's command, which ends with this turn at the latest."""
        process = BackgroundProcess(module, arguments, variables)
        self.held.callback(process.close)
        return process

    def go_on_in_background(self, process: BackgroundProcess, work: Callable[[], None]) -> None:
        """Keep the turn while a thread does the work, which waits for the process."""
        held = self.held.pop_all()

        def work_and_let_go() -> None:
            # If the database has failed, so has the lock, and `end_abandoned` takes over.
            with suppress(*DATABASE_FAILURES), held:
                work()

        thread = Thread(target=work_and_let_go, daemon=True)
        thread.start()
        # In reverse order: the process is killed, and then its end is recorded.
        self.runtime.on_close.callback(thread.join)
        self.runtime.on_close.callback(process.kill)


@contextmanager
def taking_turn(runtime: Runtime, lock: str, if_busy: str) -> Iterator[Turn]:
    """Yield the turn that the named lock stands for, or refuse with the words `if_busy`."""
    with ExitStack() as held:
        db = held.enter_context(runtime.jobs.connect())
        try:
            held.enter_context(locked_transaction(db, lock, wait=False))
        except Busy:
            raise Conflict("already_started", if_busy) from None
        yield Turn(runtime, db, held)


def end_abandoned(runtime: Runtime, lock: str, end: Callable[[Connection], None]) -> None:
    """Call `end` under the named lock, unless a worker that is still alive holds that."""
    with suppress(Busy), runtime.jobs.connect() as db, locked_transaction(db, lock, wait=False):
        end(db)
