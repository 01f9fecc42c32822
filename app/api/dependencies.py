"""What routes ask for: the runtime, a caller with a permission, and the things in the path."""

from typing import Annotated, Any, NamedTuple, TypeVar

from fastapi import APIRouter, Depends, Path, Request, Response
from fastapi.routing import APIRoute
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel

from app.api import examples
from app.api.problems import documented
from app.service.access.callers import Caller, Permission, authenticate, authorise
from app.service.runtime import Runtime, Stored, Study
from app.store.audit.staff_actions import Actor
from app.trial.fields import Identifier, Input, Prose
from app.web.bodies import JsonRoute, address_of
from app.web.lanes import in_lane, runtime_of

STUDY = "/v1/studies/{study}"
PARTICIPANT = STUDY + "/participants/{participant}"

_Record = TypeVar("_Record")


def _path(example: object, **limits: Any) -> Any:
    return Path(openapi_examples=examples.only(example), **limits)


StudyId = Annotated[Identifier, _path(examples.STUDY_ID)]
ParticipantId = Annotated[Identifier, _path(examples.PARTICIPANT_ID)]
PointIndex = Annotated[int, _path(1, ge=0, le=2**31 - 1)]
SerialId = Annotated[int, Path(ge=0, le=2**63 - 1)]

_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


class Reason(Input):
    reason: Prose


Why = Annotated[Reason, examples.REASON]


class Call(NamedTuple):
    runtime: Runtime
    caller: Caller


class StudyCall(NamedTuple):
    runtime: Runtime
    caller: Caller
    study: Study

    @property
    def actor(self) -> Actor:
        return self.caller.actor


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
    return {"status_code": 201, "response_model": model, "responses": {200: repeat}}


def stored_answer(response: Response, stored: Stored[_Record]) -> _Record:
    """For a `repeatable` route."""
    response.status_code = 201 if stored.created else 200
    return stored.record


def _admit(request: Request, bearer: _Bearer, permission: Permission) -> Call:
    runtime, path = runtime_of(request), request.path_params
    key = bearer.credentials if bearer else None
    request.state.caller = caller = authenticate(runtime, key, address_of(request))
    authorise(caller, permission, path.get("study"), path.get("participant"))
    return Call(runtime, caller)


def _anywhere(permission: Permission) -> Any:
    def admitted(request: Request, bearer: _Bearer) -> Call:
        return _admit(request, bearer, permission)

    return Depends(admitted)


def _in_study(permission: Permission) -> Any:
    def admit(request: Request, bearer: _Bearer, study: str) -> StudyCall:
        runtime, caller = _admit(request, bearer, permission)
        return StudyCall(runtime, caller, runtime.study(study))

    async def admitted(request: Request, bearer: _Bearer, study: StudyId) -> StudyCall:
        return await in_lane(request, admit, request, bearer, study)

    return Depends(admitted)


Admin = Annotated[Call, _anywhere(Permission.ADMINISTER)]
AnyAuditor = Annotated[Call, _anywhere(Permission.READ)]
Auditor = Annotated[StudyCall, _in_study(Permission.READ)]
AnyFollower = Annotated[Call, _anywhere(Permission.FOLLOW)]
Follower = Annotated[StudyCall, _in_study(Permission.FOLLOW)]
Coordinator = Annotated[StudyCall, _in_study(Permission.COORDINATE)]
Staff = Annotated[StudyCall, _in_study(Permission.MANAGE)]
Enroller = Annotated[StudyCall, _in_study(Permission.ENROL)]
Amender = Annotated[StudyCall, _in_study(Permission.CORRECT)]
StatusReader = Annotated[StudyCall, _in_study(Permission.SEE_STATUS)]
StudyAdmin = Annotated[StudyCall, _in_study(Permission.ADMINISTER)]
