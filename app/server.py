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
from app.web.observing import Observing, RequestMetrics
from app.web.proxies import BehindProxy


def create_app(runtime: Runtime, settings: Settings, data_dir: Path | None = None) -> ASGIApp:
    """`data_dir` is the embedded PostgreSQL's, whose disk is then watched."""
    scheduler = Scheduler(runtime, settings, data_dir)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        scheduler.start()
        yield
        await run_in_threadpool(scheduler.stop)
        runtime.close()

    api, console = create_api(lifespan), create_console()
    for part in (api, console):
        part.state.runtime, part.state.scheduler = runtime, scheduler
    api.mount(PREFIX, console)
    api.state.metrics = metrics = RequestMetrics()
    origins = settings.cors_origins.replace(",", " ").split()
    observed = Observing(_allowing(origins, api) if origins else api, metrics, settings.root_path)
    return BehindProxy(observed, settings.root_path)


def _allowing(origins: list[str], app: ASGIApp) -> ASGIApp:
    """Never with credentials, so the console's cookie is of no use to those sites."""
    return CORSMiddleware(
        app,
        allow_origins=[origin.rstrip("/") for origin in origins],
        allow_methods=["GET", "POST"],
        allow_headers=["Authorization", "X-Request-ID"],
        expose_headers=["Retry-After", "X-Request-ID"],
    )
