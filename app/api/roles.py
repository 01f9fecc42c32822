"""Who may call a route. Each role is a dependency that admits the caller, or refuses them."""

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
    """An admitted request: the runtime that serves it, and who made it."""

    runtime: Runtime
    caller: Caller


class StudyCall(NamedTuple):
    """An admitted request about one study."""

    runtime: Runtime
    caller: Caller
    study: Study

    @property
    def acting(self) -> tuple[Runtime, Actor, Study]:
        """The first arguments of a use case that is logged, or blinded."""
        return self.runtime, self.caller.actor, self.study


def _admit(request: Request, bearer: _Bearer, permission: Permission) -> Call:
    """Identify the caller by their key, and refuse them unless they have the permission here."""
    runtime = runtime_of(request)
    path = request.path_params
    key = bearer.credentials if bearer else None
    caller = authenticate(runtime, key, address_of(request))
    request.state.caller = caller  # for the log and the rate limit
    authorise(caller, permission, path.get("study"), path.get("participant"))
    return Call(runtime, caller)


def _requires(permission: Permission) -> Any:
    """Return the dependency that admits a caller with this permission, on a path with no study."""

    def admitted(request: Request, bearer: _Bearer) -> Call:
        """Admit the caller, or refuse the request."""
        return _admit(request, bearer, permission)

    return Depends(admitted)


def _requires_in_study(permission: Permission) -> Any:
    """Return the dependency that admits a caller with this permission to the path's study."""

    def admit(request: Request, bearer: _Bearer, study: str) -> StudyCall:
        """Admit the caller, and load the study."""
        runtime, caller = _admit(request, bearer, permission)
        return StudyCall(runtime, caller, runtime.study(study))

    async def admitted(request: Request, bearer: _Bearer, study: StudyId) -> StudyCall:
        """Run `admit` in the request's lane, so that the emergency stop waits for no thread."""
        return await in_lane(request, admit, request, bearer, study)

    return Depends(admitted)


Admin = Annotated[Call, _requires(Permission.ADMINISTER)]
AnyAuditor = Annotated[Call, _requires(Permission.READ)]
Auditor = Annotated[StudyCall, _requires_in_study(Permission.READ)]
AnyFollower = Annotated[Call, _requires(Permission.FOLLOW)]
Follower = Annotated[StudyCall, _requires_in_study(Permission.FOLLOW)]
Lister = Annotated[StudyCall, _requires_in_study(Permission.LIST)]
Coordinator = Annotated[StudyCall, _requires_in_study(Permission.COORDINATE)]
Staff = Annotated[StudyCall, _requires_in_study(Permission.MANAGE)]
Importer = Annotated[StudyCall, _requires_in_study(Permission.IMPORT)]
Enroller = Annotated[StudyCall, _requires_in_study(Permission.ENROL)]
Amender = Annotated[StudyCall, _requires_in_study(Permission.CORRECT)]
StatusReader = Annotated[StudyCall, _requires_in_study(Permission.SEE_STATUS)]
StudyAdmin = Annotated[StudyCall, _requires_in_study(Permission.ADMINISTER)]
