"""The messages and questions to send. A row holds no wording and no contact details."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection, bindparam, func, insert, select, text, update

from app.postgres.records import all_as, columns_of, first_as
from app.store.decisions.records import PointRecord
from app.store.participants import ParticipantKey
from app.store.tables import outbox
from app.store.tables.dispatch import UNFINISHED_IN_OUTBOX

TextType = Literal["message", "question"]
SendingStatus = Literal[
    "waiting", "sending", "sent", "delivered", "unknown", "failed", "stopped", "expired"
]


@dataclass(frozen=True)
class QueuedText(PointRecord):
    """A point's message or question, and how far it has got."""

    type: TextType
    id: str
    send_at: datetime
    expires_at: datetime
    status: SendingStatus
    due_at: datetime | None
    attempts: int = 0
    may_have_gone: bool = False
    channel: str | None = None
    provider_id: str | None = None
    detail: str | None = None
    sent_at: datetime | None = None
    failed_at: datetime | None = None
    closed_at: datetime | None = None

    @property
    def key(self) -> ParticipantKey:
        """The participant whom it is for."""
        return ParticipantKey(self.study_id, self.participant_id)

    @property
    def awaits_closing(self) -> bool:
        """Whether it is a question that has not been closed."""
        return self.type == "question" and self.closed_at is None


_ALL = select(*columns_of(QueuedText, outbox))
_IN_ORDER = _ALL.order_by(*outbox.c["send_at", "type", "index"])  # a message before a question
_OF_STUDY = outbox.c.study_id == bindparam("study_id")
_OF_PARTICIPANT = _OF_STUDY & (outbox.c.participant_id == bindparam("participant_id"))
_UNFINISHED = _IN_ORDER.where(text(f"({UNFINISHED_IN_OUTBOX})"))
_UNFINISHED_OF_ONE = _UNFINISHED.where(_OF_PARTICIPANT)
_BY_ID = _ALL.where(outbox.c.id == bindparam("id"))
_ADD = insert(outbox)
_SAVE = update(outbox).where(outbox.c.id == bindparam("saved_id"))
_CHANGEABLE = (
    "status", "due_at", "attempts", "may_have_gone", "channel", "provider_id", "detail", "sent_at",
    "failed_at", "closed_at",
)  # fmt: skip
_DUE = text("""
SELECT participant_id FROM outbox WHERE study_id = :study AND due_at <= :now
ORDER BY due_at, random() LIMIT :most
""")
_ANOTHER_FAILS = text("""
SELECT EXISTS (
    SELECT FROM outbox
    WHERE study_id = :study AND due_at IS NOT NULL AND failed_at IS NOT NULL AND id <> :id
)""")


def add(db: Connection, texts: Sequence[QueuedText]) -> None:
    """Queue these texts, in the transaction of their decision."""
    if texts:
        db.execute(_ADD, [vars(queued) for queued in texts])


def save(db: Connection, queued: QueuedText) -> None:
    """Store how far the text has now got."""
    db.execute(
        _SAVE, {name: getattr(queued, name) for name in _CHANGEABLE} | {"saved_id": queued.id}
    )


def find(db: Connection, outbox_id: str) -> QueuedText | None:
    """Return the text with this id, of any study, or None."""
    return first_as(QueuedText, db.execute(_BY_ID, {"id": outbox_id}))


def unfinished_of(db: Connection, key: ParticipantKey) -> list[QueuedText]:
    """Return the participant's texts that are yet to be sent or closed, in their order."""
    return all_as(QueuedText, db.execute(_UNFINISHED_OF_ONE, key._asdict()))


def unfinished_in(db: Connection, study_id: str) -> list[QueuedText]:
    """Return all the study's texts that are yet to be sent or closed."""
    return all_as(QueuedText, db.execute(_UNFINISHED.where(_OF_STUDY), {"study_id": study_id}))


def of_point(db: Connection, key: ParticipantKey, index: int) -> list[QueuedText]:
    """Return a point's message and question, as far as it has them."""
    query = _IN_ORDER.where(_OF_PARTICIPANT, outbox.c["index"] == index)
    return all_as(QueuedText, db.execute(query, key._asdict()))


def latest_of(db: Connection, key: ParticipantKey, most: int) -> list[QueuedText]:
    """Return the participant's last so many texts, the latest first."""
    query = _ALL.where(_OF_PARTICIPANT).order_by(outbox.c.send_at.desc(), outbox.c.type.desc())
    return all_as(QueuedText, db.execute(query.limit(most), key._asdict()))


def last_question(db: Connection, key: ParticipantKey) -> QueuedText | None:
    """Return the latest question that may have reached the participant, closed or not."""
    query = _ALL.where(_OF_PARTICIPANT, outbox.c.type == "question", outbox.c.may_have_gone)
    query = query.order_by(outbox.c.send_at.desc(), outbox.c["index"].desc()).limit(1)
    return first_as(QueuedText, db.execute(query, key._asdict()))


def due(db: Connection, study_id: str, now: datetime, most: int) -> Sequence[str]:
    """Return the ids of some participants who have a text due, the longest overdue first."""
    return db.scalars(_DUE, {"study": study_id, "now": now, "most": most}).all()


def abandon_attempts(db: Connection, study_id: str, now: datetime) -> None:
    """Wait no longer for the results of the study's attempts, since none is under way."""
    statement = update(outbox).filter_by(study_id=study_id, status="sending")
    db.execute(statement.where(outbox.c.due_at > now).values(due_at=now))


def another_fails(db: Connection, queued: QueuedText) -> bool:
    """Return whether another of the study's texts is waiting after a failed attempt."""
    return bool(db.scalar(_ANOTHER_FAILS, {"study": queued.study_id, "id": queued.id}))


def last_failure_and_success(db: Connection, study_id: str) -> Sequence[datetime | None]:
    """Return when the study's channel last failed, and when it last took a text."""
    has_gone = outbox.c.status.in_(["sent", "delivered"])
    query = select(func.max(outbox.c.failed_at), func.max(outbox.c.sent_at).filter(has_gone))
    return db.execute(query.filter_by(study_id=study_id)).one()
