"""The threads and connections that serve a request. The emergency stop has its own."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar, TypeVarTuple

from fastapi import Request
from fastapi.concurrency import run_in_threadpool

from app.service.runtime import Runtime

EMERGENCY_STOP = "pause_study"  # the name of its route, in the API and in the console

_RESERVED_THREADS = ThreadPoolExecutor(8, thread_name_prefix="stop")

_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")


def runtime_of(request: Request) -> Runtime:
    """Return the request's runtime, which for the emergency stop has reserved connections."""
    runtime: Runtime = request.app.state.runtime
    return runtime.reserved() if is_emergency_stop(request) else runtime


async def in_lane(
    request: Request, work: Callable[[*_Arguments], _Result], *arguments: *_Arguments
) -> _Result:
    """Run blocking work in a thread: a reserved one for the emergency stop, else a shared one."""
    if is_emergency_stop(request):
        return await in_threads(_RESERVED_THREADS, work, *arguments)
    return await run_in_threadpool(lambda: work(*arguments))


async def in_threads(
    threads: ThreadPoolExecutor, work: Callable[[*_Arguments], _Result], *arguments: *_Arguments
) -> _Result:
    """Run blocking work in this pool of threads, and return its result."""
    context = copy_context()  # for the request's id in the log
    return await asyncio.wrap_future(threads.submit(context.run, lambda: work(*arguments)))


def is_emergency_stop(request: Request) -> bool:
    """Whether the request is for the route that stops all of a study's messages."""
    return getattr(request.scope.get("route"), "name", None) == EMERGENCY_STOP
