"""The values that a correction replaced. The log lacks them, so that an erasure can delete them."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.store import attributes
from app.store.audit.staff_actions import CORRECTIONS, Entry
from app.store.decisions import traces
from app.store.participants import ParticipantKey


class Corrected(NamedTuple):
    """By attribute, outcome or `reward`. Empty for other entries, and after an erasure."""

    old_values: dict[str, float | str | None]
    new_values: dict[str, float | str | None]
    point: int | None = None  # of a reward or outcome
    at: datetime | None = None  # on the study's clock


def corrected_by(db: Connection, entry: Entry) -> Corrected:
    key, details = ParticipantKey(entry.study_id, str(entry.subject)), entry.details or {}
    if entry.action in CORRECTIONS and details:
        return _at_point(db, key, details["index"], details["revision"], details.get("name"))
    if version := (entry.after or {}).get("attributes_version"):
        old, new = (attributes.of_version(db, key, own) for own in (version - 1, version))
        names = [name for name in new if old.get(name) != new[name]]
        return Corrected({name: old.get(name) for name in names}, {n: new[n] for n in names})
    return Corrected({}, {})


def _at_point(
    db: Connection, key: ParticipantKey, index: int, revision: int, name: str | None
) -> Corrected:
    rows = traces.revisions_of(db, key, index, name)
    if revision >= len(rows):
        return Corrected({}, {}, index)
    old, new, what = (
        rows[revision - 1].as_sent if revision else None,
        rows[revision],
        name or "reward",
    )
    return Corrected({what: old}, {what: new.as_sent}, index, new.received_at)
