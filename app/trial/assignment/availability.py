"""Whether a point is randomised, and if not, why."""

from datetime import datetime

from app.trial.assignment.caps import CAPS
from app.trial.participants.changes import ParticipantSettings, StudySettings

# By `unavailable_reason`, its words for staff.
REASONS = {
    "lost": "The study was restored from a backup. Any earlier answer for this point, perhaps a "
    "message, was lost with the database, and nobody is randomised twice",
    "not_scheduled": "The protocol has no such point on this day of the week",
    "requested": "The phone said that the participant was unavailable",
    "study_paused": "The whole study was paused",
    "paused": "The participant was paused",
    **{name: cap.words for name, cap in CAPS.items()},
}


def why_unavailable(
    lost: bool,
    scheduled: bool,
    requested: bool,
    study: StudySettings,
    participant: ParticipantSettings,
    now: datetime,
    cap: str | None,
) -> str | None:
    """None where the point is randomised."""
    if lost:
        return "lost"
    if not scheduled:
        return "not_scheduled"
    if not requested:
        return "requested"
    if study.status == "paused":
        return "study_paused"
    return "paused" if participant.as_of(now).status == "paused" else cap
