"""The two routes that phones call at every point.

They read their own input, and do all their work in one visit to a thread. FastAPI's dependencies
would take three visits, and as long again as the decision itself.
"""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Annotated, Any, TypeVar

from fastapi import Request, Response
from fastapi.routing import APIRoute
from fastapi.security.utils import get_authorization_scheme_param
from pydantic import BaseModel, Field, TypeAdapter, WithJsonSchema

from app.api import examples, schemas
from app.api.dependencies import PARTICIPANT, keyed_router, repeatable, runtime_of
from app.service.access.callers import Permission, authorise, presume
from app.service.decisions.decide import decide
from app.service.decisions.reports import Stored, Submission, submit_report
from app.service.runtime import Runtime
from app.trial.calendar import point_at
from app.trial.custom import CustomReport
from app.trial.fields import Identifier, Input, parse
from app.trial.miwaves import MiWavesReport
from app.web.bodies import MAX_BODY_BYTES, address_of, parse_body, read_body


class _PlainRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        return self.endpoint


router = keyed_router("decisions", _PlainRoute)

# Their own, so that slow exports and pages cannot take them all. They start only when needed.
_THREADS = ThreadPoolExecutor(40, thread_name_prefix="phones")

_REPORT_FORMS = [MiWavesReport.model_json_schema(), CustomReport.model_json_schema()]


class _Path(Input):
    study: Identifier
    participant: Identifier


class NewReport(Input):
    day: int = Field(ge=1, description="1 on the participant's start date.")
    time_of_day: str = Field(description="`morning` or `evening`, or a custom design's own.")
    # Untyped here, so that it is stored as received; the study's design checks it.
    report: Annotated[dict[str, Any], WithJsonSchema({"anyOf": _REPORT_FORMS})]


class NewDecision(NewReport):
    available: bool = Field(default=True, description="False where no message may be sent.")


_New = TypeVar("_New", bound=NewReport)


def _described(body: type[NewReport], example: object, answer: type[BaseModel]) -> dict[str, Any]:
    in_path = {"in": "path", "required": True, "schema": TypeAdapter(Identifier).json_schema()}
    names = {"study": examples.STUDY_ID, "participant": examples.PARTICIPANT_ID}
    form = {"schema": body.model_json_schema(), "examples": examples.only(example)}
    described = {
        "security": [{"HTTPBearer": []}],
        "parameters": [
            in_path | {"name": n, "examples": examples.only(v)} for n, v in names.items()
        ],
        "requestBody": {"required": True, "content": {"application/json": form}},
    }
    return repeatable(answer) | {"openapi_extra": described}


@router.post(
    PARTICIPANT + "/decisions", **_described(NewDecision, examples.DECISION, schemas.Decision)
)
async def request_decision(request: Request) -> Response:
    """For that participant or a backend: report, and learn whether to send a message.

    The decision is committed before it is answered. The same request is safe to repeat for ever.
    """
    return await _serve(
        request,
        NewDecision,
        schemas.Decision,
        lambda runtime, sent, new: decide(runtime, sent, new.available),
    )


@router.post(PARTICIPANT + "/reports", **_described(NewReport, examples.REPORT, schemas.Report))
async def send_report(request: Request) -> Response:
    """For that participant or a backend: the closing report, or a late one. No randomisation."""
    return await _serve(
        request, NewReport, schemas.Report, lambda runtime, sent, _: submit_report(runtime, sent)
    )


async def _serve(
    request: Request,
    kind: type[_New],
    answer: type[BaseModel],
    use_case: Callable[[Runtime, Submission, _New], Stored],
) -> Response:
    body = await read_body(request, MAX_BODY_BYTES)
    scheme, credentials = get_authorization_scheme_param(request.headers.get("authorization"))
    key = credentials if scheme.lower() == "bearer" else None

    def work() -> Response:
        runtime, given = runtime_of(request), request.path_params
        with presume(runtime, key, address_of(request)) as (caller, key_hash):
            request.state.caller = caller
            authorise(caller, Permission.REPORT, given["study"], given["participant"])
            path = parse(_Path, given)
            study, new = runtime.study(path.study), parse_body(kind, body)
            point = point_at(study.protocol, new.day, new.time_of_day)
            report = study.protocol.read_report(new.report)
            sent = Submission(study, path.participant, point, new.report, report, key_hash)
            stored = use_case(runtime, sent, new)
        content = answer.model_validate(stored.row).model_dump_json()
        return Response(content, 201 if stored.created else 200, media_type="application/json")

    return await asyncio.get_running_loop().run_in_executor(_THREADS, copy_context().run, work)
