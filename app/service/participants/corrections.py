"""Look up the values that a correction replaced.

The staff log lacks them, so that an erasure can delete them.
"""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.store import attributes
from app.store.audit.staff_actions import CORRECTIONS, Entry
from app.store.decisions import traces
from app.store.participants import ParticipantKey


class Corrected(NamedTuple):
    """The values before and after a correction, by attribute, by outcome, or as `reward`.

    Both are empty for a log entry that corrected nothing, and after an erasure.
    """

    old_values: dict[str, float | str | None]
    new_values: dict[str, float | str | None]
    point: int | None = None  # the index, if a reward or outcome was corrected
    at: datetime | None = None  # when that correction came, on the study's clock


def corrected_by(db: Connection, entry: Entry) -> Corrected:
    """Return the old and new values of the reward, outcome or attributes that an entry changed."""
    key = ParticipantKey(entry.study_id, str(entry.subject))
    details = entry.details or {}
    if entry.action in CORRECTIONS and details:
        return _corrected_at_point(
            db, key, details["index"], details["revision"], details.get("name")
        )
    if version := (entry.after or {}).get("attributes_version"):
        old = attributes.of_version(db, key, version - 1)
        new = attributes.of_version(db, key, version)
        changed = [name for name in new if old.get(name) != new[name]]
        return Corrected(
            old_values={name: old.get(name) for name in changed},
            new_values={name: new[name] for name in changed},
        )
    return Corrected({}, {})


def _corrected_at_point(
    db: Connection, key: ParticipantKey, index: int, revision: int, name: str | None
) -> Corrected:
    """Return what one revision changed in a point's named outcome, or with None in its reward."""
    rows = traces.revisions_of(db, key, index, name)
    if revision >= len(rows):
        return Corrected({}, {}, index)
    old_value = rows[revision - 1].as_sent if revision else None
    correction = rows[revision]
    label = name or "reward"
    return Corrected({label: old_value}, {label: correction.as_sent}, index, correction.received_at)
