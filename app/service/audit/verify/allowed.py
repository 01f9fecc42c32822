"""Check that a record was allowed, by the statuses, calendar and limits then in force."""

from datetime import timedelta
from zoneinfo import ZoneInfoNotFoundError

from app.service.audit.verify import first_release
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.governance import Governance
from app.service.audit.verify.timelines import Timeline
from app.store.decisions.records import StoredDecision, StoredOutcome, StoredReport, StoredReward
from app.trial.assignment.availability import Asking, why_unavailable
from app.trial.assignment.rules import Rules
from app.trial.errors import Refusal
from app.trial.participants.changes import ParticipantSettings, StudySettings
from app.trial.participants.history import History
from app.trial.schedule.clocks import check_clock
from app.trial.schedule.points import Point

Record = StoredReport | StoredDecision | StoredReward | StoredOutcome

# A country can move its clocks before the time zone data knows, and an audit has the newer data.
_CLOCK_SHIFTS = [timedelta(hours=hours) for hours in (0, -1, 1)]


def asking_of(row: StoredDecision, point: Point) -> Asking:
    is_ahead, points_left = row.assumed_report is not None, None
    if isinstance(row.budget, dict) and row.budget.get("source") == "request":
        points_left = row.budget.get("points_left")
    return Asking(
        point, row.decided_at, row.requested_available, row.local_at, is_ahead, points_left
    )


def check_allowed(
    row: Record,
    governance: Governance,
    settings: Timeline[ParticipantSettings] | None,
    rules: Rules,
    history: History,
    last_reported: int,
    findings: Findings,
) -> None:
    """`history` and `last_reported`, which is of its component, are from just before the record."""
    place, position = Place(row.participant_id, row.index), row.log_position
    if position > governance.stored.log_length:
        findings.add(place, "staff log", f"it lacks entry {position}")
    if settings and not first_release.wrote(row):
        in_force = governance.timeline.at(position), settings.at(position)
        objections = (
            _objection(row, rules, *in_force, history, last_reported, shift)
            for shift in _CLOCK_SHIFTS
        )
        if (first := next(objections)) and all(objections):
            findings.add(place, *first)


def _objection(
    row: Record,
    rules: Rules,
    study: StudySettings,
    settings: ParticipantSettings,
    history: History,
    last_reported: int,
    shift: timedelta,
) -> tuple[str, str] | None:
    """A field, and what is wrong with it."""
    point = rules.schedule.point(row.index)
    try:
        study.check_open()
        follows_a_decision = history.previous(row.index) in history.actions
        if isinstance(row, StoredReward | StoredOutcome):
            if not (row.revision and row.corrected_by):
                settings.check_takes_data(is_late=True)
        elif isinstance(row, StoredDecision):
            settings.check_not_withdrawn()
        else:
            settings.check_takes_data(follows_a_decision or row.index < last_reported)
            now, at = row.received_at + shift, row.local_at
            check_clock(at, now, may_be_late=True)
            calendar = settings.calendar(rules.schedule, at)
            calendar.check_report(point, max(now, at or now), follows_a_decision)
        if not isinstance(row, StoredDecision):
            return None
        asking = asking_of(row, point)
        if shift and not asking.at:  # which brings its own offset
            asking = asking._replace(now=asking.now + shift)
        reason = why_unavailable(asking, rules, study, settings, history)
    except Refusal as refusal:
        return refusal.code, f"it should have been refused: {refusal.detail}"
    except (ValueError, OverflowError, OSError, ZoneInfoNotFoundError):
        return "calendar", "its dates or time zone are malformed"
    if reason == row.unavailable_reason:
        return None
    return "unavailable_reason", f"stored {row.unavailable_reason!r}, recomputed {reason!r}"
