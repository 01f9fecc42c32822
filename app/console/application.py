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
    """Return the console's application, with its pages, static files and error pages."""
    console = FastAPI(openapi_url=None, telemetry=NO_TELEMETRY)
    console.router.routes += routes_in(pages)
    console.mount("/static", StaticFiles(directory=Path(__file__).parent / "static"))
    for kind in (Refusal, RequestValidationError, HTTPException, *DATABASE_FAILURES):
        console.add_exception_handler(kind, _error_response)
    return console


def _error_response(request: Request, error: Exception) -> Response:
    """Answer a failed request with the error page, or with sign-in if nobody is signed in."""
    if isinstance(error, Unauthenticated):
        return redirect(address(request, "sign-in"))
    if isinstance(error, HTTPException):
        status = error.status_code
        headers = dict(error.headers or {})
        detail = error.detail
    else:
        if isinstance(error, RequestValidationError):
            # A location starts with "query" or "path", which means nothing to staff.
            problems = [problem | {"loc": problem["loc"][1:]} for problem in error.errors()]
            error = invalid_fields(problems)
        refusal = error if isinstance(error, Refusal) else database_refusal(error)
        status, headers = status_of(refusal)
        detail = refusal.detail
    page = render(request, "error.html", status, title=title_of(status), detail=detail)
    page.headers.update(headers)
    return page
