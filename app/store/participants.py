"""Participants. A participant's row is also the lock that orders their records."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import NamedTuple

from pydantic_core import to_json
from sqlalchemy import Connection, bindparam, func, select, text

from app.postgres.binary import as_text
from app.postgres.paging import PageRequest, RowPage, fetch_page
from app.postgres.records import all_as, columns_of, first_as
from app.store import allocations, local_days
from app.store.allocations import Allocation
from app.store.tables import participants
from app.trial.participants.changes import ParticipantSettings
from app.trial.participants.enrolment_notes import normalised_id
from app.trial.protocol.stages import Pathway
from app.trial.records import seals

_PER_WRITE = 5_000
_COUNTER_COLUMNS = ("deliveries", "last_sequence", "reward_count", "reward_mean", "reward_squares")


class ParticipantKey(NamedTuple):
    """The two ids that identify a participant."""

    study_id: str
    participant_id: str


@dataclass(frozen=True, kw_only=True)
class Participant(ParticipantSettings):
    """An enrolled participant, with their current settings."""

    study_id: str
    id: str
    enrolled_at: datetime
    log_position: int
    arm: str | None = None
    # Their arm in each stage so far, or None where they did not qualify. None without stages.
    stages: dict[str, str | None] | None = None

    @property
    def pathway(self) -> Pathway:
        """Their first arm, and the arms that they have been drawn into since."""
        return Pathway.of(self.arm, self.stages)


@dataclass(frozen=True, kw_only=True)
class SealedParticipant(Participant):
    """A participant with the seals and running counts of their row, which an audit checks."""

    seal: bytes  # covers the enrolment, before any change
    upgrade_seal: bytes | None
    deliveries: int
    deliveries_seal: bytes
    last_sequence: int
    reward_count: int
    reward_mean: float
    reward_squares: float
    other_reward_sums: dict[str, list[float]] | None
    plan_count: int | None
    plans_reviewed: int | None
    plans_seal: bytes | None
    stages_seal: bytes | None


_ALL = select(*columns_of(Participant, participants))
_ONE = _ALL.where(
    participants.c.study_id == bindparam("study_id"),
    participants.c.id == bindparam("participant_id"),
)
_ADD = text("""
INSERT INTO participants SELECT * FROM json_populate_recordset(NULL::participants, :rows)
ON CONFLICT DO NOTHING
""")
_AMONG = _ALL.where(
    participants.c.study_id == bindparam("study_id"),
    text("id IN (SELECT unnest(CAST(:ids AS text[])))"),
)
_OWN_TIMES = text("""
SELECT min(id), CAST(notification_times AS jsonb) FROM participants
WHERE study_id = :study AND status <> 'withdrawn'
    AND jsonb_typeof(CAST(notification_times AS jsonb)) = 'object'
GROUP BY 2 ORDER BY 1
""")
_LOOKALIKES = text("""
SELECT plain_id, min(id) FROM participants
WHERE study_id = :study AND plain_id IN (SELECT unnest(CAST(:plain AS text[]))) GROUP BY 1
""")


def own_times(db: Connection, study_id: str) -> list[tuple[str, dict[str, str]]]:
    """Return each distinct `notification_times` of those who have not withdrawn, after one's id."""
    return [(first_id, times) for first_id, times in db.execute(_OWN_TIMES, {"study": study_id})]


def add(
    db: Connection, study_seed: str, new: Sequence[Participant], arms: Sequence[Allocation] = ()
) -> int:
    """Enrol these participants with their sealed allocations, and return how many were added.

    If that is not all, an id is taken, and the caller must roll back.
    """
    arms_by_id = {allocation.participant_id: allocation for allocation in arms}
    for study_id in {participant.study_id for participant in new}:
        local_days.add_for(db, study_id, new)
    added = 0
    for first in range(0, len(new), _PER_WRITE):
        rows = [
            _enrolment_row(study_seed, participant, arms_by_id.get(participant.id))
            for participant in new[first : first + _PER_WRITE]
        ]
        added += db.execute(_ADD, {"rows": to_json(rows).decode()}).rowcount
    if added == len(new):
        allocations.add(db, arms)
    return added


def find(db: Connection, key: ParticipantKey) -> Participant | None:
    """Return the participant, or None if they are not enrolled."""
    return first_as(Participant, db.execute(_ONE, key._asdict()))


def count(db: Connection, study_id: str) -> int:
    """Return how many participants the study has ever enrolled."""
    return db.scalar(select(func.count()).where(participants.c.study_id == study_id)) or 0


def page(db: Connection, study_id: str, request: PageRequest) -> RowPage:
    """Return one page of the study's participants, in the order of their ids."""
    return fetch_page(db, _ALL.filter_by(study_id=study_id), participants.c.id, request)


def among(db: Connection, study_id: str, ids: list[str]) -> dict[str, Participant]:
    """Return the enrolled participants among these ids, by id."""
    enrolled = all_as(Participant, db.execute(_AMONG, {"study_id": study_id, "ids": ids}))
    return {participant.id: participant for participant in enrolled}


def lock_unerased(db: Connection, study_id: str, ids: list[str]) -> list[str]:
    """Lock those of these participants who are not erased, and return their ids."""
    query = _AMONG.with_only_columns(participants.c.id).where(~participants.c.erased)
    query = query.order_by(participants.c.id).with_for_update(key_share=True)
    return list(db.scalars(query, {"study_id": study_id, "ids": ids}))


def awaiting_stage(
    db: Connection, study_id: str, stage: str, started_by: date
) -> list[Participant]:
    """Return those who started by this date, and for whom the stage is not yet settled."""
    columns = participants.c
    query = _ALL.filter_by(study_id=study_id, erased=False).where(columns.start_date <= started_by)
    return all_as(Participant, db.execute(query.where(~columns.stages.has_key(stage))))


def by_plain_id(db: Connection, study_id: str, plain_ids: list[str]) -> dict[str, str]:
    """Map each of these plain ids that is in use to the id of one participant who has it.

    A plain id ignores case, outer spaces and leading zeros.
    """
    rows = db.execute(_LOOKALIKES, {"study": study_id, "plain": plain_ids})
    return {row[0]: row[1] for row in rows}


def _enrolment_row(
    study_seed: str, new: Participant, allocation: Allocation | None
) -> dict[str, object]:
    """Return a new participant's row, with its seals and with its counters at zero."""
    of_arm = allocations.in_enrolment_seal(new.arm, allocation)
    stages_seal = None
    if new.stages is not None:
        stages_seal = as_text(seals.stages_tally(study_seed, new.id, new.stages))
    return vars(new) | {
        "plain_id": normalised_id(new.id),
        "seal": as_text(seals.seal(study_seed, new, seals.ENROLMENT, *of_arm)),
        "stages_seal": stages_seal,
        **dict.fromkeys(_COUNTER_COLUMNS, 0),
        "deliveries_seal": as_text(seals.tally(study_seed, new.study_id, new.id, 0)),
    }
