"""Put the console together."""

from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from app.console.pages import (
    audit,
    creation,
    enrolment,
    keys,
    learning,
    oversight,
    participant_chores,
    participants,
    results,
    sign_in,
    study,
    study_chores,
)
from app.console.rendering import address, redirect, render
from app.postgres.errors import DATABASE_FAILURES
from app.service.access.callers import Unauthenticated
from app.trial.errors import Refusal, invalid_fields
from app.web.observing import NO_TELEMETRY
from app.web.statuses import database_refusal, status_of, title_of

_PAGES = (
    sign_in,
    study,
    creation,
    keys,
    study_chores,
    participants,
    participant_chores,
    enrolment,
    learning,
    results,
    oversight,
    audit,
)
ROUTES = [route for page in _PAGES for route in page.router.routes]


def create_console() -> FastAPI:
    console = FastAPI(openapi_url=None, telemetry=NO_TELEMETRY)
    console.router.routes += ROUTES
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
