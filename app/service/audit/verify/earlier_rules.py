"""The rules of availability that releases up to 0.3.0 had, which their decisions are held to.

They knew no plans: every message that was drawn counted for the caps, even a cancelled one.
"""

from collections.abc import Mapping
from datetime import time

from app.store.decisions.records import StoredDecision
from app.trial.assignment.availability import Asking, check_decidable
from app.trial.assignment.caps import CAPS
from app.trial.assignment.rules import Rules
from app.trial.participants.history import History
from app.trial.participants.plans import Plan
from app.trial.participants.stops import InForce
from app.trial.schedule.clocks import is_stale

_RELEASES = ("0.1.0", "0.2.0", "0.3.0")


def release_of(row: StoredDecision) -> str | None:
    """The earlier release that made this decision, or None if it was made under today's rules."""
    return row.software_version if row.software_version in _RELEASES else None


def why_unavailable(
    asking: Asking, rules: Rules, in_force: InForce, history: History
) -> str | None:
    """The reason that those releases recorded, or None where they randomised the point."""
    study, participant, point = in_force.study, in_force.participant, asking.point
    calendar, since, until = asking.calendar(rules, participant), study.lost_from, study.lost_until
    is_lost = bool(since and until and calendar.was_open(point, since, until))
    expiry = None if asking.is_ahead else rules.keys.expires_after_minutes
    is_void = is_lost or is_stale(asking.at, asking.now, expiry)
    check_decidable(asking, rules, participant, however_late=is_void)
    if is_void:
        return "lost" if is_lost else "stale"
    if not calendar.is_scheduled(point):
        return "not_scheduled"
    if not asking.available:
        return "requested"
    if study.status == "paused":
        return "study_paused"
    if participant.as_of(asking.now, day_starts_at=time()).status == "paused":
        return "paused"
    return _cap_reached(asking, rules, history)


def was_blocked_wrongly(
    asking: Asking, rules: Rules, history: History, plans: Mapping[int, Plan]
) -> bool:
    """Whether only messages that were cancelled, or still to come, kept this point from its draw.

    `plans` are those that the upgrade wrote for the points decided ahead.
    """
    moment = plans[asking.point.index].moment if asking.is_ahead else asking.moment
    uncounted = [
        index
        for index in history.sent_at.keys() & plans.keys()
        if plans[index].is_cancelled or plans[index].moment > max(moment, asking.now)
    ]
    return bool(uncounted) and not _cap_reached(asking, rules, history.without(uncounted))


def _cap_reached(asking: Asking, rules: Rules, history: History) -> str | None:
    for name, value, counted in rules.caps:
        if name == "only_after":
            before = range(asking.point.index - 1, 0, -1)  # by index, and not by time
            led = rules.schedule.only(str(value)).scheduled(before, history.start_date)
            if not history.actions.get(next(led, 0)):
                return name
        elif CAPS[name].forbids(value, counted, history, asking.point, asking.moment):
            return name
    return None
