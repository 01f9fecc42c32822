"""What blinded staff see of records that they share with the others.

Each list names what is shown, so that whatever is added later stays hidden until it is listed.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from typing import Any

from app.service.access.callers import Forbidden
from app.store.audit.staff_actions import Actor, Entry
from app.store.monitoring.incidents import Incident
from app.store.monitoring.summaries import TimelinePoint
from app.trial.protocol.describing import open_to_the_blinded

_POINT_FIELDS = (
    "index",
    "day",
    "time_of_day",
    "date",
    "status",
    "report",
    "reward",
    "outcomes",
    "component",
    "at",
)
_INCIDENT_KINDS = (
    "no_decisions", "backup_failed", "update_overdue", "conflicting_report", "conflicting_reward",
    "no_rewards", "repeated_refusals", "silent_participant", "caught_up", "test_alert",
    "restored", "disk_low", "disk_full", "database_failed", "stuck_reward", "extra_fields",
    "wrong_clock",
)  # fmt: skip


def check_unblinded(actor: Actor) -> None:
    if actor.is_blinded:
        raise Forbidden("forbidden", "this is not for blinded staff")


def protocol(actor: Actor, keys: Mapping[str, Any]) -> Mapping[str, Any]:
    return open_to_the_blinded(keys) if actor.is_blinded else keys


def protocol_hash(actor: Actor, version: int, keys: Mapping[str, Any], whole: str) -> str:
    """The hash of the whole would confirm a guess at what is hidden, so theirs covers the rest."""
    if not actor.is_blinded:
        return whole
    return hashlib.sha256(json.dumps([version, protocol(actor, keys)]).encode()).hexdigest()


def arm(actor: Actor, name: str | None) -> str | None:
    return None if actor.is_blinded or actor.is_participant else name


def point(actor: Actor, row: TimelinePoint) -> TimelinePoint:
    return TimelinePoint(*attrgetter(*_POINT_FIELDS)(row)) if actor.is_blinded else row


def change(actor: Actor, entry: Entry) -> Entry:
    """An erasure's details count the participant's messages."""
    return replace(entry, details=None) if actor.is_blinded else entry


def incident(actor: Actor, row: Incident) -> Incident:
    """Of the other kinds, they learn only that there is one. Others' notes could tell more."""
    if not actor.is_blinded or row.kind in _INCIDENT_KINDS:
        return row
    hidden: dict[str, object] = {
        "participant_id": None,
        "detail": "the details are only for unblinded staff; please tell them",
        "evidence": [],
        "occurrences": 1,
        "last_seen_at": row.first_seen_at,
        "note": row.note if row.handled_by == actor.name else None,
    }
    return row.model_copy(update=hidden)
