"""Participants. A participant's row is also the lock that orders their records."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Literal, NamedTuple

from sqlalchemy import Connection, bindparam, case, func, select, text, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.exc import DataError

from app.postgres.paging import Page, PageRequest, fetch_page
from app.postgres.records import first_as, one_as
from app.store.tables import participants


class ParticipantKey(NamedTuple):
    study_id: str
    participant_id: str


Status = Literal["active", "paused", "withdrawn"]


@dataclass(frozen=True)
class Participant:
    study_id: str
    id: str
    start_date: date
    timezone: str
    status: Status
    status_since: datetime | None
    consent_start_date: date | None
    consent_end_date: date | None
    notification_times: dict[str, str] | None
    enrolled_at: datetime


_ONE = select(participants).where(
    participants.c.study_id == bindparam("study_id"),
    participants.c.id == bindparam("participant_id"),
)
_ADD_MANY = text("""
INSERT INTO participants (study_id, enrolled_at, id, start_date, timezone)
SELECT :study, :now, * FROM unnest(:ids, :days, :zones) ON CONFLICT DO NOTHING
""")
_CALENDARS = text("""
SELECT id, start_date, timezone FROM participants
WHERE study_id = :study AND id IN (SELECT unnest(CAST(:ids AS text[])))
""")


def add(db: Connection, **columns: object) -> Participant | None:
    """None if the id is taken."""
    statement = insert(participants).values(columns).on_conflict_do_nothing()
    return first_as(Participant, db.execute(statement.returning(participants)))


def find(db: Connection, key: ParticipantKey) -> Participant | None:
    return first_as(Participant, db.execute(_ONE, key._asdict()))


def count(db: Connection, study_id: str) -> int:
    return db.scalar(select(func.count()).where(participants.c.study_id == study_id)) or 0


def page(db: Connection, study_id: str, request: PageRequest) -> Page:
    query = select(participants).where(participants.c.study_id == study_id)
    return fetch_page(db, query, participants.c.id, request)


def set_status(db: Connection, key: ParticipantKey, status: Status, now: datetime) -> Participant:
    changed = participants.c.status != status
    since = case((changed, now), else_=participants.c.status_since)
    statement = update(participants).where(
        participants.c.study_id == key.study_id, participants.c.id == key.participant_id
    )
    statement = statement.values(status=status, status_since=since)
    return one_as(Participant, db.execute(statement.returning(participants)))


def add_many(
    db: Connection, study_id: str, entries: Sequence[tuple[str, date, str]], now: datetime
) -> int:
    """Of (id, start date, time zone). Returns how many were new."""
    ids, days, zones = map(list, zip(*entries, strict=True))
    given = {"study": study_id, "now": now, "ids": ids, "days": days, "zones": zones}
    return db.execute(_ADD_MANY, given).rowcount


def calendars(db: Connection, study_id: str, ids: list[str]) -> dict[str, tuple[date, str]]:
    """The start date and time zone of those who are enrolled."""
    return {
        row[0]: (row[1], row[2]) for row in db.execute(_CALENDARS, {"study": study_id, "ids": ids})
    }


def knows_time_zone(db: Connection, name: str) -> bool:
    """The server has its own list, and one unknown name would fail the views for a whole study."""
    try:
        with db.begin_nested():
            db.execute(select(func.timezone(name, func.now())))
    except DataError:
        return False
    return True
