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

# The leading fields of `TimelinePoint`, in its order.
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
    """Refuse the request if the actor is blinded."""
    if actor.is_blinded:
        raise Forbidden("forbidden", "this is not for blinded staff")


def protocol(actor: Actor, keys: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the protocol's keys that this actor may see."""
    return open_to_the_blinded(keys) if actor.is_blinded else keys


def protocol_hash(actor: Actor, version: int, keys: Mapping[str, Any], full_hash: str) -> str:
    """Return the protocol's hash, or for blinded staff a hash of only the keys that they see.

    The hash of the whole protocol would confirm a guess at what is hidden.
    """
    if not actor.is_blinded:
        return full_hash
    return hashlib.sha256(json.dumps([version, protocol(actor, keys)]).encode()).hexdigest()


def arm(actor: Actor, name: str | None) -> str | None:
    """Return the arm's name, or None for blinded staff and for participants."""
    return None if actor.is_blinded or actor.is_participant else name


def point(actor: Actor, row: TimelinePoint) -> TimelinePoint:
    """Return a point of a timeline, without its decision if the actor is blinded."""
    return TimelinePoint(*attrgetter(*_POINT_FIELDS)(row)) if actor.is_blinded else row


def change(actor: Actor, entry: Entry) -> Entry:
    """Return a staff-log entry, without its details if the actor is blinded.

    The details of an erasure count the participant's messages.
    """
    return replace(entry, details=None) if actor.is_blinded else entry


def incident(actor: Actor, row: Incident) -> Incident:
    """Return an incident as this actor may see it.

    If its kind is not listed as safe, blinded staff learn only that there is one. They see no note
    but their own, since other people's notes could tell more.
    """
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
