"""One worker: the API, the console and the scheduler, on one runtime."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from fastapi import FastAPI
from fastapi.concurrency import run_in_threadpool
from fastapi.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from app.api.application import create_api
from app.console.application import create_console
from app.console.rendering import PREFIX
from app.service.runtime import Runtime
from app.service.scheduler import Scheduler
from app.settings import Settings
from app.web.observing import ObservabilityMiddleware, RequestMetrics
from app.web.proxies import ProxyMiddleware


def create_app(runtime: Runtime, settings: Settings, data_dir: Path | None = None) -> ASGIApp:
    """Build one worker's ASGI application, which also starts and stops its scheduler.

    `data_dir` is the embedded PostgreSQL's folder. If it is given, its disk's space is watched.
    """
    scheduler = Scheduler(runtime, settings, data_dir)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        """Run the scheduler while the application serves, and then close the runtime."""
        scheduler.start()
        yield
        await run_in_threadpool(scheduler.stop)
        runtime.close()

    api = create_api(lifespan)
    console = create_console()
    for application in (api, console):
        application.state.runtime = runtime
        application.state.scheduler = scheduler
        application.state.settings = settings
    api.mount(PREFIX, console)
    metrics = RequestMetrics()
    api.state.metrics = metrics
    origins = settings.cors_origins.replace(",", " ").split()
    app = _with_cors(origins, api) if origins else api
    observed = ObservabilityMiddleware(app, metrics, settings.root_path)
    return ProxyMiddleware(observed, settings.root_path)


def _with_cors(origins: list[str], app: ASGIApp) -> ASGIApp:
    """Wrap the app so that pages from these origins may call it from a browser.

    Credentials are never allowed, so the console's cookie is of no use to those sites.
    """
    return CORSMiddleware(
        app,
        allow_origins=[origin.rstrip("/") for origin in origins],
        allow_methods=["GET", "POST"],
        allow_headers=["Authorization", "X-Request-ID"],
        expose_headers=["Retry-After", "X-Request-ID"],
    )
