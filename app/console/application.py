"""Put the console together."""

from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from app.console import pages
from app.console.rendering import address, redirect, render
from app.postgres.errors import DATABASE_FAILURES
from app.service.access.callers import Unauthenticated
from app.trial.errors import Refusal, invalid_fields
from app.web.observing import NO_TELEMETRY
from app.web.routing import routes_in
from app.web.statuses import database_refusal, status_of, title_of


def create_console() -> FastAPI:
    console = FastAPI(openapi_url=None, telemetry=NO_TELEMETRY)
    console.router.routes += routes_in(pages)
    console.mount("/static", StaticFiles(directory=Path(__file__).parent / "static"))
    for kind in (Refusal, RequestValidationError, HTTPException, *DATABASE_FAILURES):
        console.add_exception_handler(kind, _failed)
    return console


def _failed(request: Request, error: Exception) -> Response:
    if isinstance(error, Unauthenticated):
        return redirect(address(request, "sign-in"))
    if isinstance(error, HTTPException):
        status, headers, detail = error.status_code, dict(error.headers or {}), error.detail
    else:
        if isinstance(error, RequestValidationError):
            error = invalid_fields(found | {"loc": found["loc"][1:]} for found in error.errors())
        refusal = error if isinstance(error, Refusal) else database_refusal(error)
        (status, headers), detail = status_of(refusal), refusal.detail
    page = render(request, "error.html", status, title=title_of(status), detail=detail)
    page.headers.update(headers)
    return page
