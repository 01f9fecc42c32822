"""What routes share: the things in their paths, their routers, and repeatable answers."""

from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, Path, Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel

from app.api import examples
from app.api.problems import documented
from app.service.runtime import StoreResult
from app.settings import Settings
from app.trial.fields import Identifier, Input, Prose
from app.web.bodies import JsonRoute

STUDY = "/v1/studies/{study}"
PARTICIPANT = STUDY + "/participants/{participant}"

_Record = TypeVar("_Record")


def _path(example: object, **limits: Any) -> Any:
    """Declare a path parameter with its example for /docs, and any limits."""
    return Path(openapi_examples=examples.only(example), **limits)


StudyId = Annotated[Identifier, _path(examples.STUDY_ID)]
ParticipantId = Annotated[Identifier, _path(examples.PARTICIPANT_ID)]
PointIndex = Annotated[int, _path(1, ge=0, le=2**31 - 1)]
SerialId = Annotated[int, Path(ge=0, le=2**63 - 1)]


class Reason(Input):
    """Why you take this action, for the staff log."""

    reason: Prose


ReasonBody = Annotated[Reason, examples.REASON]


async def _settings_of(request: Request) -> Settings:
    """Return the settings that this worker was started with."""
    settings: Settings = request.app.state.settings
    return settings


ServiceSettings = Annotated[Settings, Depends(_settings_of)]


def operation_id(route: APIRoute) -> str:
    """Return the route's plain name as its OpenAPI id, so generated clients have short names."""
    return route.name


def keyed_router(tag: str) -> APIRouter:
    """Return a router for routes that need a key, with their usual errors documented."""
    responses = documented(401, 403, 404, 409, 413, 422, 429, 503)
    return APIRouter(
        tags=[tag],
        route_class=JsonRoute,
        strict_content_type=False,  # JsonRoute removes the header
        responses=responses,
        generate_unique_id_function=operation_id,
    )


def repeatable(model: type[BaseModel]) -> dict[str, Any]:
    """Return the options of a route that answers 201, and 200 to a repeat."""
    repeat = {"model": model, "description": "A repeat: the stored answer."}
    return {"status_code": 201, "responses": {200: repeat}}


def stored_answer(response: Response, stored: StoreResult[_Record]) -> _Record:
    """Return a `repeatable` route's record, and set the status: 201 if it is new, else 200."""
    response.status_code = 201 if stored.created else 200
    return stored.record
