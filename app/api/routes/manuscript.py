"""Routes for what a trial's paper needs."""

from typing import Annotated

from fastapi import Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from app.api.dependencies import STUDY, keyed_router
from app.api.examples import PEOPLE_FILE_BODY
from app.api.roles import Auditor
from app.service.manuscript.files import FILE_NAMES, FileName, file_bytes, media_type
from app.service.manuscript.options import MAX_PEOPLE_BYTES, FlowOptions, ManuscriptOptions
from app.service.manuscript.writing import Manuscript, write_manuscript
from app.trial.errors import NotFound
from app.trial.fields import Prose
from app.web.bodies import read_body
from app.web.downloads import attachment

router = keyed_router("audit")


# The options as query parameters, which arrive as text and so cannot be parsed strictly.
class FlowQuery(FlowOptions, frozen=True, strict=False):
    reason: Prose | None = None


class PeopleQuery(ManuscriptOptions, FlowQuery, frozen=True, strict=False):
    pass


@router.get(STUDY + "/manuscript")
def get_manuscript(call: Auditor, query: Annotated[FlowQuery, Query()]) -> Manuscript:
    """For an auditor: the CONSORT diagram, the baseline table and the methods. It is logged."""
    options = ManuscriptOptions(**query.model_dump(exclude={"reason"}))
    return write_manuscript(*call.acting, options, None, query.reason)


@router.get(
    STUDY + "/manuscript/{file}",
    response_class=Response,
    responses={200: {"content": {media_type(name): {} for name in FILE_NAMES}}},
)
def get_manuscript_file(
    call: Auditor, file: FileName, query: Annotated[FlowQuery, Query()]
) -> Response:
    """For an auditor: one of the manuscript's files. Only a study that learns has `priors.csv`."""
    files = get_manuscript(call, query).files
    if file not in files:
        raise NotFound("not_found", f"there is no {file}, since nothing learns in this study")
    content = file_bytes(file, files[file])
    return Response(content, media_type=media_type(file), headers=attachment(file))


@router.post(
    STUDY + "/manuscript",
    openapi_extra=PEOPLE_FILE_BODY,
)
async def manuscript_with_people(
    call: Auditor, query: Annotated[PeopleQuery, Query()], request: Request
) -> Manuscript:
    """For an auditor: the manuscript, with the primary `outcome`, its `controls` and the baseline
    `columns` of a table that has a row for each person, such as REDCap's. The table is not stored.
    """
    content = await read_body(request, MAX_PEOPLE_BYTES)
    return await run_in_threadpool(write_manuscript, *call.acting, query, content, query.reason)
