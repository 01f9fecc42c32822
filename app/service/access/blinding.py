"""What blinded staff see of records that they share with the others.

Each list names what is shown, so that whatever is added later stays hidden until it is listed.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime, time
from operator import attrgetter
from typing import Any, TypeVar

from app.service.access.callers import Forbidden
from app.store.audit.staff_actions import Actor, Entry
from app.store.monitoring.incidents import Incident
from app.store.monitoring.summaries import TimelinePoint
from app.trial.protocol.describing import open_to_the_blinded
from app.trial.records.refusal_causes import ABOUT_CONTENT

_Telling = TypeVar("_Telling")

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
    "wrong_clock", "default_stratum", "no_phone_number", "late_points",
)  # fmt: skip


class _HiddenIncident(Incident):
    """An incident without its details."""

    is_hidden = True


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


def arm(actor: Actor, telling: _Telling) -> _Telling | None:
    """Return something that tells an arm, or None for blinded staff and for participants."""
    return None if actor.is_blinded or actor.is_participant else telling


def point(actor: Actor, row: TimelinePoint) -> TimelinePoint:
    """Return a point of a timeline, without its decision if the actor is blinded.

    They are not told of a cancellation either, since an earlier message can be its cause.
    """
    if not actor.is_blinded:
        return row
    if row.status == "cancelled":
        row = replace(row, status="unconfirmed" if row.report is None else "decided")
    return TimelinePoint(*attrgetter(*_POINT_FIELDS)(row))


def change(actor: Actor, entry: Entry) -> Entry:
    """Return a staff-log entry, without its details if the actor is blinded.

    The details of an erasure count the participant's messages.
    """
    return replace(entry, details=None) if actor.is_blinded else entry


def may_see_entry(actor: Actor, entry: Entry) -> bool:
    """Return whether the actor may know of this entry. A stage's draw tells who qualified."""
    return not (
        actor.is_blinded and entry.action == "ask_for_stage" and entry.key_id != actor.key_id
    )


def cancelled_points(actor: Actor, indices: list[int]) -> list[int]:
    """Return the indices of cancelled points, or none for blinded staff: a message cancels too."""
    return [] if actor.is_blinded else indices


def may_read(actor: Actor, row: Incident) -> bool:
    """Return whether the actor may know more of this incident than its kind."""
    is_about_content = row.kind == "repeated_refusals" and any(
        refusal.get("code") in ABOUT_CONTENT for refusal in row.evidence
    )
    return not actor.is_blinded or (row.kind in _INCIDENT_KINDS and not is_about_content)


def incident(actor: Actor, row: Incident) -> Incident:
    """Return an incident as this actor may see it.

    If they may not read it, they learn only its kind and its date: its time could be matched with a
    participant's last contact. They see no note but their own, since others' could tell more.
    """
    if may_read(actor, row):
        return row
    hidden: dict[str, object] = {
        "participant_id": None,
        "detail": "the details are only for unblinded staff; please tell them",
        "evidence": [],
        "occurrences": 1,
        "first_seen_at": _start_of_day(row.first_seen_at),
        "last_seen_at": _start_of_day(row.first_seen_at),
        "ended_at": row.ended_at and _start_of_day(row.ended_at),
        "note": row.note if row.handled_by == actor.name else None,
    }
    return _HiddenIncident.model_validate(dict(row) | hidden)


def _start_of_day(moment: datetime) -> datetime:
    """Return the midnight, in UTC, that comes before this moment."""
    return datetime.combine(moment.astimezone(UTC).date(), time(), UTC)
