"""Who did what, when and why."""

from app.postgres.paging import Page, PageRequest
from app.service.access import blinding
from app.service.participants.lookups import get_participant
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, Entry


def list_staff_actions(runtime: Runtime, study: Study, request: PageRequest) -> Page:
    with runtime.requests.connect() as db:
        return staff_actions.page(db, study.id, request)


def latest_staff_actions(
    runtime: Runtime, study: Study, skip: int, limit: int, **equal: str
) -> list[Entry]:
    with runtime.requests.connect() as db:
        return staff_actions.latest(db, study.id, skip, limit, **equal)


def changes_to_study(runtime: Runtime, study: Study) -> list[Entry]:
    with runtime.requests.connect() as db:
        return staff_actions.changes_to(db, study.id, None)


def list_changes(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    request: PageRequest,
    participant_id: str | None = None,
) -> Page:
    """To one participant, or else to the study and everyone in it."""
    only = {}
    if participant_id is not None:
        only["subject"] = get_participant(runtime, study, participant_id).id
    with runtime.requests.connect() as db:
        found = staff_actions.page_of_changes(db, study.id, request, **only)
    return found._replace(rows=[blinding.change(actor, row) for row in found.rows])
