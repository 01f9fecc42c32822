"""Whether a point is randomised, and if not, why."""

from datetime import datetime
from typing import Literal, NamedTuple

from app.trial.assignment.caps import CAPS
from app.trial.assignment.rules import Rules
from app.trial.participants.changes import ParticipantSettings
from app.trial.participants.history import History
from app.trial.participants.plans import NEW_STAGE
from app.trial.participants.stops import SettingsInForce
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.clocks import check_clock, is_stale
from app.trial.schedule.points import Point

Origin = Literal["asked", "ahead", "dispatched"]

# What staff are told of each `unavailable_reason`.
REASONS = {
    "lost": "The study was restored from a backup. Any earlier answer for this point, perhaps a "
    "message, was lost with the database, and nobody is randomised twice",
    "not_scheduled": "The protocol has no such point on this day, or in this arm",
    "requested": "The phone said that the participant was unavailable",
    "study_paused": "The whole study was paused",
    "paused": "The participant was paused",
    "opted_out": "The participant had opted out of messages",
    "stale": "The request arrived too long after the phone had made it",
    "ended": "It was asked for after the participant's last day, or the end of their consent",
    "unknown_state": "The service made the point, and no value of a needed state had been sent",
    "cancelled": "It was decided ahead, and then a stop, a change or another message cancelled it",
    **{name: cap.words for name, cap in CAPS.items()},
}
# The words for some of those where the service made the point.
DISPATCHED_REASONS = {
    "requested": "The latest word on the participant was that they were unavailable",
    "stale": "The service reached the point too long after its moment",
}
# What staff are told of each `cause` for which a point decided ahead was cancelled.
CANCELLATIONS = {
    **REASONS,
    "study_closed": "The study was closed",
    "withdrawn": "The participant had withdrawn",
    "ended": "It fell after the participant's last day, or the end of their consent",
    "outside_consent": "It fell before the participant's consent began",
    NEW_STAGE: "The participant was drawn into an arm of a stage, which has other rules",
    "moved": "A new time zone or new notification times left it no time that was still to come",
}


class DecisionRequest(NamedTuple):
    """A request for one point's decision."""

    point: Point
    now: datetime  # on the study's clock
    available: bool = True  # as the phone says
    # The time on the phone's clock or, when deciding ahead, the participant's notification time.
    at: datetime | None = None
    origin: Origin = "asked"
    points_left: float | None = None  # how many more the app expects today, for a budget

    @property
    def is_ahead(self) -> bool:
        """Whether the point is being decided ahead of its time."""
        return self.origin == "ahead"

    @property
    def moment(self) -> datetime:
        """When the point's message would be shown."""
        return self.at or self.now

    def calendar(self, rules: Rules, participant: ParticipantSettings) -> Calendar:
        """Return the participant's calendar, by the phone's offset if the request shows one."""
        return participant.calendar(rules.schedule, None if self.is_ahead else self.at)

    def history_before(
        self, history: History, rules: Rules, participant: ParticipantSettings
    ) -> History:
        """Return the history without later points decided ahead, which must not affect this one."""
        moment = max(self.moment, self.now)
        if self.is_ahead:
            moment = self.at or self.calendar(rules, participant).start_of(self.point.day)
        return history.before(self.point.index, moment, self.now)


def lost_or_stale_reason(
    request: DecisionRequest, rules: Rules, participant: ParticipantSettings, history: History
) -> str | None:
    """Return "lost" if a restore may have lost the point, or "stale" if the request has expired.

    Such a request is recorded however late it comes. Any other gives None.
    """
    for loss in history.losses:
        if loss.covers(request.point, request.calendar(rules, participant)):
            return "lost"
    expiry = None if request.is_ahead else rules.keys.expires_after_minutes
    return "stale" if is_stale(request.at, request.now, expiry) else None


def check_decidable(
    request: DecisionRequest, rules: Rules, participant: ParticipantSettings, however_late: bool
) -> None:
    """Refuse the request if the calendar allows its point no decision."""
    calendar = request.calendar(rules, participant)
    now = request.now
    if request.is_ahead:
        calendar.check_ahead(request.point, now, rules.keys.ahead_days)
    else:
        check_clock(request.at, now, may_be_late=however_late)
        calendar.check_decision(request.point, max(now, request.moment), however_late)


def unavailable_reason_for(
    request: DecisionRequest, rules: Rules, in_force: SettingsInForce, history: History
) -> str | None:
    """Return the reason why the point is not randomised, or None if it is.

    The request is refused if the point may have no decision at all. For a point decided ahead, its
    plan has the say on stops and caps, until its moment comes.
    """
    point = request.point
    participant = in_force.participant
    lost_or_stale = lost_or_stale_reason(request, rules, participant, history)
    is_dispatched = request.origin == "dispatched"
    if is_dispatched and not lost_or_stale and in_force.has_closed(point.day, request.now):
        lost_or_stale = "stale"  # nobody would hear a refusal, so it is recorded
    however_late = is_dispatched or lost_or_stale is not None
    check_decidable(request, rules, participant, however_late)
    if lost_or_stale:
        return lost_or_stale
    in_force.check_not_closed(point.day, request.now)
    if request.is_ahead:
        is_scheduled = rules.schedule.is_scheduled(point.index, participant.start_date)
        return None if is_scheduled else "not_scheduled"
    stop = in_force.stop_of(point, request.now)
    return reason_when_asked(rules, history, point, request.moment, request.available, stop)


def reason_when_asked(
    rules: Rules,
    history: History,
    point: Point,
    moment: datetime,
    is_willing: bool,
    stop: str | None = None,
) -> str | None:
    """Return why a point that a phone asks for in good time is not randomised, or None if it is.

    `is_willing` is the request's `available`, and `stop` is the one that covers the point.
    """
    if not rules.schedule.is_scheduled(point.index, history.start_date):
        return "not_scheduled"
    if not is_willing:
        return "requested"
    return stop or rules.cap_reached(history, point, moment)
