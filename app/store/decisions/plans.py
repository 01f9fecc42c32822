"""The plans of points that were decided ahead. Rows are only ever added."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from pydantic_core import to_json
from sqlalchemy import Connection, select, text, update

from app.postgres.binary import as_text
from app.store.decisions.records import TimedRecord
from app.store.participants import ParticipantKey
from app.store.tables import participants
from app.trial.participants.plans import Plan, PlannedPoint, Stage
from app.trial.records import seals
from app.trial.schedule.calendar import offset_of, with_offset

_THEIRS = "(study_id, participant_id) = (:study_id, :participant_id)"
_ADD = text("INSERT INTO plans SELECT * FROM json_populate_recordset(NULL::plans, :rows)")
_PLANNED = text(f"""
SELECT DISTINCT ON (index) index, action, available, protocol_version, p.utc_offset, moment, p.at,
       p.unavailable_reason, cause, stage, p.requested_available, withheld, told_at
FROM plans p JOIN decisions USING (study_id, participant_id, index)
WHERE {_THEIRS} AND index BETWEEN :first AND :last ORDER BY index, number DESC
""")
_ASKED_MESSAGES = text(f"""
SELECT index, coalesce(at, decided_at) FROM decisions
WHERE {_THEIRS} AND index >= :first AND action = 1 AND origin <> 'ahead'
""")
_CANCELLED_BY = text(f"""
SELECT DISTINCT index FROM plans WHERE {_THEIRS} AND index >= :first AND caused_by = :index
ORDER BY index
""")
_BEHIND = """plans_reviewed IS NOT NULL AND plans_reviewed < (
    SELECT max(number) FROM staff_actions
    WHERE study_id = {study} AND subject IS NULL AND after IS NOT NULL
)"""
_PARTICIPANTS_BEHIND = text(
    f"SELECT id FROM participants WHERE study_id = :study AND {_BEHIND.format(study=':study')}"
)
_STUDIES_BEHIND = text(f"""
SELECT id FROM studies s WHERE EXISTS (
    SELECT FROM participants WHERE study_id = s.id AND {_BEHIND.format(study="s.id")} OFFSET 0
)""")
_LAST_INDEX = 2**31 - 1


@dataclass(frozen=True, kw_only=True)
class StoredPlan(TimedRecord):
    moment: datetime
    unavailable_reason: str | None
    cause: str | None
    stage: Stage
    requested_available: bool | None
    withheld: bool
    told_at: datetime | None
    caused_by: int | None
    changed_at: datetime
    last_sequence: int
    log_position: int
    number: int
    seal: bytes | None = None  # `add` makes it

    @property
    def plan(self) -> Plan:
        stored = {name: getattr(self, name) for name in Plan._fields}
        return Plan(**stored)._replace(at=self.local_at)


class NewPlan(NamedTuple):
    point_index: int
    plan: Plan
    changed_at: datetime
    last_sequence: int | None = None  # by default, that of the latest stored record
    caused_by: int | None = None


def add(
    db: Connection,
    study_seed: str,
    key: ParticipantKey,
    new: Sequence[NewPlan],
    log_position: int,
    has_coming_points: bool,
) -> None:
    """It also notes that the participant's coming points heed the log up to that position."""
    (study_id, who), columns = key, participants.c
    theirs = (columns.study_id == study_id) & (columns.id == who)
    counted = select(*columns["plan_count", "plans_reviewed", "plans_seal", "last_sequence"])
    count, reviewed, tally, last_sequence = db.execute(counted.where(theirs)).one()
    rows = []
    for number, change in enumerate(new, start=(count or 0) + 1):
        record = _stored(key, change, number, last_sequence, log_position)
        rows.append(vars(record) | {"seal": as_text(seals.seal(study_seed, record, seals.PLAN))})
    if rows:
        db.execute(_ADD, {"rows": to_json(rows).decode()})
    # A broken tally stays broken, or the next plan would hide the removal of an earlier one.
    was_intact = count is None or tally == seals.plans_tally(study_seed, who, count, reviewed)
    count, reviewed = (count or 0) + len(rows), log_position if has_coming_points else None
    if was_intact:
        tally = seals.plans_tally(study_seed, who, count, reviewed)
    values = {"plan_count": count, "plans_reviewed": reviewed, "plans_seal": tally}
    db.execute(update(participants).where(theirs).values(values))


def in_force(
    db: Connection, key: ParticipantKey, first: int, last: int = _LAST_INDEX
) -> dict[int, PlannedPoint]:
    """The points decided ahead between those two, by index."""
    found = {}
    rows = db.execute(_PLANNED, key._asdict() | {"first": first, "last": last})
    for index, action, available, version, offset, moment, at, *rest in rows:
        plan = Plan(moment, with_offset(at, offset), *rest)
        found[index] = PlannedPoint(action, available, version, plan)
    return found


def asked_messages(db: Connection, key: ParticipantKey, first: int) -> dict[int, datetime]:
    """The times of the messages from that point on that were not decided ahead."""
    rows = db.execute(_ASKED_MESSAGES, key._asdict() | {"first": first})
    return {row[0]: row[1] for row in rows}


def cancelled_by(db: Connection, key: ParticipantKey, index: int, first: int) -> list[int]:
    """The points from `first` on that the message at `index` cancelled."""
    return list(db.scalars(_CANCELLED_BY, key._asdict() | {"index": index, "first": first}))


def participants_behind(db: Connection, study_id: str) -> list[str]:
    """Those whose coming points do not yet heed the latest change to the study."""
    return list(db.scalars(_PARTICIPANTS_BEHIND, {"study": study_id}))


def studies_behind(db: Connection) -> list[str]:
    return list(db.scalars(_STUDIES_BEHIND))


def _stored(
    key: ParticipantKey, new: NewPlan, number: int, last_sequence: int, log_position: int
) -> StoredPlan:
    return StoredPlan(
        *key,
        new.point_index,
        **new.plan._asdict(),
        utc_offset=offset_of(new.plan.at),
        caused_by=new.caused_by,
        changed_at=new.changed_at,
        last_sequence=new.last_sequence or last_sequence,
        number=number,
        log_position=log_position,
    )
