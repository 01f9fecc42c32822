"""Enrol one participant."""

from typing import Any, Self

from pydantic import Field, model_validator

from app.service.access.keys import issue_token
from app.service.runtime import Runtime, Study
from app.store import participants
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.participants import ParticipantKey
from app.trial.errors import Conflict, Invalid
from app.trial.fields import ClockTime, Date, Identifier, Input, OptionalReason, TimeZone

UNKNOWN_TO_SERVER = "PostgreSQL does not know this name; use a nearby city's"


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
    return {**vars(row), "token": token}
