"""Two head starts, without which the tests spend half their time waiting for programs to start.

- A command is forked from a process that has its libraries loaded.
- A new PostgreSQL folder is a copy of one that `initdb` made.

Both are real from then on. Their cold starts have tests of their own.
"""

import multiprocessing
import os
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

from app.postgres import embedded
from app.postgres.embedded_account import run_program
from tests.moved_clock import follow_moved_clock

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


def _become(program, arguments, env, folder, outputs, shelf):
    os.chdir(folder)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = [program, *arguments]
    copy_new_clusters(shelf)
    follow_moved_clock()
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
