"""Who did what, when and why."""

from app.postgres.paging import Page, PageRequest
from app.service.participants.lookups import get_participant
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions


def list_staff_actions(runtime: Runtime, study: Study, request: PageRequest) -> Page:
    with runtime.requests.connect() as db:
        return staff_actions.page(db, study.id, request)


def list_changes(
    runtime: Runtime, study: Study, request: PageRequest, participant_id: str | None = None
) -> Page:
    """To one participant, or else to the study and everyone in it."""
    only = {}
    if participant_id is not None:
        only["subject"] = get_participant(runtime, study, participant_id).id
    with runtime.requests.connect() as db:
        return staff_actions.page_of_changes(db, study.id, request, **only)
