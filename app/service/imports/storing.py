"""Store the values of an accepted import.

One transaction for them all would keep every participant locked, and an emergency stop waiting. So
an import is accepted by queueing all its values in one transaction, which locks nobody. They are
then stored a batch at a time. Whatever a crash leaves in the queue, any worker stores.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import Connection

from app.postgres.locks import Busy, locked_transaction
from app.service.decisions.outcomes import new_outcome
from app.service.decisions.rewards import correction_entry, new_reward
from app.service.imports.revising import STORED, Reviser
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.runtime import Runtime
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, NewEntry
from app.store.decisions import imports, records
from app.store.decisions.imports import Batch
from app.store.participants import ParticipantKey
from app.trial.errors import Unavailable

VALUES_IN_A_BATCH = 100  # for so many, a participant's decisions and a stop may have to wait
_BATCHES_PER_READ = 1_000


@contextmanager
def holding_imports(runtime: Runtime, study_id: str, wait: bool = True) -> Iterator[None]:
    """Keep all others from importing into the study during the block."""
    with runtime.jobs.connect() as db, locked_transaction(db, f"outcomes {study_id}", wait):
        yield


def studies_with_unfinished_imports(runtime: Runtime) -> list[str]:
    """Return the ids of the studies in which accepted values wait to be stored."""
    return runtime.read(imports.studies_with_any)


def finish_if_abandoned(runtime: Runtime, study_id: str) -> None:
    """Store the study's values that wait, unless someone is at it."""
    with suppress(Busy), holding_imports(runtime, study_id, wait=False):
        store_waiting(runtime, study_id)


def finish_imports(runtime: Runtime, study_id: str) -> None:
    """Return once all the values that were accepted for the study are stored."""
    if runtime.read(imports.waiting, study_id, 1):
        with holding_imports(runtime, study_id):
            store_waiting(runtime, study_id)


def check_no_import_waits(db: Connection, study_id: str) -> None:
    """Refuse the request if accepted values wait. The caller holds the study's log."""
    if imports.waiting(db, study_id, 1):
        raise Unavailable("too_early", "outcomes are being imported; try again")


def store_waiting(runtime: Runtime, study_id: str) -> None:
    """Store the study's values that wait, each batch in a short transaction of its own."""
    with runtime.jobs.connect() as db:
        while batches := imports.waiting(db, study_id, _BATCHES_PER_READ):
            for batch_id, participant_id in batches:
                key = ParticipantKey(study_id, participant_id)
                participant = lock(runtime, db, key, every_reward=True)
                if batch := imports.take(db, batch_id):
                    _store(db, participant, batch)
                db.commit()


def _store(db: Connection, participant: LockedParticipant, batch: Batch) -> None:
    """Store a batch, but for what a withdrawal or a retraction has ruled out since it came."""
    settings = participant.settings
    if settings.status == "withdrawn" and not settings.accept_late_data:
        return
    key = participant.key
    seed = participant.study.seed
    history = participant.history
    actor = Actor(batch.actor, batch.key_id)
    sums = dict(zip(batch.indices, batch.sums, strict=True))
    reviser = Reviser(db, key, batch.outcome)
    outcomes = []
    entries = []
    for point in imports.points_of(db, key, batch.outcome, min(sums), max(sums)):
        index = point.point_index
        if index not in sums or reviser.judge(point, sums[index]) not in STORED:
            continue
        revision = len(point.revisions)
        author = (actor.name, batch.reason) if revision else (None, None)
        if batch.outcome:
            outcomes.append(
                new_outcome(participant, index, batch.outcome, sums[index], revision, *author)
            )
        else:
            history.actions[index] = point.action  # the lock has read only the nearest ones
            reward = new_reward(participant, index, sums[index], revision, *author)
            records.add(db, seed, key, history, reward=reward)
        if revision:
            action, details = correction_entry(index, revision, batch.outcome)
            details |= imports.IMPORTED
            entries.append(NewEntry(actor, action, key.participant_id, batch.reason, None, details))
    if outcomes:
        records.add(db, seed, key, history, further=outcomes)
    if entries:
        staff_actions.log_all(db, key.study_id, entries)
