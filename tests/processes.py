"""The installed commands, run as a user would."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

from app.cli.serving.serve import LISTENING
from tests.harness import ADMIN_KEY

BIN = Path(sys.executable).parent


def environment(**settings):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("REBANDIT_")}
    inherited["OPENBLAS_NUM_THREADS"] = "1"  # idle ones spin, and slow the other tests
    return inherited | {f"REBANDIT_{k.upper()}": str(v) for k, v in settings.items()}


def run(program, *arguments, **settings):
    command = [BIN / program, *map(str, arguments)]
    return subprocess.run(
        command, env=environment(**settings), capture_output=True, text=True, timeout=180
    )


def output(finished):
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def error_line(finished):
    assert finished.returncode != 0
    (line,) = finished.stderr.splitlines()
    assert line.startswith("error: ")
    return line


class Serving(NamedTuple):
    process: subprocess.Popen
    url: str
    banner: list
    log_file: object

    def log(self):
        self.log_file.seek(0)
        return self.log_file.read()


@contextmanager
def serving(*arguments, port=0, admin_key=ADMIN_KEY, log_path=None, **settings):
    command = [BIN / "rebandit", "serve", "--port", str(port), *map(str, arguments)]
    env = environment(admin_key=admin_key, **{"tick_seconds": 0.2} | settings)
    with (
        log_path.open("a+") if log_path else TemporaryFile("a+") as log,
        subprocess.Popen(
            command, env=env, stdout=subprocess.PIPE, stderr=log, text=True
        ) as process,
    ):
        try:
            banner = []
            while (line := process.stdout.readline()) and not line.startswith(LISTENING):
                banner.append(line.strip())
            started = Serving(process, line.removeprefix(LISTENING).strip(), banner, log)
            assert started.url, started.log()
            yield started
        finally:
            process.terminate()
