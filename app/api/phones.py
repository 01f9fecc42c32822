"""How a phone's request reaches its use case, which checks the key itself."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, TypeVar, TypeVarTuple

from fastapi import Depends, Request
from fastapi.security import HTTPBearer

from app.api.dependencies import ParticipantId, StudyId
from app.service.access.callers import Permission
from app.service.access.senders import Sender
from app.service.runtime import Runtime
from app.store.participants import ParticipantKey
from app.web.bodies import address_of
from app.web.lanes import in_threads

# Phones have their own threads, so that slow exports and pages cannot take them all. A thread
# starts only when it is needed.
_THREADS = ThreadPoolExecutor(40, thread_name_prefix="phones")

_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")


class PhoneCall:
    """A request from a phone or a backend, whose key has not been checked yet."""

    def __init__(self, request: Request, sender: Sender) -> None:
        self._request = request
        self._sender = sender

    async def run(
        self, use_case: Callable[[Runtime, Sender, *_Arguments], _Result], *arguments: *_Arguments
    ) -> _Result:
        """Run the use case in a phones' thread, with the runtime, sender and these arguments."""
        runtime = self._request.app.state.runtime
        try:
            return await in_threads(_THREADS, use_case, runtime, self._sender, *arguments)
        finally:
            self._request.state.caller = self._sender.caller  # for the log and the rate limit


class _PhoneBearer(HTTPBearer):
    """The dependency that turns a request's bearer key and path into a `PhoneCall`.

    The security scheme is itself the dependency, since each further one slows every decision.
    """

    def __init__(self, permission: Permission) -> None:
        super().__init__(scheme_name="HTTPBearer", auto_error=False)
        self._permission = permission

    async def __call__(  # type: ignore[override]
        self, request: Request, study: StudyId, participant: ParticipantId
    ) -> PhoneCall:
        """Return the request as a `PhoneCall`, without checking its key."""
        bearer = await super().__call__(request)
        key = bearer.credentials if bearer else None
        sender = Sender(
            key, address_of(request), ParticipantKey(study, participant), self._permission
        )
        call = PhoneCall(request, sender)
        request.state.phone_call = call  # for the answer to invalid input
        return call


Phone = Annotated[PhoneCall, Depends(_PhoneBearer(Permission.REPORT))]
PhoneOrStaff = Annotated[PhoneCall, Depends(_PhoneBearer(Permission.CORRECT))]
