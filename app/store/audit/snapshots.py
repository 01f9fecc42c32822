"""Reading a whole trial: from one snapshot, a range of participants at a time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from operator import itemgetter
from typing import Any, TypeVar

from sqlalchemy import Connection, Table, func, select, text

from app.postgres.records import all_as, columns_of
from app.store import tables
from app.store.allocations import Allocation
from app.store.attributes import StoredAttributes
from app.store.cancelled import to_come
from app.store.decisions.plans import StoredPlan
from app.store.decisions.records import (
    StoredDecision,
    StoredDelivery,
    StoredOutcome,
    StoredReport,
    StoredReward,
)
from app.store.dispatch.outbox import QueuedText
from app.store.dispatch.readings import StoredReading
from app.store.dispatch.replies import StoredReply
from app.store.id_ranges import IN_RANGE, IdRange
from app.store.learning.posteriors import StoredPosterior
from app.store.learning.reward_uses import RewardUse
from app.store.participants import SealedParticipant
from app.trial.learning.reward_model import RewardModel
from app.trial.schedule.points import Schedule

_Record = TypeVar("_Record")
_TABLES: dict[type, Table] = {
    Allocation: tables.allocations,
    StoredAttributes: tables.attributes,
    StoredReport: tables.reports,
    StoredDecision: tables.decisions,
    StoredPlan: tables.plans,
    StoredReward: tables.rewards,
    StoredOutcome: tables.outcomes,
    StoredDelivery: tables.deliveries,
    QueuedText: tables.outbox,
    StoredReading: tables.readings,
    StoredReply: tables.replies,
    RewardUse: tables.reward_uses,
    StoredPosterior: tables.participant_posteriors,
}
# The export's rows: each point of a range of participants, with its decision if it has one.
_POINTS = text(f"""
SELECT p.participant_id, p.index, p.day, p.time_of_day, p.date, p.status, t.decided_at, t.available,
       t.probability, t.action, t.state, t.dosage, t.reward, t.engineered_reward, t.policy_version,
       t.advantage_mean, t.advantage_variance, t.fallback, t.delivery, t.protocol_version,
       t.unavailable_reason, p.excluded, t.warm_up, t.message, t.message_probability,
       t.reward_sent, t.reward_revision, t.report -> 'state' AS state_sent,
       t.slow_dosage, t.delayed_effect, t.wear_effect, t.outcomes, t.factors, p.component,
       p.at, p.utc_offset, p.decided_ahead, t.budget, t.withheld, t.stages, t.text_id,
       CASE WHEN p.status = 'unconfirmed' THEN {to_come("p")} END AS to_come,
       CASE WHEN p.status = 'cancelled' THEN (
           SELECT cause FROM audit.cancelled_points
           WHERE (study_id, participant_id, index) = (:study, p.participant_id, p.index)
       ) END AS cancelled_by,
       row_number() OVER (PARTITION BY p.participant_id, p.component ORDER BY p.at, p.index)
           AS event_number,
       CASE WHEN p.index > :near_the_end THEN (
           SELECT report -> 'state' FROM audit.reports
           WHERE (study_id, participant_id) = (:study, p.participant_id) AND index > :last_index
           AND component IS NOT DISTINCT FROM p.component ORDER BY index LIMIT 1
       ) END AS state_closing
FROM audit.points p
LEFT JOIN (SELECT * FROM audit.decision_trace WHERE {IN_RANGE}) t USING (participant_id, index)
WHERE p.study_id = :study AND p.participant_id > :after AND p.participant_id <= :last
ORDER BY p.participant_id, p.index
""")
_DAYS = text("""
SELECT participant_id, day, start_date, excluded FROM audit.participants
WHERE study_id = :study AND participant_id > :after AND participant_id <= :last
ORDER BY participant_id
""")
_QUESTIONS = text(f"""
SELECT participant_id, index, CASE
    WHEN meaning = 'answer' THEN 'answered'
    WHEN meaning = 'unanswered' THEN 'unanswered'
    WHEN status = 'delivered' THEN 'sent'
    ELSE status
END
FROM (SELECT * FROM outbox WHERE {IN_RANGE} AND type = 'question') questions
LEFT JOIN (SELECT * FROM readings WHERE {IN_RANGE} AND reward IS NOT NULL) rewarding
    USING (participant_id, index)
