"""Look at each participant whose time has come: close a question, or decide a point."""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from operator import attrgetter

from sqlalchemy import Connection

from app.service.dispatch.agenda import Agenda, TimedPoint
from app.service.dispatch.deciding import decide_point
from app.service.dispatch.isolating import isolated
from app.service.dispatch.questions import close_question
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.participants.stages import awaited_days, settle_due_stages
from app.service.runtime import Runtime, Study
from app.store.dispatch import outbox, wakeups
from app.store.dispatch.wakeups import Wakeup
from app.store.participants import ParticipantKey

_PER_READ = 200


def visit_due(runtime: Runtime, study: Study, goes_on: Callable[[], bool]) -> int:
    """Visit everyone who is due, for as long as `goes_on` says, and return how many visits it took.

    Whoever is locked by another transaction is left for that one, or for the next call.
    """
    visits = 0
    while True:
        with runtime.requests.connect() as db:
            now = runtime.study_time(db, study)
            due = wakeups.due(db, study.id, now, _PER_READ)
        visits_before = visits
        for participant_id in due:
            if not goes_on():
                return visits
            key = ParticipantKey(study.id, participant_id)
            visit = partial(_visit, runtime, key, now)
            visits += bool(isolated(runtime, key, visit, _put_off))
        if visits == visits_before:
            return visits


def _visit(runtime: Runtime, key: ParticipantKey, due_by: datetime) -> bool:
    """Do the first thing that is due for a participant, and note when the next one is.

    Return False if another transaction has them, or has just had them.
    """
    with runtime.requests.begin() as db:
        wakeup = wakeups.claim(db, key)
        if wakeup is None or wakeup.due_at is None or wakeup.due_at > due_by:
            return False
        # Their next point may lie on a stage's day that has yet to begin.
        participant = lock(runtime, db, key, wakeup.next_index, with_stages=False)
        participant = settle_due_stages(runtime, db, participant)
        agenda = Agenda(runtime, db, participant, wakeup)
        questions = [queued for queued in outbox.unfinished_of(db, key) if queued.awaits_closing]
        first = min(questions, key=attrgetter("expires_at"), default=None)
        due = agenda.next
        if first and first.expires_at <= participant.now:  # first, since a state may use its reward
            close_question(runtime, db, participant, first)
            questions.remove(first)
        elif due and due.moment <= participant.now:
            participant = _locked_at(runtime, db, participant, wakeup, due)
            was_overdue_by = participant.now - wakeup.due_at
            queued_now = decide_point(runtime, db, participant, due, was_overdue_by)
            questions += (queued for queued in queued_now if queued.awaits_closing)
            agenda.move_past(due.point)
        due = agenda.next
        times = [question.expires_at for question in questions]
        times += [due.moment, *_stage_starts(participant)] if due else []
        # Never earlier than it was, or a point that a change moved would pass for downtime.
        due_at = max(min(times), wakeup.due_at) if times else None
        wakeups.set_next(db, key, due_at, due.point.index if due else 0)
    return True


def _locked_at(
    runtime: Runtime,
    db: Connection,
    participant: LockedParticipant,
    wakeup: Wakeup,
    due: TimedPoint,
) -> LockedParticipant:
    """Return the participant with the history and the stages that this point needs."""
    if due.point.index == wakeup.next_index:
        return settle_due_stages(runtime, db, participant, asked_day=due.point.day)
    return lock(runtime, db, participant.key, due.point.index)


def _stage_starts(participant: LockedParticipant) -> Iterator[datetime]:
    """Yield when each of the participant's coming stages is to be drawn."""
    starts = map(participant.calendar.start_of, awaited_days(participant).values())
    return (start for start in starts if start > participant.now)


def _put_off(db: Connection, key: ParticipantKey, now: datetime, wait: timedelta) -> None:
    """Leave a locked participant alone for a while."""
    wakeups.set_next(db, key, now + wait, 0)
