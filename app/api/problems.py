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
from app.service.decisions.refusals import Disagreement, notice_bad_input
from app.tabular.problems import BadTable
from app.trial.errors import Code, Invalid, Refusal, invalid_fields
from app.web.statuses import database_refusal, status_of, title_of

MEDIA_TYPE = "application/problem+json"


class ErrorCode(RootModel[Code]):
    """Stable: for programs. A later release may add more."""


class RowProblem(BaseModel):
    row: int
    column: str | None
    cause: str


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
    """Entries for a route's `responses`."""
    return {code: {"model": Problem, "description": title_of(code)} for code in statuses}


def install(app: FastAPI) -> None:
    @app.exception_handler(Refusal)
    async def refused(_: Request, error: Refusal) -> JSONResponse:
        return _refusal(error)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> JSONResponse:
        refusal = error.body  # if it is not even usable JSON
        if not isinstance(refusal, Invalid):
            refusal = invalid_fields(map(_as_sent, error.errors()))
        if phone_call := getattr(request.state, "phone_call", None):
            await phone_call.run(notice_bad_input, refusal)  # a wrong key is refused first
        return _refusal(refusal)

    @app.exception_handler(HTTPException)
    async def unrouted(_: Request, error: HTTPException) -> JSONResponse:
        code = title_of(error.status_code).lower().replace(" ", "_")
        detail = f"{error.detail}: /docs lists the routes"
        return _problem(error.status_code, code, detail, error.headers)

    async def database_failed(request: Request, error: Exception) -> JSONResponse:
        if request.method == "POST":  # not /readyz, whose own refusals would then never end
            request.app.state.runtime.write_failures.note(error)
        return _refusal(database_refusal(error))

    for kind in DATABASE_FAILURES:
        app.add_exception_handler(kind, database_failed)

    @app.exception_handler(Exception)
    async def crashed(_: Request, __: Exception) -> JSONResponse:
        return _problem(500, "internal_error", "the service failed; its log has the cause")


def _as_sent(problem: Mapping[str, Any]) -> Mapping[str, Any]:
    """To the sender, "body.day" is "day". A rule across fields names them in its own words."""
    place = problem["loc"]
    return {**problem, "loc": place[1:] if place[1:] or problem["type"] == "value_error" else place}


def _refusal(error: Refusal) -> JSONResponse:
    status, headers = status_of(error)
    extra: dict[str, object] = {}
    if isinstance(error, BadTable):
        extra["problems"] = [problem._asdict() for problem in error.problems]
    if isinstance(error, Disagreement) and error.decision is not None:
        extra["decision"] = error.decision.model_dump(mode="json")
    return _problem(status, error.code, error.detail, headers, **extra)


def _problem(
    status: int, code: str, detail: str, headers: Mapping[str, str] | None = None, **extra: object
) -> JSONResponse:
    document = {
        "type": "about:blank",
        "title": title_of(status),
        "status": status,
        "code": code,
        "detail": detail,
    }
    return JSONResponse(document | extra, status, headers, MEDIA_TYPE)
