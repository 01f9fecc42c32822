"""Close a question, and store the reward that its answer or its silence gives."""

from dataclasses import replace
from datetime import timedelta

from sqlalchemy import Connection

from app.service.decisions.rewards import add_first_reward
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.runtime import Runtime
from app.store.decisions import traces
from app.store.dispatch import outbox, readings
from app.store.dispatch.outbox import QueuedText
from app.store.dispatch.readings import StoredReading
from app.trial.dispatch.meanings import Meaning
from app.trial.errors import Refusal

# A service that closes a question later than this was down, and may have missed its answer.
_LATEST_CLOSING = timedelta(minutes=10)


def close_question(
    runtime: Runtime, db: Connection, participant: LockedParticipant, question: QueuedText
) -> None:
    """Close an unanswered question. If it is known to have gone, it gets `unanswered`.

    This may outdate the participant's history.
    """
    closed = replace(question, closed_at=min(participant.now, question.expires_at))
    if question.status == "waiting":
        detail = question.detail or "it closed before it could be sent"
        closed = replace(closed, status="expired", detail=detail, due_at=None)
    outbox.save(db, closed)
    asked = participant.history.keys_at(question.index).question
    has_gone = question.status in ("sent", "delivered")
    was_listening = participant.now - question.expires_at <= _LATEST_CLOSING
    if not (asked and asked.unanswered is not None and has_gone and was_listening):
        return
    if not traces.rewards_of(db, participant.key, question.index):
        give_reward(runtime, db, participant, question.index, "unanswered", asked.unanswered)


def give_reward(
    runtime: Runtime,
    db: Connection,
    participant: LockedParticipant,
    index: int,
    meaning: Meaning,
    reward: float,
) -> StoredReading | None:
    """Store a point's first reward with the reading that gave it, and return that reading.

    Return None if the reward is refused, as it is in a closed study or after a withdrawal.
    """
    # One instant for both records, and for the check that the question was open.
    participant = lock(runtime, db, participant.key, index)._replace(now=participant.now)
    reading = StoredReading(
        *participant.key,
        meaning,
        participant.now,
        participant.row.log_position,
        index,
        reward + 0.0,  # never -0.0, which the database would not give back
        next(participant.sequence),
    )
    try:
        add_first_reward(db, participant, index, reward)
    except Refusal:
        return None
    return replace(reading, number=readings.add(db, participant.study.seed, reading))
