"""Replies as they were written.

A text may name someone. Nothing read here may reach a log, a seal, a view, an export, an incident
or an error message.
"""

from dataclasses import dataclass, field
from datetime import datetime

from sqlalchemy import Connection, delete, exists, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.postgres.paging import Page, PageRequest
from app.postgres.records import all_as, columns_of, first_as
from app.store.participants import ParticipantKey
from app.store.tables import replies, studies
from app.trial.dispatch.meanings import FOR_STAFF, Meaning


@dataclass(frozen=True)
class StoredReply:
    """One reply, from a participant or from a number that the study does not know."""

    study_id: str
    participant_id: str | None
    reply_id: str = field(repr=False)
    text: str = field(repr=False)
    meaning: Meaning
    received_at: datetime
    reading: int | None = None
    phone: str | None = field(default=None, repr=False)
    handled_at: datetime | None = None
    handled_by: str | None = None
    id: int = 0  # set only on a record that was read from the database


_ALL = select(*columns_of(StoredReply, replies))
_FOR_STAFF = replies.c.meaning.in_(FOR_STAFF)
_UNHANDLED = replies.c.handled_at.is_(None)
_LATEST_FIRST = _ALL.order_by(replies.c.id.desc())


def add(db: Connection, reply: StoredReply) -> bool:
    """Store a reply. Return False if its sender's id for it is stored already."""
    row = {name: value for name, value in vars(reply).items() if name != "id"}
    return db.execute(insert(replies).values(row).on_conflict_do_nothing()).rowcount == 1


def find(db: Connection, key: ParticipantKey, reply_id: str) -> StoredReply | None:
    """Return the participant's reply with this id of its sender's, or None."""
    return first_as(StoredReply, db.execute(_ALL.filter_by(**key._asdict(), reply_id=reply_id)))


def latest_of(db: Connection, key: ParticipantKey, most: int) -> list[StoredReply]:
    """Return the participant's last so many replies, the latest first."""
    return all_as(StoredReply, db.execute(_LATEST_FIRST.filter_by(**key._asdict()).limit(most)))


def page_for_staff(
    db: Connection, study_id: str, request: PageRequest, handled: bool | None = None
) -> Page[StoredReply]:
    """Return one page of the replies for staff, the latest first: all, or by `handled`."""
    query = _LATEST_FIRST.filter_by(study_id=study_id).where(_FOR_STAFF)
    if handled is not None:
        query = query.where(~_UNHANDLED if handled else _UNHANDLED)
    if request.after is not None:
        query = query.where(replies.c.id < request.after)
    rows = all_as(StoredReply, db.execute(query.limit(request.limit + 1)))
    shown = rows[: request.limit]
    return Page(shown, shown[-1].id if len(rows) > len(shown) else None)


def find_for_staff(db: Connection, study_id: str, number: int) -> StoredReply | None:
    """Return the reply that has this id in the study's inbox, or None."""
    query = _ALL.filter_by(study_id=study_id, id=number).where(_FOR_STAFF)
    return first_as(StoredReply, db.execute(query))


def mark_handled(db: Connection, number: int, staff_name: str) -> StoredReply | None:
    """Mark the reply with this id as handled and return it; or None if it was so already."""
    marking = update(replies).filter_by(id=number).where(_UNHANDLED)
    marking = marking.values(handled_at=func.now(), handled_by=staff_name)
    return first_as(StoredReply, db.execute(marking.returning(*columns_of(StoredReply, replies))))


def any_unhandled(db: Connection, study_id: str, participant_id: str | None) -> bool:
    """Return whether a reply of this participant, or with None of an unknown number, waits."""
    is_theirs = (replies.c.study_id == study_id) & (replies.c.participant_id == participant_id)
    return bool(db.scalar(select(exists().where(is_theirs, _FOR_STAFF, _UNHANDLED))))


def count_unhandled(db: Connection, key: ParticipantKey, phone: str | None) -> int:
    """Count a participant's waiting replies, with those from before their number was known."""
    is_theirs = replies.c.participant_id == key.participant_id
    if phone:
        is_theirs |= replies.c.participant_id.is_(None) & (replies.c.phone == phone)
    query = select(func.count()).where(replies.c.study_id == key.study_id, is_theirs)
    return db.scalar(query.where(_FOR_STAFF, _UNHANDLED)) or 0


def forget_from(db: Connection, study_id: str, phone: str) -> None:
    """Delete the replies that came from this number while the study did not know it."""
    db.execute(delete(replies).filter_by(study_id=study_id, participant_id=None, phone=phone))


def forget_unknown(db: Connection, before: datetime) -> None:
    """Delete the replies from unknown numbers that live studies received before this time."""
    is_live = replies.c.study_id.in_(select(studies.c.id).filter_by(clock="live"))
    is_old = replies.c.participant_id.is_(None) & (replies.c.received_at < before)
    db.execute(delete(replies).where(is_old, is_live))
