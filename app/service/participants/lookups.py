"""Read participants."""

from app.postgres.paging import Page, PageRequest
from app.service.runtime import Runtime, Study
from app.store import participants
from app.store.participants import Participant, ParticipantKey
from app.trial.errors import NotFound


def not_enrolled(participant_id: str) -> NotFound:
    return NotFound("participant_not_found", f"{participant_id!r} is not enrolled")


def get_participant(runtime: Runtime, study: Study, participant_id: str) -> Participant:
    with runtime.requests.connect() as db:
        found = participants.find(db, ParticipantKey(study.id, participant_id))
    if found is None:
        raise not_enrolled(participant_id)
    return found


def list_participants(runtime: Runtime, study: Study, request: PageRequest) -> Page:
    with runtime.requests.connect() as db:
        return participants.page(db, study.id, request)
