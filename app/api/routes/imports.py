"""The route that takes outcomes from a file of measurements."""

from tempfile import TemporaryFile
from typing import Annotated

from fastapi import Query, Request
from fastapi.concurrency import run_in_threadpool

from app.api.dependencies import STUDY, keyed_router
from app.api.examples import PARTICIPANT_ID
from app.api.roles import Importer
from app.service.imports.answers import ImportedOutcomes
from app.service.imports.importing import import_outcomes
from app.service.imports.options import MAX_FILE_BYTES, ImportOptions
from app.web.bodies import body_chunks

router = keyed_router("decisions")

_FILE = {
    "schema": {"type": "string"},
    "examples": {
        "example": {"value": f"id,time,value\n{PARTICIPANT_ID},2027-01-04T08:05:00Z,112\n"}
    },
}


# The options as query parameters, which arrive as text and so cannot be parsed strictly.
class ImportQuery(ImportOptions, frozen=True, strict=False):
    pass


@router.post(
    STUDY + "/rewards/import",
    openapi_extra={"requestBody": {"required": True, "content": {"text/csv": _FILE}}},
)
async def import_rewards(
    call: Importer, options: Annotated[ImportQuery, Query()], request: Request
) -> ImportedOutcomes:
    """For staff or a backend: take a CSV or xlsx file of `id`, `time` and `value`, as from a
    wearable. Each point's reward, or its `outcome`, is the sum in the `minutes` after its moment.

    All of it is stored, or none. It is safe to repeat, and a changed sum is a correction.
    """
    with TemporaryFile() as file:
        async for chunk in body_chunks(request, MAX_FILE_BYTES):
            await run_in_threadpool(file.write, chunk)
        return await run_in_threadpool(import_outcomes, *call.acting, file, options)
