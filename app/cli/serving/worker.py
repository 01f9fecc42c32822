"""The start of each of `serve`'s workers. No other command loads the web stack."""

import gc
import multiprocessing
import os
import signal
from contextlib import suppress
from pathlib import Path
from threading import Thread

from starlette.types import ASGIApp
from threadpoolctl import threadpool_limits

from app.server import create_app
from app.service.access.rate_limits import Limits
from app.service.runtime import Runtime
from app.settings import DATABASE_URL_VARIABLE, EMBEDDED_DIR_VARIABLE, Settings


def start_worker() -> ASGIApp:
    """Tune this process for serving, and return its web app. Uvicorn calls this in each worker."""
    let_threads_take_turns()
    threadpool_limits(1)  # the matrices are small, and requests need the other cores
    if multiprocessing.parent_process():
        Thread(target=_stop_with_supervisor, daemon=True).start()
    settings = Settings()
    embedded_dir = os.environ.get(EMBEDDED_DIR_VARIABLE)
    app = create_app(
        Runtime(os.environ[DATABASE_URL_VARIABLE], limits=Limits(settings.rate_limit_scale)),
        settings,
        Path(embedded_dir) if embedded_dir else None,
    )
    gc.freeze()  # or each full collection would stall requests to walk through the libraries
    gc.set_threshold(20_000)  # so that a request's objects are gone before a collection looks
    return app


def let_threads_take_turns() -> None:
    """Put this thread, and those that it starts later, under Linux's batch scheduling policy.

    A thread that wakes mostly waits for Python's lock, so it should not interrupt PostgreSQL. The
    batch policy sees to that, at the same priority.
    """
    with suppress(AttributeError, OSError):  # not Linux, or not allowed
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _stop_with_supervisor() -> None:
    """Wait for the parent process to end, and then stop this worker.

    An orphan would keep the port from the service's next start.
    """
    if supervisor := multiprocessing.parent_process():
        supervisor.join()
        os.kill(os.getpid(), signal.SIGTERM)
