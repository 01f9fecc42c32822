"""Read participants."""

from typing import TypeVar

from sqlalchemy import RowMapping

from app.postgres.paging import Page, PageRequest
from app.service.runtime import Runtime, Study
from app.store import participants
from app.store.participants import ParticipantKey
from app.trial.errors import NotFound

_Found = TypeVar("_Found")


def get_participant(runtime: Runtime, study: Study, participant_id: str) -> RowMapping:
    with runtime.requests.connect() as db:
        row = participants.find(db, ParticipantKey(study.id, participant_id))
    return found_participant(row, participant_id)


def list_participants(runtime: Runtime, study: Study, request: PageRequest) -> Page:
    with runtime.requests.connect() as db:
        return participants.page(db, study.id, request)


def found_participant(row: _Found | None, participant_id: str) -> _Found:
    if row is None:
        raise NotFound("participant_not_found", f"{participant_id!r} is not enrolled")
    return row
