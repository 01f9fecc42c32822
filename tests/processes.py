"""The installed commands, run as a user would."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import NamedTuple

from app.cli.serving.serve import LISTENING
from tests.harness import ADMIN_KEY, PATIENCE_SECONDS
from tests.head_starts import Forked

BIN = Path(sys.executable).parent


def environment(**settings):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("REBANDIT_")}
    return inherited | {f"REBANDIT_{k.upper()}": str(v) for k, v in settings.items()}


def run(program, *arguments, **settings):
    command = [BIN / program, *map(str, arguments)]
    with NamedTemporaryFile("r") as stdout, NamedTemporaryFile("r") as stderr:
        status = Forked(command, environment(**settings), stdout, stderr).wait(2 * PATIENCE_SECONDS)
        return subprocess.CompletedProcess(command, status, stdout.read(), stderr.read())


def output(finished):
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def error_line(finished):
    assert finished.returncode != 0
    (line,) = finished.stderr.splitlines()
    assert line.startswith("error: ")
    return line


class Serving(NamedTuple):
    process: subprocess.Popen | Forked
    url: str
    banner: list
    log_file: object

    def log(self):
        self.log_file.seek(0)
        return self.log_file.read()


@contextmanager
def serving(*arguments, port=0, admin_key=ADMIN_KEY, log_path=None, cold=False, **settings):
    """A `cold` start is that of the installed program, which several workers need."""
    command = [BIN / "rebandit", "serve", "--port", str(port), *map(str, arguments)]
    env = environment(admin_key=admin_key, **{"tick_seconds": 1} | settings)
    start = subprocess.Popen if cold or "--workers" in arguments else Forked
    with (
        log_path.open("a+") if log_path else NamedTemporaryFile("a+") as log,
        NamedTemporaryFile("a") as stdout,
    ):
        process, said = start(command, env=env, stdout=stdout, stderr=log), Path(stdout.name)
        try:
            while process.poll() is None and not re.search(f"{LISTENING}.*\n", said.read_text()):
                time.sleep(0.02)
            before, _, after = said.read_text().partition(LISTENING)
            banner = [line.strip() for line in before.splitlines()]
            started = Serving(process, after.partition("\n")[0].strip(), banner, log)
            assert started.url, started.log()
            yield started
        finally:
            process.terminate()
            process.wait()
