"""Who may call a route. Each admits the caller, and gives the runtime and the study."""

from typing import Annotated, Any, NamedTuple

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from app.api.dependencies import StudyId
from app.service.access.callers import Caller, Permission, authenticate, authorise
from app.service.runtime import Runtime, Study
from app.store.audit.staff_actions import Actor
from app.web.bodies import address_of
from app.web.lanes import in_lane, runtime_of

_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


class Call(NamedTuple):
    runtime: Runtime
    caller: Caller


class StudyCall(NamedTuple):
    runtime: Runtime
    caller: Caller
    study: Study

    @property
    def acting(self) -> tuple[Runtime, Actor, Study]:
        """The first arguments of a use case that is logged, or blinded."""
        return self.runtime, self.caller.actor, self.study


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
Lister = Annotated[StudyCall, _in_study(Permission.LIST)]
Coordinator = Annotated[StudyCall, _in_study(Permission.COORDINATE)]
Staff = Annotated[StudyCall, _in_study(Permission.MANAGE)]
Enroller = Annotated[StudyCall, _in_study(Permission.ENROL)]
Amender = Annotated[StudyCall, _in_study(Permission.CORRECT)]
StatusReader = Annotated[StudyCall, _in_study(Permission.SEE_STATUS)]
StudyAdmin = Annotated[StudyCall, _in_study(Permission.ADMINISTER)]
