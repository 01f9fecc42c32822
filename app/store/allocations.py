"""How each participant came to their arm, at enrolment and in each stage. Rows are only added."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from pydantic_core import to_json
from sqlalchemy import Connection, select, text, update

from app.postgres.binary import as_text
from app.postgres.records import all_as, columns_of
from app.store.tables import allocations, participants
from app.trial.assignment.arms import Basis
from app.trial.records import seals

_PER_WRITE = 5_000
_ADD = text(
    "INSERT INTO allocations SELECT * FROM json_populate_recordset(NULL::allocations, :rows)"
)
_STUDIES_WITH_STAGES = text("""
SELECT id FROM studies s JOIN protocols p ON (p.study_id, p.version) = (s.id, 1)
WHERE status <> 'closed' AND format > 3 AND CAST(document AS jsonb) -> 'stages' <> '{}'
""")


@dataclass(frozen=True, kw_only=True)
class Allocation:
    """One row of `allocations`, whose comments explain the fields."""

    study_id: str
    participant_id: str
    basis: Basis
    period: int
    allocated_at: datetime
    log_position: int
    arm: str | None = None
    stratum: str | None = None
    block: int | None = None
    place: int | None = None
    # The defaults of the rest are the values at enrolment.
    number: int = 0
    stage: str | None = None
    cause: str | None = None
    day: int | None = None
    last_sequence: int = 0
    plan_count: int = 0
    seal: bytes | None = None

    def sealed(self, study_seed: str, *context: object) -> "Allocation":
        """Return a copy with its seal, which also covers the context."""
        return replace(self, seal=seals.seal(study_seed, self, seals.ALLOCATION, *context))


def in_enrolment_seal(arm: str | None, first: Allocation | None) -> tuple[object, ...]:
    """Return what an enrolment's seal covers of the participant's arm and its allocation."""
    if first is None:
        return (arm,) if arm else ()
    if first.seal is None:  # as release 0.3.0 sealed it
        return arm, first.stratum, first.block, first.place
    return arm, first.seal


def add(db: Connection, sealed: Sequence[Allocation]) -> None:
    """Store these sealed allocations."""
    for first in range(0, len(sealed), _PER_WRITE):
        rows = [
            vars(row) | {"seal": row.seal and as_text(row.seal)}
            for row in sealed[first : first + _PER_WRITE]
        ]
        db.execute(_ADD, {"rows": to_json(rows).decode()})


def add_stage(db: Connection, study_seed: str, new: Allocation) -> dict[str, str | None]:
    """Number, seal and store a locked participant's stage, and return all their stages' arms."""
    columns = participants.c
    is_participant = (columns.study_id == new.study_id) & (columns.id == new.participant_id)
    counters = select(*columns["stages", "stages_seal", "last_sequence", "plan_count"])
    earlier, tally, last_sequence, plan_count = db.execute(counters.where(is_participant)).one()
    stages: dict[str, str | None] = (earlier or {}) | {str(new.stage): new.arm}
    row = replace(new, number=len(stages), last_sequence=last_sequence, plan_count=plan_count or 0)
    add(db, [row.sealed(study_seed, tally)])
    tally = seals.stages_tally(study_seed, new.participant_id, stages)
    db.execute(update(participants).where(is_participant).values(stages=stages, stages_seal=tally))
    return stages


def of_participant(db: Connection, study_id: str, participant_id: str) -> list[Allocation]:
    """Return the participant's allocations, in the order in which they were made."""
    query = select(*columns_of(Allocation, allocations)).order_by(allocations.c.number)
    query = query.filter_by(study_id=study_id, participant_id=participant_id)
    return all_as(Allocation, db.execute(query))


def last_seat(db: Connection, stratum: str) -> tuple[int, int] | None:
    """Return the block and place of the stratum's last allocation, or None if it has none."""
    columns = allocations.c
    query = select(columns.block, columns.place).where(columns.stratum == stratum)
    row = db.execute(query.order_by(columns.block.desc(), columns.place.desc()).limit(1)).first()
    return (row.block, row.place) if row else None


def studies_with_stages(db: Connection) -> list[str]:
    """Return the ids of the studies that have stages, and are not closed."""
    return list(db.scalars(_STUDIES_WITH_STAGES))
