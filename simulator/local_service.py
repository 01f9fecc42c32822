"""Run `rebandit serve` as a child process, on embedded PostgreSQL and a free port."""

import os
import secrets
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

from app.cli.serving.serve import LISTENING
from app.cli.shared.terminal import CommandError, require_unix
from app.settings import ENV_PREFIX


class LocalService(NamedTuple):
    """The address and the admin key of a service that we started."""

    url: str
    admin_key: str


@contextmanager
def local_service(data_dir: Path) -> Iterator[LocalService]:
    """Start a service with a new admin key, wait until it listens, and stop it on leaving."""
    require_unix()
    key = secrets.token_urlsafe(32)
    # Pass on none of the user's settings: they may name a real trial's database.
    environment = {
        name: value for name, value in os.environ.items() if not name.upper().startswith(ENV_PREFIX)
    }
    with TemporaryFile("w+") as log:
        options = ["--port", "0", "--data-dir", str(data_dir)]
        with subprocess.Popen(
            # -P: a folder named `app` in the user's working directory must not shadow ours.
            [sys.executable, "-P", "-m", "app.cli", "serve", *options],
            env=environment | {f"{ENV_PREFIX}ADMIN_KEY": key},
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            process_group=0,  # Ctrl-C reaches only us, and we then stop the service cleanly
        ) as service:
            try:
                output = service.stdout or ()
                announcement = next((line for line in output if line.startswith(LISTENING)), None)
                if announcement is None:
                    log.seek(0)
                    last_line = log.read().strip().rpartition("\n")[2]
                    cause = last_line.removeprefix("error: ")
                    raise CommandError(f"the service did not start: {cause}")
                yield LocalService(announcement.removeprefix(LISTENING).strip(), key)
            finally:
                service.terminate()
                service.wait()
