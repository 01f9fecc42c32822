"""Each participant's progress in the trial, and their list in any order."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Literal, NamedTuple

from sqlalchemy import Connection, text

from app.store.monitoring.count_scope import (
    PARTICIPANT_COUNTS,
    PARTICIPANTS,
    CountScope,
    Phase,
    execute_for,
)
from app.store.monitoring.responses import (
    ADHERED,
    ADHERENCE_DUE,
    LAST_ANSWER,
    LAST_CONTACT,
    QUESTION_COUNTS,
)

Order = Literal["id", "day", "adherence", "last_contact", "last_answer"]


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
    questions: int
    answers: int


class ListRequest(NamedTuple):
    """Which participants to list, and how."""

    search: str
    phase: Phase | None
    order: Order
    descending: bool
    skip: int
    limit: int
    is_blinded: bool = False  # then only an answer counts as a reply


_ADHERENCE = f"{ADHERED} / CAST(nullif({ADHERENCE_DUE}, 0) AS float8)"
_ORDERS: dict[Order, str] = {
    "id": "participant_id",
    "day": "day",
    "adherence": f"(SELECT {_ADHERENCE} FROM {PARTICIPANT_COUNTS}, {QUESTION_COUNTS})",
    "last_contact": f"coalesce({LAST_CONTACT}, '-infinity')",
    "last_answer": f"coalesce({LAST_ANSWER}, '-infinity')",
}
_STANDINGS = f"""
SELECT participant_id, phase, start_date, day,
       CASE WHEN :is_blinded THEN {LAST_ANSWER} ELSE {LAST_CONTACT} END,
       outcomes_due, outcomes, arm, questions, answers
FROM {PARTICIPANTS}, {PARTICIPANT_COUNTS}, {QUESTION_COUNTS} WHERE participant_id = ANY (:ids)
"""
# Arrays of ids: in the order of adherence, of last contact and, with dispatch, of last answer.
_RANKS = f"""
SELECT array_agg(participant_id ORDER BY share, participant_id) FILTER (WHERE share IS NOT NULL),
       array_agg(participant_id ORDER BY contact, participant_id),
       array_agg(participant_id ORDER BY answer, participant_id) FILTER (WHERE :is_dispatched)
FROM (
    SELECT participant_id, {_ORDERS["adherence"]} AS share, {_ORDERS["last_contact"]} AS contact,
           CASE WHEN :is_dispatched THEN {_ORDERS["last_answer"]} END AS answer
    FROM {PARTICIPANTS} OFFSET 0
) measured
"""
_MATCHES_FILTERS = """(:phase IS NULL OR phase = :phase)
AND strpos(lower(participant_id), lower(:search COLLATE "C")) > 0"""
_PAGE = "NULLS LAST, participant_id OFFSET :skip LIMIT :limit"


def progress_of(
    db: Connection, moment: CountScope, participant_id: str, is_blinded: bool = False
) -> ParticipantProgress:
    """Return the progress of one participant, who must be enrolled."""
    (progress,) = _standings_of(db, moment, [participant_id], is_blinded)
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
    return _standings_of(db, moment, ids, listing.is_blinded)


def ranks(db: Connection, moment: CountScope) -> dict[Order, list[str]]:
    """Return all ids in each of the orders that must read everyone's records.

    The order by adherence leaves out the participants who have had no outcome due.
    """
    by_adherence, by_contact, by_answer = execute_for(db, _RANKS, moment).one()
    return {
        "adherence": by_adherence or [],
        "last_contact": by_contact or [],
        "last_answer": by_answer or [],
    }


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
    return _standings_of(db, moment, ids, listing.is_blinded)


def _direction(listing: ListRequest) -> str:
    """Return the SQL keyword for the list's direction of sorting."""
    return "DESC" if listing.descending else "ASC"


def _standings_of(
    db: Connection, moment: CountScope, ids: list[str], is_blinded: bool
) -> list[ParticipantProgress]:
    """Return these participants' progress, in the order of their ids in the list given."""
    rows = execute_for(db, _STANDINGS, moment, ids=ids, is_blinded=is_blinded)
    by_id = {row[0]: ParticipantProgress(*row) for row in rows}
    return [by_id[participant_id] for participant_id in ids]
