"""Read what was recorded at a participant's decision points."""

from datetime import datetime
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
from app.store.learning.learner_key import FIRST_LEARNER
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
    """Return the SQL condition that rows of the two tables belong to the same decision point."""
    return and_(
        *(table.c[name] == other.c[name] for name in ("study_id", "participant_id", "index"))
    )


def _rows_of(
    table: FromClause, key: ParticipantKey, index: int | None = None
) -> ColumnElement[bool]:
    """Return the SQL condition for the participant's rows in the table, or those of one point."""
    of_participant = (table.c.study_id == key.study_id) & (
        table.c.participant_id == key.participant_id
    )
    return of_participant if index is None else of_participant & (table.c["index"] == index)


# Each revision of a reward, with the first policy version that learned from it.
_REWARDS = select(
    *columns_of(StoredReward, rewards), reward_uses.c.first_policy_version.label("first_used_by")
).outerjoin(
    reward_uses, _same_point(reward_uses, rewards) & (reward_uses.c.revision == rewards.c.revision)
)
_NEWEST_REWARD = (
    _REWARDS.where(_same_point(rewards)).order_by(rewards.c.revision.desc()).limit(1).lateral()
)
# Each decision, with its report, its participant's arm and its newest reward.
_TRACE = (
    select(
        decisions,
        *reports.c["report", "notes"],
        select(participants.c.arm)
        .filter_by(study_id=decisions.c.study_id, id=decisions.c.participant_id)
        .scalar_subquery()
        .label("arm"),
        *_NEWEST_REWARD.c["reward", "reward_sd", "engineered_reward"],
        func.coalesce(_NEWEST_REWARD.c.reward_sent, _NEWEST_REWARD.c.reward).label("reward_sent"),
        _NEWEST_REWARD.c.revision.label("reward_revision"),
        _NEWEST_REWARD.c.first_used_by.label("reward_first_used_by"),
    )
    .select_from(decisions)
    .outerjoin(reports, _same_point(reports))
    .outerjoin(_NEWEST_REWARD, true())
)


def report(db: Connection, key: ParticipantKey, index: int) -> StoredReport:
    """Return the report at this point, which must exist."""
    query = select(*columns_of(StoredReport, reports)).where(_rows_of(reports, key, index))
    return one_as(StoredReport, db.execute(query))


def decision(db: Connection, key: ParticipantKey, index: int) -> StoredDecision | None:
    """Return the decision at this point, or None if there is none."""
    query = select(*columns_of(StoredDecision, decisions)).where(_rows_of(decisions, key, index))
    return first_as(StoredDecision, db.execute(query))


def decisions_at(db: Connection, key: ParticipantKey, indices: range) -> list[StoredDecision]:
    """Return the participant's decisions at these points, in no particular order."""
    query = select(*columns_of(StoredDecision, decisions)).where(_rows_of(decisions, key))
    query = query.where(decisions.c["index"].between(indices.start, indices.stop - 1))
    return all_as(StoredDecision, db.execute(query))


def trace(db: Connection, key: ParticipantKey, index: int) -> RowMapping | None:
    """Return the decision at this point with its report and newest reward, or None."""
    return db.execute(_TRACE.where(_rows_of(decisions, key, index))).mappings().one_or_none()


def page(db: Connection, key: ParticipantKey, request: PageRequest) -> RowPage:
    """Return one page of the participant's decisions, each with its report and newest reward."""
    return fetch_page(db, _TRACE.where(_rows_of(decisions, key)), decisions.c["index"], request)


def summary(db: Connection, key: ParticipantKey) -> dict[str, Any]:
    """Return what an erasure keeps: the records' counts, and each model's first use of them."""
    counts = {
        table.name: db.scalar(select(func.count()).where(_rows_of(table, key)))
        for table in (reports, decisions, rewards, deliveries, outcomes)
    }
    query = select(reward_uses.c.learner, func.min(reward_uses.c.first_policy_version))
    query = query.where(_rows_of(reward_uses, key)).group_by(reward_uses.c.learner)
    first_versions = {row[0]: row[1] for row in db.execute(query)}
    kept = {"deleted": counts, "first_policy_version": first_versions.pop(FIRST_LEARNER, None)}
    return kept | {"other_first_versions": first_versions} if first_versions else kept


def last_reported(db: Connection, key: ParticipantKey) -> dict[str | None, int]:
    """Return the index of the participant's last reported point in each component."""
    query = select(reports.c.component, func.max(reports.c["index"])).where(_rows_of(reports, key))
    return {row[0]: row[1] for row in db.execute(query.group_by(reports.c.component))}


def rewards_of(db: Connection, key: ParticipantKey, index: int) -> list[StoredReward]:
    """Return the point's first reward, and then its corrections."""
    query = select(*columns_of(StoredReward, rewards)).where(_rows_of(rewards, key, index))
    return all_as(StoredReward, db.execute(query.order_by(rewards.c.revision)))


def rewarded_points(db: Connection, key: ParticipantKey) -> set[int]:
    """Return the indices of the participant's points that ever had a reward, even if retracted."""
    return set(db.scalars(select(rewards.c["index"]).where(_rows_of(rewards, key))))


def retractions(db: Connection, key: ParticipantKey) -> dict[tuple[int, int], datetime]:
    """Return when each of the participant's retractions came, by index and revision."""
    query = select(*rewards.c["index", "revision", "received_at"])
    rows = db.execute(query.where(_rows_of(rewards, key), rewards.c.reward.is_(None)))
    return {(index, revision): received_at for index, revision, received_at in rows}


def outcomes_of(db: Connection, key: ParticipantKey, index: int) -> list[StoredOutcome]:
    """Return the point's outcomes in the order of their names, each followed by its corrections."""
    query = select(*columns_of(StoredOutcome, outcomes)).where(_rows_of(outcomes, key, index))
    return all_as(StoredOutcome, db.execute(query.order_by(*outcomes.primary_key)))


def revisions_of(db: Connection, key: ParticipantKey, index: int, name: str | None) -> Revisions:
    """Return every revision of the point's named outcome, or of its reward if `name` is None."""
    if name is None:
        return rewards_of(db, key, index)
    return [outcome for outcome in outcomes_of(db, key, index) if outcome.name == name]


def deliveries_of(db: Connection, key: ParticipantKey, index: int) -> list[StoredDelivery]:
    """Return the deliveries that were reported for this point, oldest first."""
    query = select(*columns_of(StoredDelivery, deliveries)).where(_rows_of(deliveries, key, index))
    return all_as(StoredDelivery, db.execute(query.order_by(deliveries.c.id)))
