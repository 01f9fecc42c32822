"""Read from the staff log which of a participant's points were lost with the database."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time
from itertools import product

from sqlalchemy import Connection

from app.service.participants.locked import LockedParticipant
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Entry
from app.store.decisions import further_history
from app.trial.participants.losses import Loss
from app.trial.schedule.calendar import Calendar


def recall_losses(db: Connection, participant: LockedParticipant) -> None:
    """Add the losses to the participant's history, with the messages that they may have held."""
    study_id, participant_id = participant.key
    history = participant.history
    study_changes = staff_actions.changes_to(db, study_id, None)
    participant_changes = staff_actions.changes_to(db, study_id, [participant_id])
    history.losses = losses_in(study_changes, participant_changes, participant.calendar)
    if not participant.study.reach.messages:  # no limit counts messages
        return
    for loss in history.losses:
        decided, reported = further_history.recorded_before(
            db, participant.key, loss.indices.start, loss.log_number
        )
        history.lost_at.update(loss.messages(decided, reported))


def losses_in(
    study_changes: Sequence[Entry], participant_changes: Sequence[Entry], calendar: Calendar
) -> list[Loss]:
    """Return a `Loss` for each restore after a loss among the study's changes.

    `calendar` is the participant's after all these changes.
    """
    losses = []
    for restore in study_changes:
        if not (restore.changed_at and restore.after and "lost_until" in restore.after):
            continue
        since = datetime.fromisoformat(restore.after["lost_from"])
        until = datetime.fromisoformat(restore.after["lost_until"])
        later = [
            entry
            for entry in (*study_changes, *participant_changes)
            if entry.number > restore.number
        ]
        calendars = _calendars_through(later, calendar)
        losses.append(Loss(restore.number, since, restore.changed_at, until, calendars))
    return losses


def _calendars_through(changes: Sequence[Entry], calendar: Calendar) -> list[Calendar]:
    """Return the calendar in each time zone and with each day start that held during the changes.

    All have the longest `late_hours` since, so that no amendment makes a lost point a missed one.
    """
    late_hours = calendar.schedule.late_hours
    zones = [calendar.timezone]
    day_starts = [calendar.schedule.day_starts_at]
    for change in changes:
        if change.subject and change.before and "timezone" in change.before:
            zones.append(change.before["timezone"])
        if change.action == "amend_protocol":
            amended = change.details or {}
            if "day_starts_at" in amended:
                day_starts.append(time.fromisoformat(amended["day_starts_at"]["before"]))
            if "late_hours" in amended:
                late_hours = max(late_hours, amended["late_hours"]["before"])
    schedules = [
        replace(calendar.schedule, day_starts_at=start, late_hours=late_hours)
        for start in dict.fromkeys(day_starts)
    ]
    return [
        replace(calendar, timezone=zone, schedule=schedule)
        for zone, schedule in product(dict.fromkeys(zones), schedules)
    ]
