"""A participant's lock, which puts all that happens to them in one order."""

from datetime import datetime
from typing import Literal, NamedTuple

from sqlalchemy import Connection

from app.service.participants.lookups import found_participant
from app.service.runtime import Runtime, Study
from app.store.decisions import records
from app.store.decisions.records import Past, Row
from app.store.participants import ParticipantKey
from app.trial.calendar import Calendar
from app.trial.errors import Conflict

Status = Literal["active", "paused", "withdrawn"]


class Locked(NamedTuple):
    """A participant whom no other transaction can touch until ours ends."""

    key: ParticipantKey
    status: Status
    calendar: Calendar
    now: datetime  # on the study's clock
    past: Past
    row: Row

    def check_not_withdrawn(self) -> None:
        if self.status == "withdrawn":
            raise Conflict("withdrawn", "the participant has withdrawn")


def lock(
    runtime: Runtime,
    db: Connection,
    study: Study,
    participant_id: str,
    key_hash: bytes | None = None,
) -> Locked:
    key = ParticipantKey(study.id, participant_id)
    return _locked(runtime, study, key, records.lock(db, key, key_hash))


def begin_decision(
    runtime: Runtime, db: Connection, study: Study, participant_id: str, key_hash: bytes
) -> Locked:
    key = ParticipantKey(study.id, participant_id)
    return _locked(runtime, study, key, records.begin_decision(db, key, key_hash))


def _locked(runtime: Runtime, study: Study, key: ParticipantKey, found: Row | None) -> Locked:
    row = found_participant(found, key.participant_id)
    calendar = Calendar(
        study.protocol,
        row["start_date"],
        row["timezone"],
        row["consent_start_date"],
        row["consent_end_date"],
    )
    now, past = row["simulated_now"] or runtime.live_time(), records.past_of(row, study.protocol)
    return Locked(key, row["status"], calendar, now, past, row)
