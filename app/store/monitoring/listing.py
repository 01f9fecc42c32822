"""Where each participant stands, and their list in any order."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Literal, NamedTuple

from sqlalchemy import Connection, text

from app.store.monitoring.moments import PEOPLE, THEIR_COUNTS, THEIRS, Moment, Phase, run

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


_LAST_CONTACT = f"(SELECT received_at FROM reports WHERE {THEIRS} ORDER BY index DESC LIMIT 1)"
_SHARE = "outcomes / CAST(nullif(outcomes_due, 0) AS float8)"
_ORDERS: dict[Order, str] = {
    "id": "participant_id",
    "day": "day",
    "adherence": f"(SELECT {_SHARE} FROM {THEIR_COUNTS})",
    "last_contact": f"coalesce({_LAST_CONTACT}, '-infinity')",
}
_STANDINGS = f"""
SELECT participant_id, phase, start_date, day, {_LAST_CONTACT}, outcomes_due, outcomes, arm
FROM {PEOPLE}, {THEIR_COUNTS} WHERE participant_id = ANY (:ids)
"""
_RANKS = f"""
SELECT array_agg(participant_id ORDER BY share, participant_id) FILTER (WHERE share IS NOT NULL),
       array_agg(participant_id ORDER BY contact, participant_id)
FROM (
    SELECT participant_id, {_ORDERS["adherence"]} AS share, {_ORDERS["last_contact"]} AS contact
    FROM {PEOPLE} OFFSET 0
) each
"""
_WANTED = """(:phase IS NULL OR phase = :phase)
AND strpos(lower(participant_id), lower(:search COLLATE "C")) > 0"""
_PAGE = "NULLS LAST, participant_id OFFSET :skip LIMIT :limit"


def standing(db: Connection, moment: Moment, participant_id: str) -> Standing:
    (found,) = _standings_of(db, moment, [participant_id])
    return found


def standings(db: Connection, moment: Moment, listing: Listing) -> list[Standing]:
    """The orders by adherence and by last contact read the records of everyone who is wanted."""
    query = f"""
    SELECT participant_id FROM {PEOPLE} WHERE {_WANTED}
    ORDER BY {_ORDERS[listing.order]} {_direction(listing)} {_PAGE}"""
    return _standings_of(db, moment, list(run(db, query, moment, **listing._asdict()).scalars()))


def ranks(db: Connection, moment: Moment) -> dict[Order, list[str]]:
    """The ids in the orders that read everyone's records; without those who have no `adherence`."""
    by_share, by_contact = run(db, _RANKS, moment).one()
    return {"adherence": by_share or [], "last_contact": by_contact or []}


def standings_as_ranked(
    db: Connection, moment: Moment, listing: Listing, ranked: list[str]
) -> list[Standing]:
    """In the order of these ids. Those who are not among them come last."""
    query = f"""
    SET LOCAL enable_nestloop = off;
    SELECT participant_id FROM {PEOPLE}
    LEFT JOIN string_to_table(:ranked, '/') WITH ORDINALITY AS kept (who, rank)
        ON who COLLATE "C" = participant_id
    WHERE {_WANTED} ORDER BY rank {_direction(listing)} {_PAGE}"""
    joined = "/".join(ranked)  # no id has a slash, and one text is sent far quicker
    ids = list(run(db, query, moment, ranked=joined, **listing._asdict()).scalars())
    db.execute(text("SET LOCAL enable_nestloop = on"))
    return _standings_of(db, moment, ids)


def _direction(listing: Listing) -> str:
    return "DESC" if listing.descending else "ASC"


def _standings_of(db: Connection, moment: Moment, ids: list[str]) -> list[Standing]:
    found = {row[0]: Standing(*row) for row in run(db, _STANDINGS, moment, ids=ids)}
    return [found[who] for who in ids]
