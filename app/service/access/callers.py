"""Who is calling, and what they may do."""

import hashlib
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import Enum
from typing import Any, Literal, NamedTuple

from app.service.access.rate_limits import Allowance
from app.service.runtime import Runtime
from app.store.access import keys
from app.store.audit.staff_actions import Actor
from app.trial.errors import Refusal

_ISSUED = re.compile(r"rb[kp]_[\w-]{43}")
_KEYS_KEPT = 10_000


class Unauthenticated(Refusal):
    pass


class Forbidden(Refusal):
    pass


class Permission(Enum):
    """Each lists the roles that have it."""

    ADMINISTER = ("admin",)
    MANAGE = ("admin", "staff")
    READ = ("admin", "staff", "auditor")
    ENROL = ("admin", "staff", "backend")
    REPORT = ("admin", "backend", "participant")


class Caller(NamedTuple):
    actor: Actor
    role: str
    study_id: str | None
    participant_id: str | None
    allowance: Allowance


def random_key(prefix: Literal["rbk", "rbp"]) -> str:
    return f"{prefix}_{secrets.token_urlsafe(32)}"


def key_hash(key: str) -> bytes:
    # Keys are long and random, so a slow password hash would add nothing but latency.
    return hashlib.sha256(key.encode()).digest()


def authenticate(runtime: Runtime, key: str | None, address: str) -> Caller:
    return caller_of(runtime, _look_up(runtime, key, address))


@contextmanager
def presume(runtime: Runtime, key: str | None, address: str) -> Iterator[tuple[Caller, bytes]]:
    """As `authenticate`, but a key that was seen before is taken on trust, to save a round trip.

    Whose a key is never changes, but it may have been revoked. So the block must refuse, or else
    have the database confirm the hash that it is given, before it reveals or stores anything.
    """
    sha256, seen = key_hash(key or ""), runtime.seen_keys
    remembered = seen.get(sha256)
    if remembered is None and len(seen) >= _KEYS_KEPT:
        seen.clear()
    row = remembered or seen.setdefault(sha256, _look_up(runtime, key, address))
    try:
        yield caller_of(runtime, row), sha256
    except Refusal:
        if remembered:  # a revoked key learns nothing else, not even what is wrong with its input
            seen.pop(sha256, None)
            seen[sha256] = _look_up(runtime, key, address)
        raise


def _look_up(runtime: Runtime, key: str | None, address: str) -> dict[str, Any]:
    """A key that we issued works whatever else comes from its address, which may be a proxy's."""
    if not key:
        raise Unauthenticated("unauthenticated", "send the header `Authorization: Bearer KEY`")
    limits, sha256 = runtime.limits, key_hash(key)
    chosen_by_a_person = not _ISSUED.fullmatch(key)
    if chosen_by_a_person and sha256 not in limits.proven_keys:
        limits.guesses.check(address)  # before the look-up, so that a right guess tells nothing
    with runtime.decisions.connect() as db:
        row = keys.find(db, sha256)
    if row is None or row["revoked_at"]:
        limits.guesses.take(address)
        raise _unknown_key()
    if chosen_by_a_person:
        limits.proven_keys.add(sha256)
    return row


def _unknown_key() -> Unauthenticated:
    return Unauthenticated("unauthenticated", "the key is unknown or revoked")


def caller_of(runtime: Runtime, row: Mapping[Any, Any] | None) -> Caller:
    if row is None or row["revoked_at"]:
        raise _unknown_key()
    allowance = runtime.limits.tokens if row["role"] == "participant" else runtime.limits.keys
    allowance.take(row["id"])
    actor = Actor(row["name"], row["id"])
    return Caller(actor, row["role"], row["study_id"], row["participant_id"], allowance)


def authorise(
    caller: Caller, permission: Permission, study_id: str | None, participant_id: str | None
) -> None:
    """Looks nothing up, so a refusal does not reveal what exists."""
    if caller.role not in permission.value:
        roles = " or ".join(permission.value)
        raise Forbidden("forbidden", f"this needs the role {roles}; the key has {caller.role}")
    if study_id is not None and caller.study_id not in (None, study_id):
        raise Forbidden("forbidden", "the key is limited to another study")
    if caller.participant_id not in (None, participant_id):
        raise Forbidden("forbidden", "the token belongs to another participant")
