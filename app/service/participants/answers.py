"""The response bodies that describe a participant."""

from datetime import date, datetime
from typing import Self

from pydantic import Field

from app.service.access import blinding
from app.service.answers import Answer
from app.service.participants.design import Design
from app.store import participants
from app.store.audit.staff_actions import Actor
from app.trial.participants.changes import Status, StudyStatus


class _WithArm(Answer):
    """An answer that has the participant's arm, for those who may see it."""

    # Under another name, so that `of` cannot take it from a record. Only `shown_to` gives it.
    arm: str | None = Field(
        None,
        validation_alias="shown_arm",
        exclude_if=lambda arm: arm is None,
        description="Never for blinded staff, or for the participant's token.",
    )
    stages: dict[str, str] | None = Field(
        None,
        validation_alias="shown_stages",
        exclude_if=lambda stages: stages is None,
        description="Their arm in each stage that they were drawn in. It is hidden as `arm` is.",
    )

    @classmethod
    def shown_to(
        cls, actor: Actor, participant: participants.Participant, **extra_fields: object
    ) -> Self:
        """Build the answer from a participant's row, with the arm only if the actor may see it."""
        stages = None if participant.stages is None else dict(participant.pathway.stages)
        return cls.of(
            participant,
            shown_arm=blinding.arm(actor, participant.arm),
            shown_stages=blinding.arm(actor, stages),
            **extra_fields,
        )


class Participant(_WithArm):
    """An enrolled participant."""

    id: str
    start_date: date
    timezone: str
    status: Status
    consent_start_date: date | None
    consent_end_date: date | None
    notification_times: dict[str, str] | None
    enrolled_at: datetime
    paused_until: date | None
    opted_out: bool = Field(description="They get no messages, whatever their `status`.")
    excluded: bool
    erased: bool
    accept_late_data: bool = Field(description="After a withdrawal.")


class DescribedParticipant(Participant):
    """A participant, with their attributes."""

    attributes: dict[str, float | str]


class ChangedParticipant(Participant):
    """A participant after a change, with any warnings about it."""

    notes: list[str] = Field(description="What is allowed, but is probably a mistake.")


class ErasedParticipant(Participant):
    """A participant whose data has been erased."""

    deleted: dict[str, int] = Field(description="How many records of each kind.")
    unread_replies: int = Field(description="How many were deleted from the inbox unhandled.")


class ParticipantStatus(_WithArm):
    """Where a participant stands in the study, for an app that has lost track."""

    participant_id: str
    status: Status
    paused_until: date | None
    opted_out: bool = Field(description="They get no messages, whatever their `status`.")
    start_date: date
    timezone: str
    notification_times: dict[str, str] | None
    day: int = Field(description="Today's number: below 1 before the start, above `days` after.")
    days: int = Field(description="The last day's number.")
    last_recorded_index: int | None = Field(description="The latest point that has a report.")
    last_recorded_by_component: dict[str, int] = Field(description="Each has its own order.")
    study_status: StudyStatus
    accept_late_data: bool = Field(description="Though withdrawn, send earlier points' data.")
    now: datetime = Field(description="On the study's clock.")
    design: Design
    cancelled: list[int] = Field(
        description="Points from today on, decided ahead: do not show them."
    )


class Token(Answer):
    """The secret with which a participant's app acts for them."""

    token: str = Field(description="Shown only this once.")


class EnrolledParticipant(Token, ChangedParticipant, DescribedParticipant):
    """A newly enrolled participant, with their token."""
