"""Where each participant stands, and their list in any order."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Literal, NamedTuple

from sqlalchemy import Connection, text

from app.store.monitoring.due_points import FIRSTS, count_up_to, is_scheduled
from app.store.monitoring.moments import (
    ANY_LOST,
    IN_ARM,
    LOST_OR_NEXT,
    PHASE,
    THEIRS,
    Moment,
    Phase,
    run,
)

Order = Literal["id", "day", "adherence", "last_contact"]


@dataclass(frozen=True)
class Standing:
    id: str
    phase: Phase
    start_date: date
    day: int
    last_contact: datetime | None
    outcomes_due: int
    outcomes: int
    arm: str | None


class Listing(NamedTuple):
    """Which participants to list, and how."""

    search: str
    phase: Phase | None
    order: Order
    descending: bool
    skip: int
    limit: int


_DAY_START = "CAST(:day_start AS interval)"
# Points are due up to yesterday, or the last report if that is later, within the consent dates.
STANDINGS = f"""
SELECT p.id, {PHASE} AS phase, p.start_date, local.today - p.start_date + 1 AS day,
       last.received_at AS last_contact, span.*, lost.points AS lost, p.arm, counted.scheduled,
       counted.scheduled - cardinality(lost.outcomes) - (
           SELECT count(*) FROM unnest({FIRSTS}) first
           WHERE first > span.skipped AND first <= span.due
       ) AS outcomes_due,
       (SELECT count(*) FROM ({{outcomes}}) o WHERE {THEIRS}
        AND {{due_at}} BETWEEN span.skipped + 1 AND span.due
        AND (lost.outcomes = '{{}}' OR {{due_at}} <> ALL (lost.outcomes))) AS outcomes
FROM participants p
LEFT JOIN LATERAL (
    SELECT index, received_at FROM reports WHERE {THEIRS} ORDER BY index DESC LIMIT 1
) last ON true
CROSS JOIN LATERAL (
    SELECT CAST(:now AT TIME ZONE (':' || p.timezone) - {_DAY_START} AS date) AS today,
           CASE WHEN p.status = 'withdrawn' THEN p.status_since END AS withdrawn_at,
           (SELECT status_since FROM studies WHERE id = :study AND status = 'closed') AS closed_at
) local
CROSS JOIN LATERAL (
    SELECT :each * greatest(p.consent_start_date - p.start_date, 0) AS skipped, least(
        :each * least(:days, p.consent_end_date - p.start_date + 1),
        greatest(last.index, :each * (CAST(
            least(:now, withdrawn_at, closed_at) AT TIME ZONE (':' || p.timezone) - {_DAY_START}
            AS date
        ) - p.start_date))
    ) AS due
) span
CROSS JOIN LATERAL (
    SELECT greatest({count_up_to("greatest(span.due, 0)")} - {count_up_to("span.skipped")}, 0)
) counted (scheduled)
CROSS JOIN LATERAL (
    SELECT coalesce(array_agg(lost.index) FILTER (WHERE is_point), '{{}}') AS points,
           coalesce(
               array_agg(DISTINCT lost.index) FILTER (WHERE lost.index <> ALL ({FIRSTS})), '{{}}'
           ) AS outcomes
    FROM {LOST_OR_NEXT}
    WHERE {ANY_LOST} AND {THEIRS} AND {is_scheduled("l.index")} AND lost.index <= span.due
) lost
WHERE p.study_id = :study AND {IN_ARM}
"""
_ORDERS: dict[Order, str] = {
    "id": "id",
    "day": "day",
    "adherence": "outcomes / CAST(nullif(outcomes_due, 0) AS float8)",
    "last_contact": "coalesce(last_contact, '-infinity')",
}
_FOUND = 'strpos(lower(id), lower(:search COLLATE "C")) > 0'
_PAGE = "NULLS LAST, id OFFSET :skip LIMIT :limit"


def standing(db: Connection, moment: Moment, participant_id: str) -> Standing:
    (found,) = _standings(db, "id = :id", moment, id=participant_id)
    return found


def standings(db: Connection, moment: Moment, listing: Listing) -> list[Standing]:
    """Only the order by id reads no more participants' records than it lists."""
    rest = f"""{_FOUND} AND phase = coalesce(:phase, phase)
    ORDER BY {_ORDERS[listing.order]} {_direction(listing)} {_PAGE}"""
    return _standings(db, rest, moment, **listing._asdict())


def ranks(db: Connection, moment: Moment) -> dict[Order, list[str]]:
    """The ids in the orders that read everyone's records; without those who have no `adherence`."""
    share, contact = _ORDERS["adherence"], _ORDERS["last_contact"]
    query = f"""
    SELECT array_agg(id ORDER BY {share}, id) FILTER (WHERE outcomes_due <> 0),
           array_agg(id ORDER BY {contact}, id)
    FROM ({STANDINGS} OFFSET 0) s"""
    by_share, by_contact = run(db, query, moment).one()
    return {"adherence": by_share or [], "last_contact": by_contact or []}


def standings_as_ranked(
    db: Connection, moment: Moment, listing: Listing, ranked: list[str] | None
) -> list[Standing]:
    """In the order of these ids; or with None, by the study's own day or by id."""
    by = {"id": "id", "day": "CAST(:today AS date) - start_date"}.get(listing.order, "rank")
    query = f"""
    SET LOCAL enable_nestloop = off;
    SELECT id FROM participants p
    LEFT JOIN string_to_table(:ranked, '/') WITH ORDINALITY AS kept (who, rank)
        ON who COLLATE "C" = id
    WHERE study_id = :study AND {IN_ARM} AND (:phase IS NULL OR {PHASE} = :phase) AND {_FOUND}
    ORDER BY {by} {_direction(listing)} {_PAGE}"""
    joined = "/".join(ranked or ())  # no id has a slash, and one text is sent far quicker
    ids = list(run(db, query, moment, ranked=joined, **listing._asdict()).scalars())
    db.execute(text("SET LOCAL enable_nestloop = on"))
    found = {one.id: one for one in _standings(db, "id = ANY(:ids)", moment, ids=ids)}
    return [found[who] for who in ids]


def _direction(listing: Listing) -> str:
    return "DESC" if listing.descending else "ASC"


def _standings(db: Connection, condition: str, moment: Moment, **more: object) -> list[Standing]:
    columns = "id, phase, start_date, day, last_contact, outcomes_due, outcomes, arm"
    query = f"SELECT {columns} FROM ({STANDINGS}) s WHERE {condition}"
    return [Standing(*row) for row in run(db, query, moment, **more)]
