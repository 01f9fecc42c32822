"""The rules of availability that releases up to 0.3.0 had, which their decisions are held to.

They knew no plans: every message that was drawn counted for the caps, even a cancelled one.
"""

from collections.abc import Mapping
from datetime import time

from app.store.decisions.records import StoredDecision
from app.trial.assignment.availability import DecisionRequest, check_decidable
from app.trial.assignment.caps import CAPS
from app.trial.assignment.rules import Rules
from app.trial.participants.history import History
from app.trial.participants.plans import Plan
from app.trial.participants.stops import SettingsInForce
from app.trial.schedule.clocks import is_stale

_RELEASES = ("0.1.0", "0.2.0", "0.3.0")


def release_of(row: StoredDecision) -> str | None:
    """Return the earlier release that made this decision; None if today's rules made it."""
    return row.software_version if row.software_version in _RELEASES else None


def why_unavailable(
    asking: DecisionRequest, rules: Rules, in_force: SettingsInForce, history: History
) -> str | None:
    """Return the reason that those releases recorded, or None where they randomised the point."""
    study = in_force.study
    participant = in_force.participant
    point = asking.point
    calendar = asking.calendar(rules, participant)
    since = study.lost_from
    until = study.lost_until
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
    asking: DecisionRequest, rules: Rules, history: History, plans: Mapping[int, Plan]
) -> bool:
    """Return whether only cancelled messages, or ones still to come, kept the point from its draw.

    `plans` are those that the upgrade wrote for the points decided ahead.
    """
    moment = plans[asking.point.index].moment if asking.is_ahead else asking.moment
    uncounted = [
        index
        for index in history.sent_at.keys() & plans.keys()
        if plans[index].is_cancelled or plans[index].moment > max(moment, asking.now)
    ]
    return bool(uncounted) and not _cap_reached(asking, rules, history.without(uncounted))


def _cap_reached(asking: DecisionRequest, rules: Rules, history: History) -> str | None:
    """Return the name of the first limit that forbade a message in those releases, or None."""
    for name, value, counted in rules.caps:
        if name == "only_after":
            before = range(asking.point.index - 1, 0, -1)  # by index, and not by time
            leader_points = rules.schedule.only(str(value)).scheduled(before, history.start_date)
            if not history.actions.get(next(leader_points, 0)):
                return name
        elif CAPS[name].forbids(value, counted, history, asking.point, asking.moment):
            return name
    return None