""")
_EVER_AHEAD = text("""
SELECT EXISTS (
    SELECT FROM protocols
    WHERE study_id = :study AND CAST(CAST(document AS jsonb) ->> 'ahead_days' AS int) > 0
)""")


@dataclass(frozen=True, slots=True)
class Inclusion:
    """Whether a participant's records count, and whether they still exist."""

    id: str
    excluded: bool
    erased: bool


def ever_decides_ahead(db: Connection, study_id: str) -> bool:
    """Return whether any version of the study's protocol has `ahead_days`."""
    return bool(db.scalar(_EVER_AHEAD, {"study": study_id}))


def points_per_participant(models: Iterable[RewardModel]) -> int:
    """Return how many points a participant counts for in `id_ranges`, if matrices are read too."""
    return max(max(model.protocol.last_index, model.width**2 // 16) for model in models)


def records_in(db: Connection, kind: type[_Record], ids: IdRange, **equal: Any) -> list[_Record]:
    """Return the range's records of type `kind` in key order, filtered by the `equal` columns."""
    table = _TABLES[kind]
    query = select(*columns_of(kind, table)).filter_by(study_id=ids.study_id, **equal)
    query = query.where(table.c.participant_id > ids.after, table.c.participant_id <= ids.last)
    return all_as(kind, db.execute(query.order_by(*table.primary_key)))


def participants_in(db: Connection, ids: IdRange) -> list[SealedParticipant]:
    """Return the range's participants with their seals, in the order of their ids."""
    columns = tables.participants.c
    query = select(*columns_of(SealedParticipant, tables.participants)).order_by(columns.id)
    query = query.where(
        columns.study_id == ids.study_id, columns.id > ids.after, columns.id <= ids.last
    )
    return all_as(SealedParticipant, db.execute(query))


def inclusions(db: Connection, study_id: str) -> list[Inclusion]:
    """Return the id of everyone who was enrolled, with whether they are excluded or erased."""
    query = select(*columns_of(Inclusion, tables.participants)).filter_by(study_id=study_id)
    return all_as(Inclusion, db.execute(query))


def points_in(
    db: Connection, ids: IdRange, schedule: Schedule, of_everyone: bool = False
) -> Sequence[Mapping[Any, Any]]:
    """Return a row for each decision point of the range's participants, in order, for the export.

    The points near the trial's end also have the state of their component's closing report. With
    `of_everyone`, someone who has begun and has had no event gets their first point, unscheduled.
    """
    closing_span = schedule.due.span(1) if schedule.due.components else 0
    ends = {"last_index": schedule.last_index, "near_the_end": schedule.last_index - closing_span}
    result = db.execute(_POINTS, ids.bounds | ends)
    points = result.mappings().all()
    if not of_everyone:
        return points
    first = schedule.point(1)
    stand_in = dict.fromkeys(result.keys()) | {
        "index": 1,
        "day": 1,
        "time_of_day": first.time_of_day,
        "component": first.component,
        "status": "not_scheduled",
        "decided_ahead": False,
    }
    by_id = {who: list(own) for who, own in groupby(points, itemgetter("participant_id"))}
    rows: list[Mapping[Any, Any]] = []
    for who, day, start_date, excluded in db.execute(_DAYS, ids.bounds):
        if who in by_id:
            rows += by_id[who]
        elif day >= 1:
            rows.append(
                stand_in | {"participant_id": who, "date": start_date, "excluded": excluded}
            )
    return rows


def question_results(db: Connection, ids: IdRange) -> dict[tuple[str, int], str]:
    """Return what became of each of the range's questions, by participant and index."""
    return {(row[0], row[1]): row[2] for row in db.execute(_QUESTIONS, ids.bounds)}


def last_record_time(db: Connection) -> datetime | None:
    """Return the real time of the latest decision, log entry or finished job, in any study.

    A backup that does not say its time was taken no sooner.
    """
    time_columns = (
        tables.decisions.c.recorded_at,
        tables.staff_actions.c.recorded_at,
        tables.jobs.c.finished_at,
    )
    latest = (select(func.max(column)).scalar_subquery() for column in time_columns)
    moment: datetime | None = db.scalar(select(func.greatest(*latest)))
    return moment
