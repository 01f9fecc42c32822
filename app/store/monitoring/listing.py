"""Each participant's progress in the trial, and their list in any order."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Literal, NamedTuple

from sqlalchemy import Connection, text

from app.store.monitoring.count_scope import (
    OF_PARTICIPANT,
    PARTICIPANT_COUNTS,
    PARTICIPANTS,
    CountScope,
    Phase,
    execute_for,
)

Order = Literal["id", "day", "adherence", "last_contact"]


@dataclass(frozen=True)
class ParticipantProgress:
    """One participant's progress: their phase and day, last contact, and outcomes received."""

    id: str
    phase: Phase
    start_date: date
    day: int
    last_contact: datetime | None
    outcomes_due: int
    outcomes: int
    arm: str | None


class ListRequest(NamedTuple):
    """Which participants to list, and how."""

    search: str
    phase: Phase | None
    order: Order
    descending: bool
    skip: int
    limit: int


_LAST_CONTACT = (
    f"(SELECT received_at FROM reports WHERE {OF_PARTICIPANT} ORDER BY index DESC LIMIT 1)"
)
_ADHERENCE = "outcomes / CAST(nullif(outcomes_due, 0) AS float8)"
_ORDERS: dict[Order, str] = {
    "id": "participant_id",
    "day": "day",
    "adherence": f"(SELECT {_ADHERENCE} FROM {PARTICIPANT_COUNTS})",
    "last_contact": f"coalesce({_LAST_CONTACT}, '-infinity')",
}
_STANDINGS = f"""
SELECT participant_id, phase, start_date, day, {_LAST_CONTACT}, outcomes_due, outcomes, arm
FROM {PARTICIPANTS}, {PARTICIPANT_COUNTS} WHERE participant_id = ANY (:ids)
"""
# Two arrays of ids: in the order of adherence, and in the order of last contact.
_RANKS = f"""
SELECT array_agg(participant_id ORDER BY share, participant_id) FILTER (WHERE share IS NOT NULL),
       array_agg(participant_id ORDER BY contact, participant_id)
FROM (
    SELECT participant_id, {_ORDERS["adherence"]} AS share, {_ORDERS["last_contact"]} AS contact
    FROM {PARTICIPANTS} OFFSET 0
) measured
"""
_MATCHES_FILTERS = """(:phase IS NULL OR phase = :phase)
AND strpos(lower(participant_id), lower(:search COLLATE "C")) > 0"""
_PAGE = "NULLS LAST, participant_id OFFSET :skip LIMIT :limit"


def progress_of(db: Connection, moment: CountScope, participant_id: str) -> ParticipantProgress:
    """Return the progress of one participant, who must be enrolled."""
    (progress,) = _standings_of(db, moment, [participant_id])
    return progress


def progress_page(
    db: Connection, moment: CountScope, listing: ListRequest
) -> list[ParticipantProgress]:
    """Return the progress of the participants on the requested page of the list.

    An order by adherence or by last contact reads the records of everyone who matches the filters.
    """
    query = f"""
    SELECT participant_id FROM {PARTICIPANTS} WHERE {_MATCHES_FILTERS}
    ORDER BY {_ORDERS[listing.order]} {_direction(listing)} {_PAGE}"""
    ids = list(execute_for(db, query, moment, **listing._asdict()).scalars())
    return _standings_of(db, moment, ids)


def ranks(db: Connection, moment: CountScope) -> dict[Order, list[str]]:
    """Return all ids in each of the two orders that must read everyone's records.

    The order by adherence leaves out the participants who have had no outcome due.
    """
    by_adherence, by_contact = execute_for(db, _RANKS, moment).one()
    return {"adherence": by_adherence or [], "last_contact": by_contact or []}


def progress_page_as_ranked(
    db: Connection, moment: CountScope, listing: ListRequest, ranked: list[str]
) -> list[ParticipantProgress]:
    """Return the requested page of the list, ordered as the ids in `ranked` are.

    Participants who are not among those ids come last.
    """
    query = f"""
    SET LOCAL enable_nestloop = off;
    SELECT participant_id FROM {PARTICIPANTS}
    LEFT JOIN string_to_table(:ranked, '/') WITH ORDINALITY AS kept (ranked_id, rank)
        ON ranked_id COLLATE "C" = participant_id
    WHERE {_MATCHES_FILTERS} ORDER BY rank {_direction(listing)} {_PAGE}"""
    joined = "/".join(ranked)  # no id has a slash, and one text is sent far quicker
    ids = list(execute_for(db, query, moment, ranked=joined, **listing._asdict()).scalars())
    db.execute(text("SET LOCAL enable_nestloop = on"))
    return _standings_of(db, moment, ids)


def _direction(listing: ListRequest) -> str:
    """Return the SQL keyword for the list's direction of sorting."""
    return "DESC" if listing.descending else "ASC"


def _standings_of(db: Connection, moment: CountScope, ids: list[str]) -> list[ParticipantProgress]:
    """Return these participants' progress, in the order of their ids in the list given."""
    by_id = {
        row[0]: ParticipantProgress(*row) for row in execute_for(db, _STANDINGS, moment, ids=ids)
    }
    return [by_id[participant_id] for participant_id in ids]
