"""Enrol participants, and pause, resume or withdraw them."""

from datetime import datetime
from typing import Any, Literal, NamedTuple, Self, TypeVar

from pydantic import Field, model_validator
from sqlalchemy import Connection, RowMapping

from app.service.keys import issue_token
from app.service.runtime import Runtime, Study
from app.store import participants, records, staff_actions
from app.store.paging import Page, PageRequest
from app.store.participants import ParticipantKey
from app.store.records import Past, Row
from app.store.staff_actions import Actor
from app.trial.calendar import Calendar
from app.trial.errors import Conflict, Invalid, NotFound
from app.trial.fields import ClockTime, Date, Identifier, Input, OptionalReason, TimeZone

Status = Literal["active", "paused", "withdrawn"]
UNKNOWN_TO_SERVER = "PostgreSQL does not know this name; use a nearby city's"
_Found = TypeVar("_Found")
_ACTIONS = {"active": "resume", "paused": "pause", "withdrawn": "withdraw"}


class NewParticipant(Input):
    id: Identifier
    start_date: Date = Field(description="The local date of day 1.")
    timezone: TimeZone | None = Field(default=None, description="The protocol's, unless given.")
    consent_start_date: Date | None = Field(default=None, description="No decision before this.")
    consent_end_date: Date | None = Field(default=None, description="No decision after this.")
    notification_times: dict[str, ClockTime] | None = Field(
        default=None, description="By time of day. Kept for the record; the app does the timing."
    )
    reason: OptionalReason = None

    @model_validator(mode="after")
    def _consent_in_order(self) -> Self:
        first, last = self.consent_start_date, self.consent_end_date
        if first and last and last < first:
            raise ValueError("consent_end_date: must not be before consent_start_date")
        return self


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


def enrol(runtime: Runtime, actor: Actor, study: Study, new: NewParticipant) -> dict[str, Any]:
    """The only time that this token can be seen."""
    if not set(new.notification_times or ()) <= set(study.protocol.times_of_day):
        names = ", ".join(study.protocol.times_of_day)
        raise Invalid("invalid_input", f"notification_times: the keys must be among {names}")
    columns = new.model_dump(exclude={"reason"}) | {
        "timezone": new.timezone or study.protocol.timezone
    }
    with runtime.requests.begin() as db:
        if not participants.knows_time_zone(db, columns["timezone"]):
            raise Invalid("invalid_input", f"timezone: {UNKNOWN_TO_SERVER}")
        now = runtime.study_time(db, study)
        row = participants.add(db, study_id=study.id, enrolled_at=now, **columns)
        if row is None:
            raise Conflict("participant_exists", f"{new.id!r} is already enrolled")
        token = issue_token(db, ParticipantKey(study.id, new.id))
        staff_actions.log(db, actor, "enrol", study.id, new.id, new.reason)
    return {**row, "token": token}


def change_status(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, status: Status, reason: str
) -> RowMapping:
    """Withdrawal is final."""
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, study, participant_id)
        if status != "withdrawn":
            participant.check_not_withdrawn()
        staff_actions.log(db, actor, _ACTIONS[status], study.id, participant_id, reason)
        return participants.set_status(db, participant.key, status, participant.now)


def replace_token(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, reason: str
) -> str:
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, study, participant_id)
        staff_actions.log(db, actor, "replace_token", study.id, participant_id, reason)
        return issue_token(db, participant.key)


def get_participant(runtime: Runtime, study: Study, participant_id: str) -> RowMapping:
    with runtime.requests.connect() as db:
        row = participants.find(db, ParticipantKey(study.id, participant_id))
    return _found(row, participant_id)


def list_participants(runtime: Runtime, study: Study, request: PageRequest) -> Page:
    with runtime.requests.connect() as db:
        return participants.page(db, study.id, request)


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
    row = _found(found, key.participant_id)
    calendar = Calendar(
        study.protocol,
        row["start_date"],
        row["timezone"],
        row["consent_start_date"],
        row["consent_end_date"],
    )
    now, past = row["simulated_now"] or runtime.live_time(), records.past_of(row, study.protocol)
    return Locked(key, row["status"], calendar, now, past, row)


def _found(row: _Found | None, participant_id: str) -> _Found:
    if row is None:
        raise NotFound("participant_not_found", f"{participant_id!r} is not enrolled")
    return row
