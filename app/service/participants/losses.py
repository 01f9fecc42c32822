"""Read from the staff log which of a participant's points were lost with the database."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time
from itertools import product

from sqlalchemy import Connection

from app.service.participants.locked import Locked
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Entry
from app.store.decisions import surroundings
from app.trial.participants.losses import Loss
from app.trial.schedule.calendar import Calendar


def recall_losses(db: Connection, participant: Locked) -> None:
    """Add the losses to their history, and the messages that those may have held."""
    (study_id, who), history = participant.key, participant.history
    study_changes = staff_actions.changes_to(db, study_id, None)
    their_changes = staff_actions.changes_to(db, study_id, [who])
    history.losses = losses_in(study_changes, their_changes, participant.calendar)
    for loss in history.losses if participant.study.reach.messages else ():
        first = loss.indices.start
        recorded = surroundings.recorded_before(db, participant.key, first, loss.log_number)
        history.lost_at.update(loss.messages(*recorded))


def losses_in(
    study_changes: Sequence[Entry], their_changes: Sequence[Entry], calendar: Calendar
) -> list[Loss]:
    """`calendar` is the participant's after all these changes."""
    losses = []
    for restore in study_changes:
        if not (restore.changed_at and restore.after and "lost_until" in restore.after):
            continue
        since, until = (
            datetime.fromisoformat(restore.after[name]) for name in ("lost_from", "lost_until")
        )
        later = [
            entry for entry in (*study_changes, *their_changes) if entry.number > restore.number
        ]
        calendars = _calendars_through(later, calendar)
        losses.append(Loss(restore.number, since, restore.changed_at, until, calendars))
    return losses


def _calendars_through(changes: Sequence[Entry], calendar: Calendar) -> list[Calendar]:
    """With each zone and each start of the day that these changes replaced.

    All have the longest `late_hours` since, so that no amendment makes a lost point a missed one.
    """
    late_hours = calendar.schedule.late_hours
    zones, day_starts = [calendar.timezone], [calendar.schedule.day_starts_at]
    for change in changes:
        if change.subject and change.before and "timezone" in change.before:
            zones.append(change.before["timezone"])
        if change.action == "amend_protocol" and "day_starts_at" in (keys := change.details or {}):
            day_starts.append(time.fromisoformat(keys["day_starts_at"]["before"]))
        if change.action == "amend_protocol" and "late_hours" in (keys := change.details or {}):
            late_hours = max(late_hours, keys["late_hours"]["before"])
    schedules = [
        replace(calendar.schedule, day_starts_at=start, late_hours=late_hours)
        for start in dict.fromkeys(day_starts)
    ]
    return [
        replace(calendar, timezone=zone, schedule=schedule)
        for zone, schedule in product(dict.fromkeys(zones), schedules)
    ]
