"""Who is calling, and what they may do."""

import hashlib
import re
import secrets
from enum import Enum
from typing import Literal, NamedTuple

from sqlalchemy import Connection

from app.service.access.rate_limits import TokenBucket
from app.service.runtime import Runtime
from app.store.access import keys
from app.store.access.keys import Key
from app.store.audit.staff_actions import Actor
from app.trial.errors import Refusal

_ISSUED_KEY = re.compile(r"rb[kp]_[\w-]{43}")


class Unauthenticated(Refusal):
    """The request has no key, or one that is unknown or revoked."""


class Forbidden(Refusal):
    """The key is valid, but may not do what the request asks."""


class Permission(Enum):
    """Something that a route may require. Each value lists the roles that have it."""

    ADMINISTER = ("admin",)
    MANAGE = ("admin", "staff")
    COORDINATE = ("admin", "staff", "coordinator")  # change participants, and handle incidents
    READ = ("admin", "staff", "auditor")  # read everything, unblinded
    FOLLOW = ("admin", "staff", "coordinator", "auditor")  # read what blinded staff may too
    LIST = ("admin", "staff", "coordinator", "auditor", "backend")  # list participants
    IMPORT = ("admin", "staff", "backend")  # outcomes, whose preview shows what was cancelled
    ENROL = ("admin", "staff", "coordinator", "backend")
    CORRECT = ("admin", "staff", "coordinator", "backend", "participant")
    SEE_STATUS = ("admin", "staff", "coordinator", "auditor", "backend", "participant")
    REPORT = ("admin", "backend", "participant")


class Caller(NamedTuple):
    """The holder of a valid key, with the role and the limits of that key."""

    actor: Actor
    role: str
    study_id: str | None  # set if the key is limited to one study
    participant_id: str | None  # set for a participant's token
    rate_limit: TokenBucket  # the rate limit that their requests count against


def random_key(prefix: Literal["rbk", "rbp"]) -> str:
    """Return a new secret with this prefix: `rbk` for an API key, `rbp` for a token."""
    return f"{prefix}_{secrets.token_urlsafe(32)}"


def key_hash(key: str) -> bytes:
    """Return the SHA-256 hash under which a key is stored."""
    # Keys are long and random, so a slow password hash would add nothing but latency.
    return hashlib.sha256(key.encode()).digest()


def authenticate(runtime: Runtime, key: str | None, address: str) -> Caller:
    """Return who holds this key, or refuse the request. `address` is where it came from."""
    with runtime.requests.connect() as db:
        return authenticate_in(runtime, db, key, address)


def authenticate_in(runtime: Runtime, db: Connection, key: str | None, address: str) -> Caller:
    """Return who holds this key, looked up through `db`, or refuse the request.

    Wrong keys are rate-limited by address. A key that we issued works whatever else comes from its
    address, which may be a proxy's.
    """
    if not key:
        raise Unauthenticated("unauthenticated", "send the header `Authorization: Bearer KEY`")
    limits = runtime.limits
    sha256 = key_hash(key)
    chosen_by_a_person = not _ISSUED_KEY.fullmatch(key)
    if chosen_by_a_person and sha256 not in limits.proven_keys:
        limits.guesses.check(address)  # before the look-up, so that a right guess tells nothing
    stored_key = keys.find(db, sha256)
    if stored_key is None or stored_key.revoked_at:
        limits.guesses.take(address)
    elif chosen_by_a_person:
        limits.proven_keys.add(sha256)
    return caller_of(runtime, stored_key)


def caller_of(runtime: Runtime, key: Key | None) -> Caller:
    """Return the caller for a stored key, and count this request against its rate limit.

    Refuse the request if the key is unknown or revoked, or has sent too many.
    """
    if key is None or key.revoked_at:
        raise Unauthenticated("unauthenticated", "the key is unknown or revoked")
    actor = Actor(
        key.name,
        key.id,
        is_participant=key.role == "participant",
        is_blinded=key.role == "coordinator",
    )
    allowance = runtime.limits.tokens if actor.is_participant else runtime.limits.keys
    allowance.take(key.id)
    return Caller(actor, key.role, key.study_id, key.participant_id, allowance)


def authorise(
    caller: Caller, permission: Permission, study_id: str | None, participant_id: str | None
) -> None:
    """Refuse the request unless the caller has the permission, for this study and participant.

    Nothing is looked up, so a refusal does not reveal what exists.
    """
    if caller.role not in permission.value:
        roles = " or ".join(permission.value)
        raise Forbidden("forbidden", f"this needs the role {roles}; the key has {caller.role}")
    if study_id is not None and caller.study_id not in (None, study_id):
        raise Forbidden("forbidden", "the key is limited to another study")
    if caller.participant_id not in (None, participant_id):
        raise Forbidden("forbidden", "the token belongs to another participant")
