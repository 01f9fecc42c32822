"""Put the console together."""

from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from app.console import forms, pages
from app.console.forms import Form, OutOfDate
from app.console.pages.sign_in import ask_to_sign_in
from app.console.problems import problems_in
from app.console.refilling import FormAgain, ReturnedForm, is_page, page_of
from app.console.rendering import render
from app.console.resubmission import Answered, KeepAnswers
from app.console.visits import Revised
from app.postgres.errors import DATABASE_FAILURES
from app.service.access.callers import Unauthenticated
from app.service.access.rate_limits import TooManyRequests
from app.trial.errors import Conflict, Invalid, Refusal, invalid_fields
from app.web.observing import NO_TELEMETRY
from app.web.routing import routes_in
from app.web.statuses import database_refusal, status_of

_TITLES = {
    403: "You may not do that",
    404: "Not found",
    413: "That is too large",
    429: "The service is busy",
    503: "The service is not available",
}


def create_console() -> FastAPI:
    """Return the console's application, with its pages, static files and error pages."""
    console = FastAPI(openapi_url=None, telemetry=NO_TELEMETRY)
    console.router.routes += routes_in(pages)
    console.mount("/static", StaticFiles(directory=Path(__file__).parent / "static"))
    for kind in (Refusal, RequestValidationError, HTTPException, *DATABASE_FAILURES):
        console.add_exception_handler(kind, _error_page)
    for cause in (Invalid, Conflict, TooManyRequests, OutOfDate, Revised):
        console.add_exception_handler(cause, _form_again)
    console.exception_handler(Unauthenticated)(ask_to_sign_in)
    console.exception_handler(Answered)(lambda _request, answered: answered.response)
    console.add_middleware(KeepAnswers)
    return console


def _form_again(request: Request, cause: Exception) -> Response:
    """Bring a refused or revised form back to its page. Without such a page, show the error."""
    form: Form | None = getattr(request.state, "form", None)
    # Without its token, only the page that it names shows that a form is one of ours.
    is_foreign = isinstance(cause, OutOfDate) and not (form and forms.PAGE in form.fields)
    if form is None or is_foreign or not is_page(request, page_of(request, form)):
        return _error_page(request, cause if isinstance(cause, Refusal) else HTTPException(404))
    if isinstance(cause, Refusal):
        return FormAgain(request, ReturnedForm(form, problems_in(cause)), status_of(cause)[0])
    return FormAgain(request, ReturnedForm(form))


def _error_page(request: Request, error: Exception) -> Response:
    """Answer a failed request with a page that says only what went wrong."""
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
    title = _TITLES.get(status, "That did not work")
    page = render(request, "error.html", status, title=title, detail=detail)
    page.headers.update(headers)
    return page
