"""How a phone's request reaches its use case: in one visit to a thread, its key checked first."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Annotated, TypeVar, TypeVarTuple

from fastapi import Depends, Request
from fastapi.security import HTTPBearer

from app.api.dependencies import StudyCall, StudyId, admit_to_study
from app.service.access.callers import Permission
from app.service.runtime import Runtime, Study

# Their own, so that slow exports and pages cannot take them all. They start only when needed.
_THREADS = ThreadPoolExecutor(40, thread_name_prefix="phones")

_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")


class PhoneCall:
    """It gives a route no runtime and no study, so nothing can be done before the key's check."""

    def __init__(self, admit: Callable[[], StudyCall]) -> None:
        self._admit = admit

    async def run(
        self, use_case: Callable[[Runtime, Study, *_Arguments], _Result], *arguments: *_Arguments
    ) -> _Result:
        def admit_and_run() -> _Result:
            runtime, _, study = self._admit()
            return use_case(runtime, study, *arguments)

        context = copy_context()  # for the request's id in the log
        return await asyncio.get_running_loop().run_in_executor(
            _THREADS, context.run, admit_and_run
        )

    async def check_key(self) -> None:
        await self.run(lambda _runtime, _study: None)


class _PhoneBearer(HTTPBearer):
    """The security scheme is itself the dependency, since each further one slows every decision."""

    async def __call__(self, request: Request, study: StudyId) -> PhoneCall:  # type: ignore[override]
        bearer = await super().__call__(request)
        call = PhoneCall(partial(admit_to_study, request, bearer, Permission.REPORT, study))
        request.state.phone_call = call  # for the answer to invalid input
        return call


Phone = Annotated[PhoneCall, Depends(_PhoneBearer(scheme_name="HTTPBearer", auto_error=False))]
