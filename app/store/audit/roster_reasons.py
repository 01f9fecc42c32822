"""A roster's reasons, on their way into the staff log.

Logging them all with the enrolments would hold up every change to the study for many seconds. So
they are queued with the enrolments, and then logged a few at a time.
"""

from collections.abc import Mapping

from sqlalchemy import Connection, select, text

from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, NewEntry
from app.store.tables import roster_reasons

_AT_ONCE = 500
_ON_ROSTER = {"on_roster": True}  # the import's own entry has counted these enrolments
_ADD = text("""
INSERT INTO roster_reasons (study_id, actor, key_id, participant_id, reason)
SELECT :study, :actor, :key, * FROM unnest(:ids, :reasons)
""")
# Removes the oldest batch of the study's queued reasons, and returns it in order.
_TAKE = text(f"""
WITH taken AS (
    DELETE FROM roster_reasons WHERE id = ANY (ARRAY(
        SELECT id FROM roster_reasons WHERE study_id = :study
        ORDER BY id LIMIT {_AT_ONCE} FOR UPDATE
    )) RETURNING *
)
SELECT actor, key_id, participant_id, reason FROM taken ORDER BY id
""")


def queue(db: Connection, actor: Actor, study_id: str, reasons: Mapping[str, str]) -> None:
    """Queue each participant's reason for enrolment, to be logged later in the actor's name."""
    if reasons:
        parameters = {"study": study_id, "actor": actor.name, "key": actor.key_id}
        db.execute(_ADD, parameters | {"ids": list(reasons), "reasons": list(reasons.values())})


def log_next_batch(db: Connection, study_id: str) -> bool:
    """Move one batch of the study's queued reasons into its log. Return False if none was left."""
    new_entries = [
        NewEntry(Actor(name, key_id), "enrol", participant_id, reason, details=_ON_ROSTER)
        for name, key_id, participant_id, reason in db.execute(_TAKE, {"study": study_id})
    ]
    if new_entries:
        staff_actions.log_all(db, study_id, new_entries)
    return bool(new_entries)


def studies_with_any(db: Connection) -> list[str]:
    """Return the ids of the studies that have reasons waiting to be logged."""
    return list(db.scalars(select(roster_reasons.c.study_id).distinct()))
