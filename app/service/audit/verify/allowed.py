"""Check that a record was allowed, by the statuses, calendar and limits then in force."""

from datetime import timedelta
from zoneinfo import ZoneInfoNotFoundError

from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.governance import Governance
from app.service.audit.verify.timelines import Timeline
from app.store.decisions.records import StoredDecision, StoredReport, StoredReward
from app.trial.calendar import point_numbered
from app.trial.changes import ParticipantSettings, StudySettings, why_unavailable
from app.trial.errors import Refusal
from app.trial.history import History

Record = StoredReport | StoredDecision | StoredReward

# A country can move its clocks before the time zone data knows, and an audit has the newer data.
_CLOCK_SHIFTS = [timedelta(hours=hours) for hours in (0, -1, 1)]


def check_allowed(
    row: Record,
    governance: Governance,
    settings: Timeline[ParticipantSettings] | None,
    history: History,
    findings: Findings,
) -> None:
    """`history` is the participant's just before the record."""
    place, position = Place(row.participant_id, row.index), row.log_position
    if position > governance.stored.log_length:
        findings.add(place, "staff log", f"it lacks entry {position}")
    if position and settings:
        in_force = governance.timeline.at(position), settings.at(position)
        objections = (_objection(row, *in_force, history, shift) for shift in _CLOCK_SHIFTS)
        if (first := next(objections)) and all(objections):
            findings.add(place, *first)
    elif isinstance(row, StoredDecision) and not position and not row.available:
        # Release 0.1.0 did not record where among the decisions a pause came.
        reason = "paused" if row.requested_available else "requested"
        findings.compare(place, vars(row), {"unavailable_reason": reason})


def _objection(
    row: Record,
    study: StudySettings,
    settings: ParticipantSettings,
    history: History,
    shift: timedelta,
) -> tuple[str, str] | None:
    """A field, and what is wrong with it."""
    point = point_numbered(history.protocol, row.index)
    calendar = settings.calendar(history.protocol)
    try:
        study.check_open()
        if not (isinstance(row, StoredReward) and row.revision):
            settings.check_not_withdrawn()
        if isinstance(row, StoredReport):
            calendar.check_report(point, row.received_at + shift, row.index - 1 in history.actions)
        if not isinstance(row, StoredDecision):
            return None
        now, limit = row.decided_at + shift, history.limit_reached(point)
        calendar.check_decision(point, now, lost := study.has_lost(calendar, point))
        reason = why_unavailable(lost, row.requested_available, study, settings, now, limit)
    except Refusal as refusal:
        return refusal.code, f"it should have been refused: {refusal.detail}"
    except (ValueError, OverflowError, OSError, ZoneInfoNotFoundError):
        return "calendar", "its dates or time zone are malformed"
    if reason == row.unavailable_reason:
        return None
    return "unavailable_reason", f"stored {row.unavailable_reason!r}, recomputed {reason!r}"
