"""Check that a record was allowed, by the statuses, calendar and limits then in force."""

from datetime import timedelta
from zoneinfo import ZoneInfoNotFoundError

from app.service.audit.verify import first_release
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.governance import Governance
from app.service.audit.verify.timelines import Timeline
from app.store.decisions.records import StoredDecision, StoredOutcome, StoredReport, StoredReward
from app.trial.assignment.availability import why_unavailable
from app.trial.assignment.rules import Rules
from app.trial.errors import Refusal
from app.trial.participants.changes import ParticipantSettings, StudySettings
from app.trial.participants.history import History

Record = StoredReport | StoredDecision | StoredReward | StoredOutcome

# A country can move its clocks before the time zone data knows, and an audit has the newer data.
_CLOCK_SHIFTS = [timedelta(hours=hours) for hours in (0, -1, 1)]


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
    calendar = settings.calendar(rules.schedule)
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
            calendar.check_report(point, row.received_at + shift, follows_a_decision)
        if not isinstance(row, StoredDecision):
            return None
        now, cap = row.decided_at + shift, rules.cap_reached(history, point)
        calendar.check_decision(point, now, lost := study.has_lost(calendar, point))
        wanted = calendar.is_scheduled(point), row.requested_available
        reason = why_unavailable(lost, *wanted, study, settings, now, cap)
    except Refusal as refusal:
        return refusal.code, f"it should have been refused: {refusal.detail}"
    except (ValueError, OverflowError, OSError, ZoneInfoNotFoundError):
        return "calendar", "its dates or time zone are malformed"
    if reason == row.unavailable_reason:
        return None
    return "unavailable_reason", f"stored {row.unavailable_reason!r}, recomputed {reason!r}"
