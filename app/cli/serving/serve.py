"""The `serve` command."""

import os
import socket
from contextlib import ExitStack, closing
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer
import uvicorn

from app import logs
from app.cli.shared.database import DataDir, database, read_settings
from app.cli.shared.terminal import CommandError, note
from app.postgres import migrating
from app.postgres.embedded import EmbeddedPostgres
from app.postgres.preempting import missing_grant
from app.service.access.keys import ensure_admin
from app.service.runtime import Runtime
from app.settings import (
    DATABASE_URL_VARIABLE,
    EMBEDDED_DIR_VARIABLE,
    SHARED_METRICS_VARIABLE,
    Settings,
)
from app.web.connections import CONNECTION_OPTIONS

LISTENING = "Listening on "  # a program that starts the service waits for this line


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65_535, help="0 picks a free one.")] = 8000,
    workers: Annotated[int, typer.Option(min=1, help="The number of processes.")] = 1,
    data_dir: DataDir = None,
) -> None:
    """Run the service and its nightly updates until Ctrl-C or SIGTERM.

    It uses REBANDIT_DATABASE_URL if that is set, and otherwise an embedded PostgreSQL.
    """
    settings = read_settings(data_dir)
    with _bind(host, port) as listener, database(settings) as url, ExitStack() as stack:
        _prepare_database(url, settings)
        if not settings.database_url:
            stack.enter_context(EmbeddedPostgres(settings.data_dir).kept_running())
            os.environ[EMBEDDED_DIR_VARIABLE] = str(settings.data_dir.expanduser())
        if workers > 1:  # they add up their metrics through files
            os.environ[SHARED_METRICS_VARIABLE] = stack.enter_context(TemporaryDirectory())
        os.environ[DATABASE_URL_VARIABLE] = url  # for the workers
        options: dict[str, Any] = {
            "app": "app.cli.serving.worker:start_worker",
            "factory": True,
            "workers": workers,
            "lifespan": "on",
            "log_config": logs.configuration(settings.log_level),
            "forwarded_allow_ips": settings.trusted_proxies,
            "timeout_graceful_shutdown": 30,
            "access_log": False,
            "timeout_worker_healthcheck": 30,
            **CONNECTION_OPTIONS,
        }
        listener.listen(socket.SOMAXCONN)
        address = f"[{host}]" if ":" in host else host
        print(f"{LISTENING}http://{address}:{listener.getsockname()[1]}", flush=True)
        if workers == 1:  # given the socket itself, it closes the port as soon as it is stopping
            uvicorn.Server(uvicorn.Config(**options)).run([listener])
        else:
            uvicorn.run(fd=listener.fileno(), **options)


def _bind(host: str, port: int) -> socket.socket:
    """Return a socket bound to the address.

    This comes before the database starts, so that a taken port fails at once.
    """
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise CommandError(f"cannot listen on {host}, port {port}: {error.strerror}") from None
    return listener


def _prepare_database(url: str, settings: Settings) -> None:
    """Upgrade the schema, see that there is an admin key, and print what the operator must know."""
    configured = settings.admin_key.get_secret_value() if settings.admin_key else None
    with closing(Runtime(url)) as runtime:
        migrating.upgrade(runtime.jobs)
        admin = ensure_admin(runtime, configured)
        grant = runtime.read(missing_grant)
    if grant:
        note(
            "another role's open transaction could hold up the emergency stop, since the service "
            f"may not end it. As a superuser, run: {grant}"
        )
    if not settings.database_url:
        print(f"Data folder: {settings.data_dir}")
    if admin.generated_key:
        print(f"Admin key, shown only this once: {admin.generated_key}", flush=True)
    if admin.warning:
        note(admin.warning)
