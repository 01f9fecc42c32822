"""Every error leaves as an RFC 9457 problem document with a stable `code`."""

from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field, RootModel
from starlette.exceptions import HTTPException

from app.postgres.errors import DATABASE_FAILURES
from app.service.decisions.answers import Decision
from app.service.decisions.refusals import Disagreement, notice_bad_delivery, notice_bad_input
from app.tabular.problems import BadTable
from app.trial.errors import Code, Invalid, Refusal, invalid_fields
from app.web.statuses import database_refusal, status_of, title_of

MEDIA_TYPE = "application/problem+json"


class ErrorCode(RootModel[Code]):
    """Stable: for programs. A later release may add more."""


# What is wrong in one row of an uploaded table.
class RowProblem(BaseModel):
    row: int
    column: str | None
    cause: str


# The body of every error response.
class Problem(BaseModel):
    type: str
    title: str
    status: int
    code: ErrorCode
    detail: str = Field(description="Names the field or the cause: for people.")
    decision: Decision | None = Field(
        default=None, description="With `conflicting_report`: the stored answer, if any."
    )
    problems: list[RowProblem] | None = Field(default=None, description="With `invalid_table`.")


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Return the entries of a route's `responses` that document these error statuses."""
    return {code: {"model": Problem, "description": title_of(code)} for code in statuses}


def install(app: FastAPI) -> None:
    """Add the handlers that turn every kind of failure into a problem document."""

    @app.exception_handler(Refusal)
    async def refused(_: Request, error: Refusal) -> JSONResponse:
        """Answer a use case's refusal."""
        return _refusal_response(error)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> JSONResponse:
        """Answer a request that failed validation, and tell monitoring if a phone sent it."""
        refusal = error.body  # an Invalid, if the body was not even usable JSON
        if not isinstance(refusal, Invalid):
            refusal = invalid_fields(map(_with_senders_field_path, error.errors()))
        if phone_call := getattr(request.state, "phone_call", None):
            is_delivery = request.scope["route"].path.endswith("/delivery")
            notice = notice_bad_delivery if is_delivery else notice_bad_input
            await phone_call.run(notice, refusal)  # a wrong key is refused first
        return _refusal_response(refusal)

    @app.exception_handler(HTTPException)
    async def unrouted(_: Request, error: HTTPException) -> JSONResponse:
        """Answer the framework's own errors, such as an unknown path or method."""
        code = title_of(error.status_code).lower().replace(" ", "_")
        detail = f"{error.detail}: /docs lists the routes"
        return _problem_response(error.status_code, code, detail, error.headers)

    async def database_failed(request: Request, error: Exception) -> JSONResponse:
        """Answer 503 when the database fails, and remember a write that found its disk full."""
        if request.method == "POST":  # not /readyz, whose own refusals would then never end
            request.app.state.runtime.write_failures.note(error)
        return _refusal_response(database_refusal(error))

    for kind in DATABASE_FAILURES:
        app.add_exception_handler(kind, database_failed)

    @app.exception_handler(Exception)
    async def crashed(_: Request, __: Exception) -> JSONResponse:
        """Answer 500 to an unexpected exception, without revealing it."""
        return _problem_response(500, "internal_error", "the service failed; its log has the cause")


def _with_senders_field_path(problem: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a validation error with its field as the sender knows it: "day", not "body.day".

    A rule across fields gets no path, since it names the fields in its own words.
    """
    location = problem["loc"]
    field_path = location[1:]
    if field_path or problem["type"] == "value_error":
        location = field_path
    return {**problem, "loc": location}


def _refusal_response(error: Refusal) -> JSONResponse:
    """Return the refusal's response, with any table's problems or stored decision that it has."""
    status, headers = status_of(error)
    extra: dict[str, object] = {}
    if isinstance(error, BadTable):
        extra["problems"] = [problem._asdict() for problem in error.problems]
    if isinstance(error, Disagreement) and error.decision is not None:
        extra["decision"] = error.decision.model_dump(mode="json")
    return _problem_response(status, error.code, error.detail, headers, **extra)


def _problem_response(
    status: int, code: str, detail: str, headers: Mapping[str, str] | None = None, **extra: object
) -> JSONResponse:
    """Return a response that holds a problem document, with any `extra` members."""
    document = {
        "type": "about:blank",
        "title": title_of(status),
        "status": status,
        "code": code,
        "detail": detail,
    }
    return JSONResponse(document | extra, status, headers, MEDIA_TYPE)
