"""Read what was recorded at a participant's decision points."""

from typing import Any

from sqlalchemy import ColumnElement, Connection, FromClause, RowMapping, and_, func, select, true

from app.postgres.paging import PageRequest, RowPage, fetch_page
from app.postgres.records import all_as, columns_of, first_as, one_as
from app.store.decisions.records import (
    StoredDecision,
    StoredDelivery,
    StoredOutcome,
    StoredReport,
    StoredReward,
)
from app.store.participants import ParticipantKey
from app.store.tables import (
    decisions,
    deliveries,
    outcomes,
    participants,
    reports,
    reward_uses,
    rewards,
)

Revisions = list[StoredReward] | list[StoredOutcome]


def _same_point(other: FromClause, table: FromClause = decisions) -> ColumnElement[bool]:
    return and_(*(table.c[n] == other.c[n] for n in ("study_id", "participant_id", "index")))


def _at(table: FromClause, key: ParticipantKey, index: int | None = None) -> ColumnElement[bool]:
    theirs = (table.c.study_id == key.study_id) & (table.c.participant_id == key.participant_id)
    return theirs if index is None else theirs & (table.c["index"] == index)


_REWARDS = select(
    *columns_of(StoredReward, rewards), reward_uses.c.first_policy_version.label("first_used_by")
).outerjoin(
    reward_uses, _same_point(reward_uses, rewards) & (reward_uses.c.revision == rewards.c.revision)
)
_NEWEST = (
    _REWARDS.where(_same_point(rewards)).order_by(rewards.c.revision.desc()).limit(1).lateral()
)
_TRACE = (
    select(
        decisions,
        *reports.c["report", "notes"],
        select(participants.c.arm)
        .filter_by(study_id=decisions.c.study_id, id=decisions.c.participant_id)
        .scalar_subquery()
        .label("arm"),
        *_NEWEST.c["reward", "reward_sd", "engineered_reward"],
        func.coalesce(_NEWEST.c.reward_sent, _NEWEST.c.reward).label("reward_sent"),
        _NEWEST.c.revision.label("reward_revision"),
        _NEWEST.c.first_used_by.label("reward_first_used_by"),
    )
    .select_from(decisions)
    .outerjoin(reports, _same_point(reports))
    .outerjoin(_NEWEST, true())
)


def report(db: Connection, key: ParticipantKey, index: int) -> StoredReport:
    query = select(*columns_of(StoredReport, reports)).where(_at(reports, key, index))
    return one_as(StoredReport, db.execute(query))


def decision(db: Connection, key: ParticipantKey, index: int) -> StoredDecision | None:
    query = select(*columns_of(StoredDecision, decisions)).where(_at(decisions, key, index))
    return first_as(StoredDecision, db.execute(query))


def decisions_at(db: Connection, key: ParticipantKey, indices: range) -> list[StoredDecision]:
    query = select(*columns_of(StoredDecision, decisions)).where(_at(decisions, key))
    query = query.where(decisions.c["index"].between(indices.start, indices.stop - 1))
    return all_as(StoredDecision, db.execute(query))


def trace(db: Connection, key: ParticipantKey, index: int) -> RowMapping | None:
    """A decision with its report and its reward."""
    return db.execute(_TRACE.where(_at(decisions, key, index))).mappings().one_or_none()


def page(db: Connection, key: ParticipantKey, request: PageRequest) -> RowPage:
    return fetch_page(db, _TRACE.where(_at(decisions, key)), decisions.c["index"], request)


def summary(db: Connection, key: ParticipantKey) -> dict[str, Any]:
    """What an erasure leaves: the records' counts, and the first policy that learned from them."""
    counts = {
        table.name: db.scalar(select(func.count()).where(_at(table, key)))
        for table in (reports, decisions, rewards, deliveries, outcomes)
    }
    first = select(func.min(reward_uses.c.first_policy_version)).where(_at(reward_uses, key))
    return {"deleted": counts, "first_policy_version": db.scalar(first)}


def last_reported(db: Connection, key: ParticipantKey) -> dict[str | None, int]:
    """By component."""
    query = select(reports.c.component, func.max(reports.c["index"])).where(_at(reports, key))
    return {row[0]: row[1] for row in db.execute(query.group_by(reports.c.component))}


def rewards_of(db: Connection, key: ParticipantKey, index: int) -> list[StoredReward]:
    """The first reward, and then its corrections."""
    query = select(*columns_of(StoredReward, rewards)).where(_at(rewards, key, index))
    return all_as(StoredReward, db.execute(query.order_by(rewards.c.revision)))


def rewarded_points(db: Connection, key: ParticipantKey) -> set[int]:
    return set(db.scalars(select(rewards.c["index"]).where(_at(rewards, key))))


def outcomes_of(db: Connection, key: ParticipantKey, index: int) -> list[StoredOutcome]:
    """By name: the first value, and then its corrections."""
    query = select(*columns_of(StoredOutcome, outcomes)).where(_at(outcomes, key, index))
    return all_as(StoredOutcome, db.execute(query.order_by(*outcomes.primary_key)))


def revisions_of(db: Connection, key: ParticipantKey, index: int, name: str | None) -> Revisions:
    """Of that outcome or, with None, of the reward."""
    if name is None:
        return rewards_of(db, key, index)
    return [one for one in outcomes_of(db, key, index) if one.name == name]


def deliveries_of(db: Connection, key: ParticipantKey, index: int) -> list[StoredDelivery]:
    query = select(*columns_of(StoredDelivery, deliveries)).where(_at(deliveries, key, index))
    return all_as(StoredDelivery, db.execute(query.order_by(deliveries.c.id)))
