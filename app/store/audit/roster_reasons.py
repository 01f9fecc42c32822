"""A roster's reasons, on their way into the staff log.

Logging them all with the enrolments would hold up every change to the study for many seconds. So
they are queued with the enrolments, and then logged a few at a time.
"""

from collections.abc import Mapping

from sqlalchemy import Connection, select, text

from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, Deed
from app.store.tables import roster_reasons

_AT_ONCE = 500
_ON_ROSTER = {"on_roster": True}  # the import's own entry has counted these enrolments
_ADD = text("""
INSERT INTO roster_reasons (study_id, actor, key_id, participant_id, reason)
SELECT :study, :actor, :key, * FROM unnest(:ids, :reasons)
""")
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
    """`reasons` are by participant."""
    if reasons:
        given = {"study": study_id, "actor": actor.name, "key": actor.key_id}
        db.execute(_ADD, given | {"ids": list(reasons), "reasons": list(reasons.values())})


def log_some(db: Connection, study_id: str) -> bool:
    """False if none was left."""
    deeds = [
        Deed(Actor(name, key_id), "enrol", who, reason, details=_ON_ROSTER)
        for name, key_id, who, reason in db.execute(_TAKE, {"study": study_id})
    ]
    if deeds:
        staff_actions.log_all(db, study_id, deeds)
    return bool(deeds)


def studies_with_any(db: Connection) -> list[str]:
    return list(db.scalars(select(roster_reasons.c.study_id).distinct()))
