from fastapi import Response

from app.api import schemas
from app.api.dependencies import STUDY, Auditor, keyed_router
from app.api.paging import BySerial, listing
from app.service.audit import staff_log
from app.service.audit.export import data_dictionary, export
from app.trial.fields import OptionalReason
from app.web.downloads import CsvResponse, CsvStream, attachment

router = keyed_router("audit")


@router.get(STUDY + "/export.csv", response_class=CsvResponse)
def export_study(call: Auditor, reason: OptionalReason = None) -> Response:
    """For an auditor: a row for each participant and decision point, from one snapshot."""
    return CsvStream(export(call.runtime, call.actor, call.study, reason), "export.csv")


@router.get(STUDY + "/export.dictionary.csv", response_class=CsvResponse)
def export_dictionary(call: Auditor) -> Response:
    """For an auditor: what each column of the export means."""
    return CsvResponse(data_dictionary(call.study), headers=attachment("export.dictionary.csv"))


@router.get(STUDY + "/actions", response_model=schemas.Listing[schemas.StaffAction])
def list_staff_actions(call: Auditor, page: BySerial) -> object:
    """For an auditor: who did what, when and why."""
    return listing(staff_log.list_staff_actions(call.runtime, call.study, page))
