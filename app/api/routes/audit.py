"""Routes for a study's exports and its staff log."""

from typing import Annotated

from fastapi import Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from app.api.dependencies import PARTICIPANT, STUDY, ParticipantId, keyed_router
from app.api.examples import PEOPLE_FILE_BODY
from app.api.paging import ByIndex, BySerial, Listing, listing
from app.api.roles import Auditor, Follower
from app.service.archive.options import ArchiveOptions, ScriptOptions
from app.service.archive.zipping import zipped_archive
from app.service.audit import staff_log
from app.service.audit.export import export, export_changes
from app.service.audit.export_columns import data_dictionary
from app.service.audit.staff_log import Change, StaffAction
from app.service.manuscript.options import MAX_PEOPLE_BYTES
from app.trial.fields import OptionalReason, Prose
from app.web.bodies import read_body
from app.web.downloads import CsvResponse, CsvStream, ZipResponse, ZipStream, attachment

router = keyed_router("audit")


# The options as query parameters, which arrive as text and so cannot be parsed strictly.
class ScriptQuery(ScriptOptions, frozen=True, strict=False):
    reason: Prose | None = None


class ArchiveQuery(ArchiveOptions, ScriptQuery, frozen=True, strict=False):
    pass


@router.get(STUDY + "/export.csv", response_class=CsvResponse)
def export_study(call: Auditor, reason: OptionalReason = None, excluded: bool = False) -> Response:
    """For an auditor: a row for each participant and decision point, from one snapshot.

    Excluded participants are left out, unless `excluded` is true.
    """
    return CsvStream(export(*call.acting, reason, excluded), "export.csv")


@router.get(STUDY + "/export.changes.csv", response_class=CsvResponse)
def export_study_changes(call: Auditor) -> Response:
    """For an auditor: a row for each change to the study or to a participant."""
    return CsvStream(export_changes(call.runtime, call.study), "export.changes.csv")


@router.get(STUDY + "/export.dictionary.csv", response_class=CsvResponse)
def export_dictionary(call: Auditor) -> Response:
    """For an auditor: what each column of the export means."""
    dictionary = data_dictionary(call.runtime, call.study)
    return CsvResponse(dictionary, headers=attachment("export.dictionary.csv"))


@router.get(STUDY + "/archive.zip", response_class=ZipResponse)
def archive_study(call: Auditor, query: Annotated[ScriptQuery, Query()]) -> Response:
    """For an auditor: the de-identified archive, which `rebandit verify --archive` replays.

    Each one has new random ids. The staff log gets its digest.
    """
    options = ArchiveOptions(versus=query.versus)
    return ZipStream(zipped_archive(*call.acting, options, None, query.reason), "archive.zip")


@router.post(STUDY + "/archive.zip", response_class=ZipResponse, openapi_extra=PEOPLE_FILE_BODY)
async def archive_with_people(
    call: Auditor, query: Annotated[ArchiveQuery, Query()], request: Request
) -> Response:
    """For an auditor: the archive, with the primary `outcome`, its `controls` and further `columns`
    of a table that has a row for each person, such as REDCap's. The table is not stored.
    """
    content = await read_body(request, MAX_PEOPLE_BYTES)
    pieces = zipped_archive(*call.acting, query, content, query.reason)
    return await run_in_threadpool(ZipStream, pieces, "archive.zip")


@router.get(STUDY + "/actions")
def list_staff_actions(call: Auditor, page: BySerial) -> Listing[StaffAction]:
    """For an auditor: who did what, when and why."""
    return listing(staff_log.list_staff_actions(call.runtime, call.study, page))


@router.get(STUDY + "/changes")
def list_changes(call: Auditor, page: ByIndex) -> Listing[Change]:
    """For an auditor: each change to the study or to a participant, with before and after."""
    return listing(staff_log.list_changes(*call.acting, page))


@router.get(PARTICIPANT + "/changes")
def list_participant_changes(
    call: Follower, participant: ParticipantId, page: ByIndex
) -> Listing[Change]:
    """For an auditor or a coordinator: each change to this participant, with before and after."""
    return listing(staff_log.list_changes(*call.acting, page, participant))
