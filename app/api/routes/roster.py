"""The route that enrols a whole roster from a file."""

from typing import Annotated

from fastapi import Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field

from app.api.dependencies import STUDY, keyed_router
from app.api.problems import RowProblem
from app.api.roles import Coordinator
from app.service.participants.roster import import_roster
from app.service.participants.roster_columns import RosterOptions
from app.service.participants.roster_file import MAX_ROSTER_BYTES
from app.web.bodies import read_body
from app.web.downloads import CsvResponse, attachment

router = keyed_router("participants")

_FILE = {
    "schema": {"type": "string"},
    "examples": {"example": {"value": "id,start_date,timezone\n007,2027-01-04,Europe/Oslo\n"}},
}


# The options as query parameters, which arrive as text and so cannot be parsed strictly.
class RosterQuery(RosterOptions, frozen=True, strict=False):
    pass


class NewToken(BaseModel):
    """A participant's id and new token."""

    id: str
    token: str


class LeftOutRow(RowProblem):
    """A problem in a row that was left out."""

    id: str | None


class ImportedRoster(BaseModel):
    """What the import did or, in a dry run, would do."""

    enrolled: int = Field(description="0 in a dry run.")
    new: int = Field(description="Those who are, or in a dry run would be, newly enrolled.")
    already_enrolled: int
    replaced_tokens: int = Field(
        description="With `new_tokens`: those that are, or in a dry run would be, replaced."
    )
    dry_run: bool
    notes: list[str] = Field(description="Likely mistakes; then which column gave each field.")
    tokens: list[NewToken] = Field(description="Shown only this once.")
    left_out: list[LeftOutRow] = Field(description="With `leave_out`: each problem.")


@router.post(
    STUDY + "/participants/import",
    response_model=ImportedRoster,
    responses={200: {"content": {"text/csv": {}}}},
    openapi_extra={"requestBody": {"required": True, "content": {"text/csv": _FILE}}},
)
async def import_participants(
    call: Coordinator, options: Annotated[RosterQuery, Query()], request: Request
) -> ImportedRoster | CsvResponse:
    """For staff: enrol a roster. The body is a CSV or xlsx file, with
    `id`, `start_date` and any other field of an enrolment.

    Every row is enrolled or none, unless you `leave_out` those with a problem. With
    `Accept: text/csv` the answer is the new tokens' file.
    """
    content = await read_body(request, MAX_ROSTER_BYTES)
    result = await run_in_threadpool(import_roster, *call.acting, content, options)
    if request.headers.get("accept") == "text/csv":
        return CsvResponse(result.tokens_csv(), headers=attachment("tokens.csv"))
    return ImportedRoster(
        enrolled=0 if options.dry_run else len(result.new),
        new=len(result.new),
        already_enrolled=result.already_enrolled,
        replaced_tokens=len(result.replaced),
        dry_run=options.dry_run,
        notes=result.notes,
        tokens=[
            NewToken(id=participant_id, token=token)
            for participant_id, token in result.tokens.items()
        ],
        left_out=[LeftOutRow(**problem._asdict()) for problem in result.left_out],
    )
