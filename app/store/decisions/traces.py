"""Read what was recorded at a participant's decision points, and add their deliveries."""

from collections.abc import Sequence

from sqlalchemy import ColumnElement, Connection, FromClause, RowMapping, and_, insert, select

from app.postgres.paging import Page, PageRequest, fetch_page
from app.store.participants import ParticipantKey
from app.store.tables import decisions, deliveries, reports, reward_uses, rewards


def _same_point(other: FromClause) -> ColumnElement[bool]:
    return and_(*(decisions.c[n] == other.c[n] for n in ("study_id", "participant_id", "index")))


def _at(table: FromClause, key: ParticipantKey, index: int | None = None) -> ColumnElement[bool]:
    theirs = (table.c.study_id == key.study_id) & (table.c.participant_id == key.participant_id)
    return theirs if index is None else theirs & (table.c["index"] == index)


_TRACE = (
    select(
        decisions,
        reports.c.report,
        rewards.c.reward,
        rewards.c.reward_sd,
        rewards.c.engineered_reward,
        reward_uses.c.first_policy_version.label("reward_first_used_by"),
    )
    .select_from(decisions)
    .join(reports, _same_point(reports))
    .outerjoin(rewards, _same_point(rewards))
    .outerjoin(reward_uses, _same_point(reward_uses))
)


def report(db: Connection, key: ParticipantKey, index: int) -> RowMapping:
    return db.execute(select(reports).where(_at(reports, key, index))).mappings().one()


def decision(db: Connection, key: ParticipantKey, index: int) -> RowMapping | None:
    return db.execute(select(decisions).where(_at(decisions, key, index))).mappings().one_or_none()


def trace(db: Connection, key: ParticipantKey, index: int) -> RowMapping | None:
    """A decision with its report and its reward."""
    return db.execute(_TRACE.where(_at(decisions, key, index))).mappings().one_or_none()


def page(db: Connection, key: ParticipantKey, request: PageRequest) -> Page:
    return fetch_page(db, _TRACE.where(_at(decisions, key)), decisions.c["index"], request)


def deliveries_of(db: Connection, key: ParticipantKey, index: int) -> Sequence[RowMapping]:
    query = select(deliveries).where(_at(deliveries, key, index)).order_by(deliveries.c.id)
    return db.execute(query).mappings().all()


def add_delivery(db: Connection, key: ParticipantKey, **columns: object) -> RowMapping:
    statement = insert(deliveries).returning(deliveries)
    return db.execute(statement, key._asdict() | columns).mappings().one()
