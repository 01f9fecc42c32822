"""What the console keeps for one sign-in: the answers to its forms, and forms still to be sent."""

from typing import NamedTuple

from sqlalchemy import Connection, delete, select, update
from sqlalchemy.dialects.postgresql import insert

from app.postgres.records import first_as
from app.store.tables import submissions


class SubmissionKey(NamedTuple):
    """What names a submission."""

    session_sha256: bytes
    digest: bytes


class Submission(NamedTuple):
    """A form that has been sent. Its `content` is None while it is being answered."""

    content: bytes | None
    log_length: int | None


def add(db: Connection, key: SubmissionKey) -> bool:
    """Store a submission without content and return True, unless it is there already."""
    new = insert(submissions).values(**key._asdict()).on_conflict_do_nothing()
    return db.execute(new.returning(submissions.c.digest)).first() is not None


def find(db: Connection, key: SubmissionKey) -> Submission | None:
    """Return the submission, or None if there is none."""
    query = select(submissions.c.content, submissions.c.log_length).filter_by(**key._asdict())
    return first_as(Submission, db.execute(query))


def complete(db: Connection, key: SubmissionKey, answered: Submission) -> None:
    """Store the submission's answer."""
    db.execute(update(submissions).filter_by(**key._asdict()).values(**answered._asdict()))


def remove(db: Connection, key: SubmissionKey, log_length: int | None) -> None:
    """Delete the submission, if it is still the one with this `log_length`."""
    db.execute(delete(submissions).filter_by(**key._asdict(), log_length=log_length))
