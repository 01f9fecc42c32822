"""Each study's channel. It is in no audit view, since it holds a secret."""

from dataclasses import dataclass, field
from typing import Literal

from psycopg2.errors import UniqueViolation
from sqlalchemy import Connection, delete, select, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.exc import IntegrityError

from app.postgres.records import columns_of, first_as
from app.store.tables import channels

ChannelKind = Literal["webhook", "twilio"]


@dataclass(frozen=True)
class StoredChannel:
    """A webhook with its secret, or a number that sends SMS."""

    study_id: str
    kind: ChannelKind
    url: str | None = field(repr=False)
    secret: str | None = field(repr=False)
    sender: str | None
    test_report: str | None = None


def of(db: Connection, study_id: str) -> StoredChannel | None:
    """Return the study's channel, or None if it has none."""
    query = select(*columns_of(StoredChannel, channels)).filter_by(study_id=study_id)
    return first_as(StoredChannel, db.execute(query))


def put(db: Connection, channel: StoredChannel, reserve_sender: bool) -> bool:
    """Replace a study's channel. Return False if another study has reserved its number."""
    row = vars(channel) | {"reserves_sender": reserve_sender, "test_id": None}
    statement = insert(channels).values(row)
    try:
        with db.begin_nested():
            db.execute(statement.on_conflict_do_update(index_elements=["study_id"], set_=row))
    except IntegrityError as error:
        if isinstance(error.orig, UniqueViolation):
            return False
        raise
    return True


def remove(db: Connection, study_id: str) -> bool:
    """Delete the study's channel, and return whether it had one."""
    return db.execute(delete(channels).filter_by(study_id=study_id)).rowcount == 1


def study_sending_from(db: Connection, sender: str) -> str | None:
    """Return the id of the live study that has reserved this number, if one has."""
    query = select(channels.c.study_id).filter_by(sender=sender, reserves_sender=True)
    study_id: str | None = db.scalar(query)
    return study_id


def begin_test(db: Connection, study_id: str, test_id: str) -> None:
    """Forget what was said of the channel's last test, and await word of this one."""
    statement = update(channels).filter_by(study_id=study_id)
    db.execute(statement.values(test_id=test_id, test_report=None))


def report_test(db: Connection, study_id: str, test_id: str, report: str, is_final: bool) -> None:
    """Keep what the provider says of the awaited test. Nothing replaces its final word."""
    statement = update(channels).filter_by(study_id=study_id, test_id=test_id)
    db.execute(statement.values(test_report=report, test_id=None if is_final else test_id))
