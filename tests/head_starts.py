"""Head starts, without which the tests spend half their time on work that others have done.

- A command is forked from a process that has its libraries loaded.
- A new PostgreSQL folder is a copy of one that `initdb` made.
- A new engine has the SQL that others have compiled, and a service keeps its jobs' connections.
- A new HTTP client has the certificates that others have loaded.
- Definitions that were found right are not compared again.

All are real from then on. Their cold starts have tests of their own.
"""

import multiprocessing
import os
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

import httpx
from sqlalchemy import QueuePool, create_engine

from app.postgres import embedded, engines
from app.postgres.definitions import differences
from app.postgres.embedded_account import run_program
from app.service.audit.verify import study

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # in children; idle ones spin, and slow the other tests
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.preloaded"])
_COMMANDS = entry_points(group="console_scripts")


@cache
def _shelf():
    return TemporaryDirectory(prefix="rebandit-initdb-")


def _run_or_copy(shelf, programs, name, folder, *arguments, log):
    made = shelf / "-".join([programs.parent.name, *arguments])
    if name == "initdb" and made.exists():
        subprocess.run(["cp", "-a", f"{made}/.", folder], check=True)
        return
    run_program(programs, name, folder, *arguments, log=log)
    if name == "initdb":
        draft = made.with_name(uuid4().hex)
        subprocess.run(["cp", "-a", folder, draft], check=True)
        with suppress(OSError):  # another command was quicker
            draft.rename(made)


def copy_new_clusters(shelf=None):
    embedded.run_program = partial(_run_or_copy, shelf or Path(_shelf().name))


class _Compiled(dict):
    """SQLAlchemy's keys begin with the engine's own dialect, and ours are all alike."""

    def get(self, key):
        return super().get(key[1:])

    def __setitem__(self, key, compiled):
        super().__setitem__(key[1:], compiled)


def share_compiled_sql():
    engines.create_engine = partial(
        create_engine, execution_options={"compiled_cache": _Compiled()}
    )


def share_certificates():
    """Except where the environment may name others."""
    shared = cache(load := httpx.create_ssl_context)
    httpx._transports.default.create_ssl_context = lambda **options: (
        load(**options) if options["trust_env"] else shared(**options)
    )


@contextmanager
def kept_connections(engine):
    """An engine for long work connects anew each time, which costs more than a small job."""
    own = engine.pool
    engine.pool = QueuePool(
        own._creator, 3, -1, use_lifo=True, dialect=engine.dialect, _dispatch=own.dispatch
    )
    try:
        yield engine
    finally:
        engine.dispose()
        engine.pool = own


_ROW_VERSIONS = " UNION ALL ".join(
    f"SELECT concat(oid, ':', xmin) FROM pg_{name} WHERE oid >= 16384"  # the lower are built in
    for name in ("class", "namespace", "proc", "rewrite", "trigger")
)
_CATALOGUE = f"""
SELECT current_user, pg_is_in_recovery(), datacl::text, ARRAY({_ROW_VERSIONS} ORDER BY 1)::text
FROM pg_database WHERE datname = current_database()
"""


def compare_each_catalogue_once():
    """Copies of a database share their catalogue's row versions, until somebody changes one."""
    clean = set()

    def compare(engine, *arguments):
        with engine.connect() as db:
            catalogue = db.exec_driver_sql(_CATALOGUE).one()
        if catalogue in clean or not (found := differences(engine, *arguments)):
            clean.add(catalogue)
            return []
        return found

    study.differences = compare


def _become(program, arguments, env, folder, outputs, shelf):
    os.chdir(folder)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = [program, *arguments]
    copy_new_clusters(shelf)
    try:
        _COMMANDS[program].load()()
    finally:  # as at an interpreter's exit; it ends joblib's workers, which would be waited for
        threading._shutdown()


class Forked:
    """A running command, with what the tests use of `subprocess.Popen`."""

    def __init__(self, command, env, stdout, stderr):
        arguments = command[0].name, command[1:], env, Path.cwd(), (stdout.name, stderr.name)
        self._process = _FORKS.Process(target=_become, args=(*arguments, Path(_shelf().name)))
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill
        self.terminate = self._process.terminate

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            self.kill()
            raise subprocess.TimeoutExpired("a forked command", timeout)
        return self.poll()
