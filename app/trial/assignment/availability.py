"""Whether a point is randomised, and if not, why."""

from datetime import datetime
from typing import NamedTuple

from app.trial.assignment.caps import CAPS
from app.trial.assignment.rules import Rules
from app.trial.participants.changes import ParticipantSettings, StudySettings
from app.trial.participants.history import History
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.clocks import check_clock, is_stale
from app.trial.schedule.points import Point

# By `unavailable_reason`, its words for staff.
REASONS = {
    "lost": "The study was restored from a backup. Any earlier answer for this point, perhaps a "
    "message, was lost with the database, and nobody is randomised twice",
    "not_scheduled": "The protocol has no such point on this day of the week",
    "requested": "The phone said that the participant was unavailable",
    "study_paused": "The whole study was paused",
    "paused": "The participant was paused",
    "stale": "The request arrived too long after the phone had made it",
    "cancelled": "It was decided ahead, and then a pause or the end of their part cancelled it",
    **{name: cap.words for name, cap in CAPS.items()},
}


class Asking(NamedTuple):
    """A request for one point's decision."""

    point: Point
    now: datetime
    available: bool = True
    at: datetime | None = None  # on the phone's clock; ahead, the participant's notification time
    is_ahead: bool = False
    points_left: float | None = None

    @property
    def moment(self) -> datetime:
        """When its message would be shown."""
        return self.at or self.now

    def calendar(self, rules: Rules, participant: ParticipantSettings) -> Calendar:
        return participant.calendar(rules.schedule, None if self.is_ahead else self.at)


def why_not_at_all(
    asking: Asking, rules: Rules, study: StudySettings, participant: ParticipantSettings
) -> str | None:
    """A request that is `lost` or `stale` is recorded however late it comes."""
    if study.has_lost(asking.calendar(rules, participant), asking.point):
        return "lost"
    expiry = None if asking.is_ahead else rules.protocol.expires_after_minutes
    return "stale" if is_stale(asking.at, asking.now, expiry) else None


def why_unavailable(
    asking: Asking,
    rules: Rules,
    study: StudySettings,
    participant: ParticipantSettings,
    history: History,
) -> str | None:
    """None where the point is randomised. It raises a refusal where it may have no decision."""
    point, now, at = asking.point, asking.now, asking.at
    calendar = asking.calendar(rules, participant)
    void = why_not_at_all(asking, rules, study, participant)
    if asking.is_ahead:
        calendar.check_ahead(point, now, rules.protocol.ahead_days)
    else:
        check_clock(at, now, may_be_late=void is not None)
        calendar.check_decision(point, max(now, asking.moment), void is not None)
    if void:
        return void
    if not calendar.is_scheduled(point):
        return "not_scheduled"
    if not asking.available:
        return "requested"
    if study.status == "paused":
        return "study_paused"
    if participant.as_of(now).status == "paused":
        return "paused"
    return rules.cap_reached(history, point, asking.moment)
