"""What routes share: the things in their paths, their routers, and repeatable answers."""

from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Path, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel

from app.api import examples
from app.api.problems import documented
from app.service.runtime import Stored
from app.trial.fields import Identifier, Input, Prose
from app.web.bodies import JsonRoute

STUDY = "/v1/studies/{study}"
PARTICIPANT = STUDY + "/participants/{participant}"

_Record = TypeVar("_Record")


def _path(example: object, **limits: Any) -> Any:
    return Path(openapi_examples=examples.only(example), **limits)


StudyId = Annotated[Identifier, _path(examples.STUDY_ID)]
ParticipantId = Annotated[Identifier, _path(examples.PARTICIPANT_ID)]
PointIndex = Annotated[int, _path(1, ge=0, le=2**31 - 1)]
SerialId = Annotated[int, Path(ge=0, le=2**63 - 1)]


class Reason(Input):
    reason: Prose


Why = Annotated[Reason, examples.REASON]


def operation_id(route: APIRoute) -> str:
    return route.name


def keyed_router(tag: str) -> APIRouter:
    responses = documented(401, 403, 404, 409, 413, 422, 429, 503)
    return APIRouter(
        tags=[tag],
        route_class=JsonRoute,
        strict_content_type=False,  # JsonRoute removes the header
        responses=responses,
        generate_unique_id_function=operation_id,
    )


def repeatable(model: type[BaseModel]) -> dict[str, Any]:
    """Options for a route that answers 201, and 200 to a repeat."""
    repeat = {"model": model, "description": "A repeat: the stored answer."}
    return {"status_code": 201, "responses": {200: repeat}}


def stored_answer(response: Response, stored: Stored[_Record]) -> _Record:
    """For a `repeatable` route."""
    response.status_code = 201 if stored.created else 200
    return stored.record
