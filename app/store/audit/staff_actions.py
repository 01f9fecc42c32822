"""The staff log: who did what, when and why. Each study's entries are numbered and sealed.

An entry with `after` is a change. Adding it is what makes the change: a trigger applies it to the
participant named as its subject, or else to the study.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, func, insert, select, update

from app.postgres.paging import PageRequest, RowPage, fetch_page
from app.postgres.records import all_as, columns_of
from app.store import local_days, studies, tables
from app.store.tables import staff_actions
from app.trial.participants.changes import Change
from app.trial.records import seals

_PER_READ = 5_000
CORRECTIONS = ("correct_reward", "correct_outcome")
_ABOUT_A_PARTICIPANT = ("enrol", "pause", "resume", "withdraw", "replace_token", *CORRECTIONS)


class Actor(NamedTuple):
    name: str
    key_id: int | None = None  # None on the command line
    is_participant: bool = False
    is_blinded: bool = False


class Deed(NamedTuple):
    """An entry that is yet to be logged."""

    actor: Actor
    action: str
    subject: str | None = None
    reason: str | None = None
    change: Change | None = None
    details: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Entry:
    study_id: str
    number: int
    actor: str
    key_id: int | None
    action: str
    subject: str | None
    reason: str | None
    recorded_at: datetime
    details: Mapping[str, Any] | None
    changed_at: datetime | None = None
    before: Mapping[str, Any] | None = None
    after: Mapping[str, Any] | None = None
    seal: bytes | None = None


_ENTRIES = select(*columns_of(Entry, staff_actions)).order_by(staff_actions.c.number)
_IS_CHANGE = staff_actions.c.after.is_not(None)


def log(
    db: Connection,
    actor: Actor,
    action: str,
    study_id: str | None,
    subject: str | None = None,
    reason: str | None = None,
    change: Change | None = None,
    details: Mapping[str, Any] | None = None,
) -> None:
    """It takes `studies.lock_log`, so call it late in a transaction."""
    if study_id is not None:
        log_all(db, study_id, [Deed(actor, action, subject, reason, change, details)])
        return
    who = {"actor": actor.name, "key_id": actor.key_id}
    db.execute(insert(staff_actions).values(**who, action=action, subject=subject, reason=reason))


def log_all(db: Connection, study_id: str, deeds: Sequence[Deed]) -> None:
    """Every change to the study waits meanwhile, so add no more than some hundreds at once."""
    for deed in deeds:
        if deed.change:
            local_days.add_for_change(db, study_id, deed.subject, deed.change.after)
    study = studies.lock_log(db, study_id)
    numbers = range(study.log_length + 1, study.log_length + len(deeds) + 1)
    tallies = [study.log_seal, *(seals.tally(study.seed, study_id, None, n) for n in numbers)]
    counted = update(tables.studies).filter_by(id=study_id)
    counted = counted.values(log_length=numbers[-1], log_seal=tallies[-1])
    now = db.execute(counted.returning(func.clock_timestamp())).scalar_one()
    rows = []
    for number, deed, tally in zip(numbers, deeds, tallies, strict=False):
        actor, action, subject, reason, change, details = deed
        entry = Entry(
            study_id, number, actor.name, actor.key_id, action, subject, reason, now, details
        )
        entry = replace(entry, **change._asdict()) if change else entry
        rows.append(vars(entry) | {"seal": seals.seal(study.seed, entry, seals.LOG_ENTRY, tally)})
    db.execute(insert(staff_actions), rows)


def page(db: Connection, study_id: str, request: PageRequest) -> RowPage:
    query = select(staff_actions).filter_by(study_id=study_id)
    return fetch_page(db, query, staff_actions.c.id, request)


def page_of_changes(db: Connection, study: str, request: PageRequest, who: str | None) -> RowPage:
    query = _ENTRIES.order_by(None).filter_by(study_id=study).where(_IS_CHANGE)
    query = query if who is None else query.filter_by(subject=who)
    return fetch_page(db, query, staff_actions.c.number, request)


def entries(db: Connection, study_id: str, *wanted: ColumnElement[bool]) -> Iterator[Entry]:
    """In order, and in bounded memory."""
    query, done = _ENTRIES.filter_by(study_id=study_id).where(*wanted).limit(_PER_READ), 0
    while found := all_as(Entry, db.execute(query.where(staff_actions.c.number > done))):
        yield from found
        done = found[-1].number


def latest(db: Connection, /, study_id: str, skip: int, limit: int, **equal: str) -> list[Entry]:
    query = _ENTRIES.filter_by(study_id=study_id, **equal).order_by(None)
    query = query.order_by(staff_actions.c.number.desc()).offset(skip).limit(limit)
    return all_as(Entry, db.execute(query))


def latest_about(db: Connection, study_id: str, participant_id: str, limit: int) -> list[Entry]:
    """Other entries can have the same text as their subject, such as a job's number."""
    query = _ENTRIES.filter_by(study_id=study_id, subject=participant_id).order_by(None)
    query = query.where(staff_actions.c.action.in_(_ABOUT_A_PARTICIPANT) | _IS_CHANGE)
    return all_as(Entry, db.execute(query.order_by(staff_actions.c.number.desc()).limit(limit)))


def entries_named(db: Connection, study_id: str, action: str) -> list[Entry]:
    return list(entries(db, study_id, staff_actions.c.action == action))


def changes_and_corrections(db: Connection, study_id: str) -> Iterator[Entry]:
    return entries(db, study_id, _IS_CHANGE | staff_actions.c.action.in_(CORRECTIONS))


def changes_to(
    db: Connection, study_id: str, participant_ids: Sequence[str] | None, after: int | None = None
) -> list[Entry]:
    """To these participants or, with None, to the study itself. `after` is an entry's number."""
    subject = staff_actions.c.subject
    theirs = subject.is_(None) if participant_ids is None else subject.in_(participant_ids)
    query = _ENTRIES.filter_by(study_id=study_id).where(_IS_CHANGE, theirs)
    query = query.where(staff_actions.c.number > after) if after else query
    return all_as(Entry, db.execute(query))


def last_of(db: Connection, study_id: str, subject: str | None, *actions: str) -> str | None:
    """Which of these actions was taken last, if any was."""
    query = select(staff_actions.c.action).filter_by(study_id=study_id, subject=subject)
    query = query.where(staff_actions.c.action.in_(actions))
    action: str | None = db.scalar(query.order_by(staff_actions.c.number.desc()).limit(1))
    return action


def unnumbered(db: Connection, study_id: str) -> int:
    """How many entries `entries` passes over. The service writes none."""
    query = select(func.count()).where(staff_actions.c.study_id == study_id)
    return db.scalar(query.where(func.coalesce(staff_actions.c.number, 0) < 1)) or 0
