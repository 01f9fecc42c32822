"""What blinded staff see of records that they share with the others.

Each list names what is shown, so that whatever is added later stays hidden until it is listed.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from app.service.access.callers import Forbidden
from app.store.audit.staff_actions import Actor

_PROTOCOL_KEYS = ("design", "days", "times_of_day", "timezone", "late_hours", "reward", "state")
_POINT_FIELDS = ("index", "day", "time_of_day", "date", "status", "report", "reward")
_INCIDENT_KINDS = (
    "no_decisions", "backup_failed", "update_overdue", "conflicting_report", "conflicting_reward",
    "no_rewards", "repeated_refusals", "silent_participant", "caught_up", "test_alert",
    "restored", "disk_low", "disk_full", "database_failed",
)  # fmt: skip


def check_unblinded(actor: Actor) -> None:
    if actor.is_blinded:
        raise Forbidden("forbidden", "this is not for blinded staff")


def protocol(actor: Actor, keys: Mapping[str, Any]) -> Mapping[str, Any]:
    return {key: keys[key] for key in _PROTOCOL_KEYS} if actor.is_blinded else keys


def protocol_hash(actor: Actor, version: int, keys: Mapping[str, Any], whole: str) -> str:
    """The hash of the whole would confirm a guess at what is hidden, so theirs covers the rest."""
    if not actor.is_blinded:
        return whole
    return hashlib.sha256(json.dumps([version, protocol(actor, keys)]).encode()).hexdigest()


def point(actor: Actor, row: Mapping[Any, Any]) -> Mapping[str, Any]:
    return {name: row[name] for name in _POINT_FIELDS} if actor.is_blinded else row


def change(actor: Actor, row: Mapping[Any, Any]) -> Mapping[str, Any]:
    """An erasure's details count the participant's messages."""
    return {**row, "details": None} if actor.is_blinded else row


def incident(actor: Actor, row: Mapping[Any, Any]) -> Mapping[str, Any]:
    """Of the other kinds, they learn only that there is one. Others' notes could tell more."""
    if not actor.is_blinded or row["kind"] in _INCIDENT_KINDS:
        return row
    return {
        **row,
        "participant_id": None,
        "detail": "the details are only for unblinded staff; please tell them",
        "evidence": [],
        "occurrences": 1,
        "last_seen_at": row["first_seen_at"],
        "note": row["note"] if row["handled_by"] == actor.name else None,
    }
