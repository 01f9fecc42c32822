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
_ABOUT_A_PARTICIPANT = (
    "enrol", "pause", "resume", "withdraw", "replace_token", "ask_for_stage", "amend_contact",
    *CORRECTIONS,
)  # fmt: skip
# New tokens for a roster are one entry with this action and subject. Its details list the people.
_NEW_TOKENS = {"action": "replace_tokens", "subject": "a whole roster"}


class Actor(NamedTuple):
    """The person or program that takes an action, as the staff log names them."""

    name: str
    key_id: int | None = None  # None on the command line
    is_participant: bool = False
    is_blinded: bool = False


class NewEntry(NamedTuple):
    """An entry that is yet to be logged."""

    actor: Actor
    action: str
    subject: str | None = None
    reason: str | None = None
    change: Change | None = None
    details: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Entry:
    """One numbered and sealed entry in a study's staff log."""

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
    """Add an entry to the study's log, or an unnumbered one if `study_id` is None.

    This takes `studies.lock_log`, so call it late in a transaction.
    """
    if study_id is not None:
        log_all(db, study_id, [NewEntry(actor, action, subject, reason, change, details)])
        return
    author = {"actor": actor.name, "key_id": actor.key_id}
    db.execute(
        insert(staff_actions).values(**author, action=action, subject=subject, reason=reason)
    )


def log_all(db: Connection, study_id: str, new_entries: Sequence[NewEntry]) -> None:
    """Number, seal and add these entries to the study's log, which applies their changes.

    Every change to the study waits meanwhile, so add no more than some hundreds at once.
    """
    if not new_entries:
        return
    for new in new_entries:
        if new.change:
            local_days.add_for_change(db, study_id, new.subject, new.change.after)
    study = studies.lock_log(db, study_id)
    numbers = range(study.log_length + 1, study.log_length + len(new_entries) + 1)
    tallies = [
        study.log_seal,
        *(seals.tally(study.seed, study_id, None, length) for length in numbers),
    ]
    lengthen = update(tables.studies).filter_by(id=study_id)
    lengthen = lengthen.values(log_length=numbers[-1], log_seal=tallies[-1])
    now = db.execute(lengthen.returning(func.clock_timestamp())).scalar_one()
    rows = []
    # Each entry's seal covers the tally from before it was added.
    for number, new, tally in zip(numbers, new_entries, tallies, strict=False):
        entry = Entry(
            study_id=study_id,
            number=number,
            actor=new.actor.name,
            key_id=new.actor.key_id,
            action=new.action,
            subject=new.subject,
            reason=new.reason,
            recorded_at=now,
            details=new.details,
        )
        if new.change:
            entry = replace(entry, **new.change._asdict())
        rows.append(vars(entry) | {"seal": seals.seal(study.seed, entry, seals.LOG_ENTRY, tally)})
    db.execute(insert(staff_actions), rows)


def log_new_tokens(
    db: Connection, actor: Actor, study_id: str, participant_ids: list[str], reason: str | None
) -> None:
    """Log that these participants got new tokens. One entry holds the log only briefly."""
    details = {"participants": participant_ids}
    log(db, actor, _NEW_TOKENS["action"], study_id, _NEW_TOKENS["subject"], reason, details=details)


def page(db: Connection, study_id: str, request: PageRequest) -> RowPage:
    """Return one page of the study's staff log, oldest first."""
    query = select(staff_actions).filter_by(study_id=study_id)
    return fetch_page(db, query, staff_actions.c.id, request)


def page_of_changes(db: Connection, study: str, request: PageRequest, who: str | None) -> RowPage:
    """Return one page of the study's changes, oldest first: all, or one participant's."""
    query = _ENTRIES.order_by(None).filter_by(study_id=study).where(_IS_CHANGE)
    query = query if who is None else query.filter_by(subject=who)
    return fetch_page(db, query, staff_actions.c.number, request)


