"""Check that a record was allowed, by the statuses, calendar and limits then in force."""

from datetime import timedelta, timezone

from app.service.audit.verify import earlier_rules, first_release
from app.service.audit.verify.circumstances import Circumstances
from app.service.audit.verify.findings import CALENDAR_ERRORS, MALFORMED_CALENDAR, Findings, Place
from app.store.decisions.records import StoredDecision, StoredOutcome, StoredReport, StoredReward
from app.trial.assignment.availability import DecisionRequest, unavailable_reason_for
from app.trial.assignment.rules import Rules
from app.trial.errors import Refusal
from app.trial.participants.history import History
from app.trial.participants.stops import SettingsInForce
from app.trial.schedule.calendar import offset_of
from app.trial.schedule.clocks import check_clock
from app.trial.schedule.points import Point

Record = StoredReport | StoredDecision | StoredReward | StoredOutcome

# A country can move its clocks before the time zone data knows, and an audit has the newer data.
_CLOCK_SHIFTS = [timedelta(hours=hours) for hours in (0, -1, 1)]


def asking_of(row: StoredDecision, point: Point) -> DecisionRequest:
    """Rebuild, from a stored decision, the request that it answered."""
    points_left = None
    if isinstance(row.budget, dict) and row.budget.get("source") == "request":
        points_left = row.budget.get("points_left")
    return DecisionRequest(
        point, row.decided_at, row.requested_available, row.local_at, row.origin, points_left
    )


def check_allowed(
    row: Record,
    circumstances: Circumstances,
    rules: Rules,
    history: History,
    last_reported: int,
    findings: Findings,
) -> None:
    """Report a record that the service should have refused, or whose availability is wrong.

    `history` and `last_reported`, which is of its component, are from just before the record. A
    record passes if it is right with the clocks an hour either way.
    """
    if first_release.wrote(row):
        return
    in_force = circumstances.in_force(row.log_position)
    objections = (
        _objection(row, rules, in_force, history, last_reported, shift) for shift in _CLOCK_SHIFTS
    )
    first = next(objections)
    if first and all(objections):
        findings.add(Place(row.participant_id, row.index), *first)


def _objection(
    row: Record,
    rules: Rules,
    in_force: SettingsInForce,
    history: History,
    last_reported: int,
    shift: timedelta,
) -> tuple[str, str] | None:
    """Return a field and what is wrong with it, or None if the record was allowed.

    The participant's time zone is taken to be `shift` further east.
    """
    point = rules.schedule.point(row.index)
    settings = in_force.participant
    try:
        in_force.study.check_open()
        if isinstance(row, StoredDecision):
            settings.check_not_withdrawn()
            return _objection_to_decision(row, rules, in_force, history, last_reported, shift)
        if isinstance(row, StoredReport):
            follows_a_decision = history.previous(row.index) in history.actions
            settings.check_takes_data(follows_a_decision or row.index < last_reported)
            now = row.received_at + shift
            at = row.local_at
            check_clock(at, now, may_be_late=True)
            calendar = settings.calendar(rules.schedule, at)
            calendar.check_report(point, max(now, at or now), follows_a_decision)
        elif not (row.revision and row.corrected_by):
            settings.check_takes_data(is_late=True)
    except Refusal as refusal:
        return refusal.code, f"it should have been refused: {refusal.detail}"
    except CALENDAR_ERRORS:
        return MALFORMED_CALENDAR
    return None


def _objection_to_decision(
    row: StoredDecision,
    rules: Rules,
    in_force: SettingsInForce,
    history: History,
    last_reported: int,
    shift: timedelta,
) -> tuple[str, str] | None:
    """Return a field and its fault if the decision's availability or order is wrong, or None."""
    point = rules.schedule.point(row.index)
    asking = _shifted(asking_of(row, point), shift)
    rule = (
        earlier_rules.why_unavailable if earlier_rules.release_of(row) else unavailable_reason_for
    )
    reason = rule(asking, rules, in_force, history)
    if reason is None and row.unavailable_reason == "unknown_state":
        reason = "unknown_state"  # the replay checks that, once it has the state
    if reason != row.unavailable_reason:
        return "unavailable_reason", f"stored {row.unavailable_reason!r}, recomputed {reason!r}"
    may_be_late = point.component in rules.schedule.triggered or reason in ("lost", "stale")
    if row.index < last_reported and not may_be_late:
        return "out_of_order", f"it was decided after point {last_reported} had been reported"
    return None


def _shifted(asking: DecisionRequest, shift: timedelta) -> DecisionRequest:
    """Return the request as if the zone on record were so much further east.

    The phone's clock reads the same.
    """
    if not shift:
        return asking
    offset = timedelta(seconds=offset_of(asking.at) or 0)
    at = asking.at and asking.at.replace(tzinfo=timezone(offset - shift))
    return asking._replace(now=asking.now + shift, at=at)
