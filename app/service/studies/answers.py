"""The response bodies that describe a study and its protocol."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from app.service.answers import Answer
from app.trial.participants.changes import StudyStatus

Clock = Literal["live", "simulated"]


class Study(Answer):
    """A study, with the protocol that is in force."""

    id: str
    clock: Clock
    starts_at: datetime
    now: datetime = Field(description="On the study's clock.")
    status: StudyStatus
    status_since: datetime | None
    protocol: dict[str, Any] = Field(description="The version in force, with defaults filled in.")
    protocol_hash: str = Field(description="For a coordinator, of the part that they see.")
    protocol_version: int
    sealed_since: datetime = Field(description="Its creation, or its upgrade from release 0.1.0.")
    seed: str | None = Field(
        None, description="For an admin only.", exclude_if=lambda seed: seed is None
    )


class CreatedStudy(Study):
    """A new study, with any warnings about its protocol."""

    notes: list[str] = Field(description="What is allowed, but is probably a mistake.")


class ClosedStudy(Study):
    """A study that has been closed, with the fingerprint of its records."""

    fingerprint: str = Field(description="Keep it elsewhere, for `rebandit verify --fingerprint`.")


class ProtocolVersion(Answer):
    """One version of a study's protocol.

    The last four fields describe the amendment that made it, and are null for version 1.
    """

    protocol_version: int
    protocol: dict[str, Any]
    protocol_hash: str
    changes: dict[str, dict[str, Any]] | None = Field(description="By key: `before` and `after`.")
    changed_at: datetime | None
    actor: str | None
    reason: str | None


class AmendedProtocol(ProtocolVersion):
    """The version that is in force after an amendment, with any warnings about that amendment."""

    notes: list[str] = Field(description="What is allowed, but is probably a mistake.")


class ClockReading(Answer):
    """A rehearsal's time, and the policy version that is in force then."""

    now: datetime
    policy_version: int = Field(description="The learning component's.")