def entries(db: Connection, study_id: str, *conditions: ColumnElement[bool]) -> Iterator[Entry]:
    """Yield the study's entries that meet these conditions, in order and in bounded memory."""
    query = _ENTRIES.filter_by(study_id=study_id).where(*conditions).limit(_PER_READ)
    last_number = 0
    while batch := all_as(Entry, db.execute(query.where(staff_actions.c.number > last_number))):
        yield from batch
        last_number = batch[-1].number


def latest(db: Connection, /, study_id: str, skip: int, limit: int, **equal: str) -> list[Entry]:
    """Return a page of the study's entries, newest first, filtered by the columns in `equal`."""
    query = _ENTRIES.filter_by(study_id=study_id, **equal).order_by(None)
    query = query.order_by(staff_actions.c.number.desc()).offset(skip).limit(limit)
    return all_as(Entry, db.execute(query))


def all_about(db: Connection, study_id: str, participant_id: str) -> list[Entry]:
    """Return the entries about this participant, newest first.

    The action is checked too, since another subject, such as a job's number, can equal their id.
    """
    own = _ENTRIES.filter_by(study_id=study_id, subject=participant_id)
    own = own.where(staff_actions.c.action.in_(_ABOUT_A_PARTICIPANT) | _IS_CHANGE)
    shared = _ENTRIES.filter_by(study_id=study_id, **_NEW_TOKENS)
    shared = shared.where(staff_actions.c.details.contains({"participants": [participant_id]}))
    found = [*all_as(Entry, db.execute(own)), *all_as(Entry, db.execute(shared))]
    return sorted(found, key=lambda entry: entry.number, reverse=True)


def entries_named(db: Connection, study_id: str, action: str) -> list[Entry]:
    """Return all of the study's entries with this action, in order."""
    return list(entries(db, study_id, staff_actions.c.action == action))


def changes_and_corrections(db: Connection, study_id: str) -> Iterator[Entry]:
    """Yield the study's changes, and its corrections of rewards and outcomes, in order."""
    return entries(db, study_id, _IS_CHANGE | staff_actions.c.action.in_(CORRECTIONS))


def changes_to(
    db: Connection, study_id: str, participant_ids: Sequence[str] | None, after: int | None = None
) -> list[Entry]:
    """Return the changes to these participants or, with None, to the study itself, in order.

    With `after`, only the entries with a higher number are returned.
    """
    subject = staff_actions.c.subject
    has_subject = subject.is_(None) if participant_ids is None else subject.in_(participant_ids)
    query = _ENTRIES.filter_by(study_id=study_id).where(_IS_CHANGE, has_subject)
    query = query.where(staff_actions.c.number > after) if after else query
    return all_as(Entry, db.execute(query))


def last_of(db: Connection, study_id: str, subject: str | None, *actions: str) -> str | None:
    """Return which of these actions was last taken on the subject, or None if none was."""
    query = select(staff_actions.c.action).filter_by(study_id=study_id, subject=subject)
    query = query.where(staff_actions.c.action.in_(actions))
    action: str | None = db.scalar(query.order_by(staff_actions.c.number.desc()).limit(1))
    return action


def last_id(db: Connection) -> int:
    """Return the id of the latest entry in any study's log, or 0 if there is none."""
    return db.scalar(select(func.max(staff_actions.c.id))) or 0


def has_entry_after(db: Connection, entry_id: int, key_id: int | None) -> bool:
    """Whether this key has made an entry, in any study's log, after the one with this id."""
    later = select(staff_actions.c.id).filter_by(key_id=key_id).where(staff_actions.c.id > entry_id)
    return db.scalar(later.limit(1)) is not None


def unnumbered(db: Connection, study_id: str) -> int:
    """Count the study's entries that have no valid number, and that `entries` passes over.

    The service writes none.
    """
    query = select(func.count()).where(staff_actions.c.study_id == study_id)
    return db.scalar(query.where(func.coalesce(staff_actions.c.number, 0) < 1)) or 0
