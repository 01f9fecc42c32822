"""Who is calling, and what they may do."""

import hashlib
import re
import secrets
from enum import Enum
from typing import Literal, NamedTuple

from sqlalchemy import Connection

from app.service.access.rate_limits import Allowance
from app.service.runtime import Runtime
from app.store.access import keys
from app.store.access.keys import Key
from app.store.audit.staff_actions import Actor
from app.trial.errors import Refusal

_ISSUED = re.compile(r"rb[kp]_[\w-]{43}")


class Unauthenticated(Refusal):
    pass


class Forbidden(Refusal):
    pass


class Permission(Enum):
    """Each lists the roles that have it."""

    ADMINISTER = ("admin",)
    MANAGE = ("admin", "staff")
    COORDINATE = ("admin", "staff", "coordinator")  # participants and incidents
    READ = ("admin", "staff", "auditor")  # unblinded
    FOLLOW = ("admin", "staff", "coordinator", "auditor")  # what the blinded may read too
    LIST = ("admin", "staff", "coordinator", "auditor", "backend")  # participants
    ENROL = ("admin", "staff", "coordinator", "backend")
    CORRECT = ("admin", "staff", "coordinator", "backend", "participant")
    SEE_STATUS = ("admin", "staff", "coordinator", "auditor", "backend", "participant")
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
    with runtime.requests.connect() as db:
        return authenticate_in(runtime, db, key, address)


def authenticate_in(runtime: Runtime, db: Connection, key: str | None, address: str) -> Caller:
    """A key that we issued works whatever else comes from its address, which may be a proxy's."""
    if not key:
        raise Unauthenticated("unauthenticated", "send the header `Authorization: Bearer KEY`")
    limits, sha256 = runtime.limits, key_hash(key)
    chosen_by_a_person = not _ISSUED.fullmatch(key)
    if chosen_by_a_person and sha256 not in limits.proven_keys:
        limits.guesses.check(address)  # before the look-up, so that a right guess tells nothing
    found = keys.find(db, sha256)
    if found is None or found.revoked_at:
        limits.guesses.take(address)
    elif chosen_by_a_person:
        limits.proven_keys.add(sha256)
    return caller_of(runtime, found)


def caller_of(runtime: Runtime, key: Key | None) -> Caller:
    if key is None or key.revoked_at:
        raise Unauthenticated("unauthenticated", "the key is unknown or revoked")
    actor = Actor(key.name, key.id, key.role == "participant", is_blinded=key.role == "coordinator")
    allowance = runtime.limits.tokens if actor.is_participant else runtime.limits.keys
    allowance.take(key.id)
    return Caller(actor, key.role, key.study_id, key.participant_id, allowance)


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
