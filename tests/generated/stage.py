"""Where trials are played: a service in a process of its own, and a new database for each."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

from app.postgres.engines import autocommit_engine, parse_url

ROOT = Path(__file__).parents[2]
# By released commit: the protocol keys, request fields and options that came after it.
_LACKING = {
    "4ef9aaad50a7e3e279b35bf59ce700138005885d": (
        "min_minutes_between_events",
        "sent_at",
        "stages",
        "has_model",
        "opted_out",
        "dispatch",
        "split_at",
        "--ahead-days",
    ),
}


class Stage:
    def __init__(self, server_url, host, folder, commit):
        self.folder = folder
        self.commit = commit
        self.lacks = _LACKING.get(full_name(commit), ()) if commit else ()
        self._server_url = server_url
        self._host = host
        self.template = None

    def call(self, *name_and_arguments):
        """Run a function of `host.py` beside the service."""
        print(json.dumps(name_and_arguments), file=self._host.stdin, flush=True)
        return json.loads(self._host.stdout.readline())

    @contextmanager
    def database(self, empty=False):
        name = f"rebandit_trial_{uuid4().hex}"
        template = "" if empty else f"TEMPLATE {parse_url(self.template).database}"
        self._execute(f"CREATE DATABASE {name} {template} STRATEGY FILE_COPY")
        try:
            url = parse_url(self._server_url).set(database=name)
            yield url.render_as_string(hide_password=False)
        finally:
            self._execute(f"DROP DATABASE {name} WITH (FORCE)")

    def _execute(self, statement):
        with autocommit_engine(self._server_url).connect() as db:
            db.exec_driver_sql(statement)


@contextmanager
def open_stage(server_url, commit=None):
    """With a commit, the service is that commit's. Otherwise it is the working tree's."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="rebandit-stage-")))
        source = unpack(commit, folder) if commit else ROOT
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("REBANDIT_")}
        host = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("host.py")],
            env=inherited | {"PYTHONPATH": str(source)},
            cwd=source,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        stage = Stage(server_url, stack.enter_context(host), folder, commit)
        assert stage.call("folder") == str(source / "app"), "another copy of the service ran"
        stage.template = stack.enter_context(stage.database(empty=True))
        upgraded = stage.call("command", stage.template, "db", "upgrade")
        assert upgraded["status"] == 0, upgraded["body"]
        yield stage


def full_name(commit):
    """Empty if this copy's history does not have the commit."""
    command = ["git", "rev-parse", "--verify", "--quiet", f"{commit}^{{commit}}"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()


def unpack(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder
