"""Whether a point is randomised, and if not, why."""

from datetime import datetime
from typing import Literal, NamedTuple

from app.trial.assignment.caps import CAPS
from app.trial.assignment.rules import Rules
from app.trial.participants.changes import ParticipantSettings
from app.trial.participants.history import History
from app.trial.participants.stops import InForce
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.clocks import check_clock, is_stale
from app.trial.schedule.points import Point

Origin = Literal["asked", "ahead", "dispatched"]

# By `unavailable_reason`, its words for staff.
REASONS = {
    "lost": "The study was restored from a backup. Any earlier answer for this point, perhaps a "
    "message, was lost with the database, and nobody is randomised twice",
    "not_scheduled": "The protocol has no such point on this day of the week",
    "requested": "The phone said that the participant was unavailable",
    "study_paused": "The whole study was paused",
    "paused": "The participant was paused",
    "stale": "The request arrived too long after the phone had made it",
    "ended": "It was asked for after the participant's last day, or the end of their consent",
    "cancelled": "It was decided ahead, and then a stop, a change or another message cancelled it",
    **{name: cap.words for name, cap in CAPS.items()},
}
# By a plan's `cause`, why its point was cancelled.
CANCELLATIONS = {
    **REASONS,
    "study_closed": "The study was closed",
    "withdrawn": "The participant had withdrawn",
    "ended": "It fell after the participant's last day, or the end of their consent",
    "outside_consent": "It fell before the participant's consent began",
    "moved": "A new time zone or new notification times left it no time that was still to come",
}


class Asking(NamedTuple):
    """A request for one point's decision."""

    point: Point
    now: datetime
    available: bool = True
    at: datetime | None = None  # on the phone's clock; ahead, the participant's notification time
    origin: Origin = "asked"
    points_left: float | None = None

    @property
    def is_ahead(self) -> bool:
        return self.origin == "ahead"

    @property
    def moment(self) -> datetime:
        """When its message would be shown."""
        return self.at or self.now

    def calendar(self, rules: Rules, participant: ParticipantSettings) -> Calendar:
        return participant.calendar(rules.schedule, None if self.is_ahead else self.at)

    def earlier_part_of(
        self, history: History, rules: Rules, participant: ParticipantSettings
    ) -> History:
        """Without the messages that are still to come, which must not bear on this point."""
        moment = max(self.moment, self.now)
        if self.is_ahead:
            moment = self.at or self.calendar(rules, participant).start_of(self.point.day)
        return history.before(self.point.index, moment, self.now)


def lost_or_stale_reason(
    asking: Asking, rules: Rules, participant: ParticipantSettings, history: History
) -> str | None:
    """A request that is `lost` or `stale` is recorded however late it comes."""
    if any(
        loss.covers(asking.point, asking.calendar(rules, participant)) for loss in history.losses
    ):
        return "lost"
    expiry = None if asking.is_ahead else rules.keys.expires_after_minutes
    return "stale" if is_stale(asking.at, asking.now, expiry) else None


def check_decidable(
    asking: Asking, rules: Rules, participant: ParticipantSettings, however_late: bool
) -> None:
    """Refuse the request if the calendar allows its point no decision."""
    calendar, now = asking.calendar(rules, participant), asking.now
    if asking.is_ahead:
        calendar.check_ahead(asking.point, now, rules.keys.ahead_days)
    else:
        check_clock(asking.at, now, may_be_late=however_late)
        calendar.check_decision(asking.point, max(now, asking.moment), however_late)


def why_unavailable(
    asking: Asking, rules: Rules, in_force: InForce, history: History
) -> str | None:
    """None where the point is drawn. It raises a refusal where the point may have no decision.

    For a point decided ahead, its plan has the say on stops and caps, until its moment comes.
    """
    point, participant = asking.point, in_force.participant
    lost_or_stale = lost_or_stale_reason(asking, rules, participant, history)
    check_decidable(asking, rules, participant, however_late=lost_or_stale is not None)
    if lost_or_stale:
        return lost_or_stale
    in_force.check_not_closed(point.day, asking.now)
    if not rules.schedule.is_scheduled(point.index, participant.start_date):
        return "not_scheduled"
    if asking.is_ahead:
        return None
    if not asking.available:
        return "requested"
    return in_force.stop_of(point, asking.now) or rules.cap_reached(history, point, asking.moment)
