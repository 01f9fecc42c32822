"""A real PgBouncer in front of a test's PostgreSQL."""

import os
import pwd
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from app.postgres.engines import parse_url
from tests.harness import wait_for

PROGRAM = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")

needs_pgbouncer = pytest.mark.skipif(
    not PROGRAM and not os.environ.get("CI"), reason="pgbouncer is not installed"
)

_PORT = 6432  # it only names the socket
# Round robin, so that a client's next transaction gets another session whenever there is one.
_CONFIGURATION = """
[databases]
* = {server}

[pgbouncer]
pool_mode = {mode}
default_pool_size = {size}
server_round_robin = 1
server_login_retry = 0.2
max_client_conn = 500
auth_type = any
unix_socket_dir = {folder}
listen_port = {port}
log_connections = 0
log_disconnections = 0
"""


@contextmanager
def pgbouncer(database_url, size=20, mode="transaction", log=subprocess.DEVNULL, folder=None):
    """Yields the URL that leads to the same database through it: the same for the same `folder`."""
    assert PROGRAM, "pgbouncer is not installed"
    url = parse_url(database_url)
    with ExitStack() as stack:
        folder = folder or Path(stack.enter_context(TemporaryDirectory()))
        host, account, options = url.host, pwd.getpwnam("nobody").pw_uid, {}
        if host is None:
            # The embedded server's socket is private, so its owner gets the folder already open.
            descriptor = os.open(url.query["host"], os.O_RDONLY)
            stack.callback(os.close, descriptor)
            host, account = f"/proc/self/fd/{descriptor}", os.fstat(descriptor).st_uid
            options["pass_fds"] = [descriptor]
        if os.geteuid() == 0:  # it refuses to run as root
            os.chown(folder, account, -1)
            options["user"] = account
        server = f"host={host} port={url.port or 5432} user={url.username}"
        server += f" password={url.password}" if url.password else ""
        (file := folder / "pgbouncer.ini").write_text(
            _CONFIGURATION.format(server=server, mode=mode, size=size, folder=folder, port=_PORT)
        )
        file.chmod(0o644)
        for left_by_a_kill in folder.glob(".s.PGSQL.*"):
            left_by_a_kill.unlink()
        process = stack.enter_context(subprocess.Popen([PROGRAM, file], stderr=log, **options))
        stack.callback(process.kill)
        wait_for(lambda: (folder / f".s.PGSQL.{_PORT}").exists() or process.poll() is not None)
        assert process.poll() is None, "pgbouncer did not start"
        yield f"postgresql://{url.username}@/{url.database}?host={folder}&port={_PORT}"
