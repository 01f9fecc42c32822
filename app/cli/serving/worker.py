"""The start of each of `serve`'s workers. No other command loads the web stack."""

import multiprocessing
import os
import signal
from pathlib import Path
from threading import Thread

from starlette.types import ASGIApp
from threadpoolctl import threadpool_limits

from app.server import create_app
from app.service.access.rate_limits import Limits
from app.service.runtime import Runtime
from app.settings import DATABASE_URL_VARIABLE, EMBEDDED_DIR_VARIABLE, Settings


def start_worker() -> ASGIApp:
    """Return a worker's web app. Uvicorn calls this in each worker."""
    threadpool_limits(1)  # the matrices are small, and requests need the other cores
    if multiprocessing.parent_process():
        Thread(target=_stop_with_supervisor, daemon=True).start()
    settings = Settings()
    embedded_dir = os.environ.get(EMBEDDED_DIR_VARIABLE)
    return create_app(
        Runtime(os.environ[DATABASE_URL_VARIABLE], limits=Limits(settings.rate_limit_scale)),
        settings,
        Path(embedded_dir) if embedded_dir else None,
    )


def _stop_with_supervisor() -> None:
    """Wait for the parent process to end, and then stop this worker.

    An orphan would keep the port from the service's next start.
    """
    if supervisor := multiprocessing.parent_process():
        supervisor.join()
        os.kill(os.getpid(), signal.SIGTERM)
