"""Participants, as they are shown."""

from datetime import date, datetime

from pydantic import Field

from app.service.answers import Answer
from app.trial.participants.changes import Status, StudyStatus


class Participant(Answer):
    id: str
    start_date: date
    timezone: str
    status: Status
    consent_start_date: date | None
    consent_end_date: date | None
    notification_times: dict[str, str] | None
    enrolled_at: datetime
    paused_until: date | None
    excluded: bool
    erased: bool
    accept_late_data: bool = Field(description="After a withdrawal.")


class DescribedParticipant(Participant):
    attributes: dict[str, float | str]


class ChangedParticipant(Participant):
    notes: list[str] = Field(description="What is allowed, but is probably a mistake.")


class ErasedParticipant(Participant):
    deleted: dict[str, int] = Field(description="How many records of each kind.")


class ParticipantStatus(Answer):
    status: Status
    paused_until: date | None
    start_date: date
    timezone: str
    notification_times: dict[str, str] | None
    day: int = Field(description="Today's number: below 1 before the start, above `days` after.")
    days: int = Field(description="The last day's number.")
    last_recorded_index: int | None = Field(description="The latest point that has a report.")
    study_status: StudyStatus
    accept_late_data: bool = Field(description="Though withdrawn, send earlier points' data.")


class Token(Answer):
    token: str = Field(description="Shown only this once.")


class EnrolledParticipant(Token, ChangedParticipant, DescribedParticipant):
    pass
