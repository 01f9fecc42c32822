"""The plans of points that were decided ahead. Rows are only ever added."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from pydantic_core import to_json
from sqlalchemy import Connection, select, text, update

from app.postgres.binary import as_text
from app.store.decisions.records import TimedRecord
from app.store.participants import ParticipantKey
from app.store.tables import participants
from app.trial.participants.plans import NewPlan, Plan, PlannedPoint, Stage
from app.trial.records import seals
from app.trial.schedule.calendar import offset_of, with_offset

_OF_PARTICIPANT = "(study_id, participant_id) = (:study_id, :participant_id)"
_ADD = text("INSERT INTO plans SELECT * FROM json_populate_recordset(NULL::plans, :rows)")
# Each point in the range that was decided ahead: its draw, and its latest plan.
_PLANNED = text(f"""
SELECT DISTINCT ON (index) index, action, available, protocol_version, stages, p.utc_offset,
       moment, p.at, p.unavailable_reason, cause, stage, p.requested_available, withheld, told_at
FROM plans p JOIN decisions USING (study_id, participant_id, index)
WHERE {_OF_PARTICIPANT} AND index BETWEEN :first AND :last ORDER BY index, number DESC
""")
_ASKED_MESSAGES = text(f"""
SELECT index, coalesce(at, decided_at) FROM decisions
WHERE {_OF_PARTICIPANT} AND index >= :first AND action = 1 AND origin <> 'ahead'
""")
_CANCELLED_BY = text(f"""
SELECT DISTINCT index FROM plans WHERE {_OF_PARTICIPANT} AND index >= :first AND caused_by = :index
ORDER BY index
""")
# A condition that a participant's coming points do not yet heed the latest change to the study.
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
    """One row of `plans`: what was to become of a point decided ahead, from `changed_at` on."""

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
    seal: bytes | None = None  # set by `add`

    @property
    def plan(self) -> Plan:
        """The plan alone, with its notification time on the participant's clock."""
        stored = {name: getattr(self, name) for name in Plan._fields}
        return Plan(**stored)._replace(at=self.local_at)


def add(
    db: Connection,
    study_seed: str,
    key: ParticipantKey,
    new: Sequence[NewPlan],
    log_position: int,
    has_coming_points: bool,
) -> None:
    """Number, seal and store the participant's new plans, and update their sealed count.

    If they have coming points, this also notes that those heed the log up to `log_position`.
    """
    study_id, participant_id = key
    columns = participants.c
    is_participant = (columns.study_id == study_id) & (columns.id == participant_id)
    counters = select(*columns["plan_count", "plans_reviewed", "plans_seal", "last_sequence"])
    count, reviewed, tally, last_sequence = db.execute(counters.where(is_participant)).one()
    rows = []
    for number, new_plan in enumerate(new, start=(count or 0) + 1):
        record = _stored_plan(key, new_plan, number, last_sequence, log_position)
        rows.append(vars(record) | {"seal": as_text(seals.seal(study_seed, record, seals.PLAN))})
    if rows:
        db.execute(_ADD, {"rows": to_json(rows).decode()})

    new_count = (count or 0) + len(rows)
    now_reviewed = log_position if has_coming_points else None
    # A broken tally stays broken, or the next plan would hide the removal of an earlier one.
    if count is None or tally == seals.plans_tally(study_seed, participant_id, count, reviewed):
        tally = seals.plans_tally(study_seed, participant_id, new_count, now_reviewed)
    values = {"plan_count": new_count, "plans_reviewed": now_reviewed, "plans_seal": tally}
    db.execute(update(participants).where(is_participant).values(values))


def in_force(
    db: Connection, key: ParticipantKey, first: int, last: int = _LAST_INDEX
) -> dict[int, PlannedPoint]:
    """Return the points from `first` to `last` that were decided ahead, with their latest plans."""
    points = {}
    rows = db.execute(_PLANNED, key._asdict() | {"first": first, "last": last})
    for index, action, available, version, stages, offset, moment, at, *rest in rows:
        plan = Plan(moment, with_offset(at, offset), *rest)
        points[index] = PlannedPoint(action, available, version, plan, stages or ())
    return points


def asked_messages(db: Connection, key: ParticipantKey, first: int) -> dict[int, datetime]:
    """Return the time of each message from point `first` on that was not decided ahead."""
    rows = db.execute(_ASKED_MESSAGES, key._asdict() | {"first": first})
    return {row[0]: row[1] for row in rows}


def cancelled_by(db: Connection, key: ParticipantKey, index: int, first: int) -> list[int]:
    """Return the points from `first` on that the message at `index` cancelled."""
    return list(db.scalars(_CANCELLED_BY, key._asdict() | {"index": index, "first": first}))


def participants_behind(db: Connection, study_id: str) -> list[str]:
    """Return the ids of those whose coming points do not yet heed the study's latest change."""
    return list(db.scalars(_PARTICIPANTS_BEHIND, {"study": study_id}))


def studies_behind(db: Connection) -> list[str]:
    """Return the ids of the studies in which someone's plans do not yet heed the latest change."""
    return list(db.scalars(_STUDIES_BEHIND))


def _stored_plan(
    key: ParticipantKey, new: NewPlan, number: int, last_sequence: int, log_position: int
) -> StoredPlan:
    """Return the row, still unsealed, that stores a new plan under this number."""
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
