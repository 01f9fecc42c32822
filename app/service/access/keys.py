"""Issue and revoke keys and participants' tokens."""

from datetime import datetime
from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator
from sqlalchemy import Connection

from app.postgres.locks import locked_transaction
from app.postgres.paging import Page, PageRequest
from app.service.access.callers import key_hash, random_key
from app.service.answers import Answer
from app.service.runtime import Runtime
from app.store.access import keys
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.participants import ParticipantKey
from app.trial.errors import NotFound
from app.trial.fields import Identifier, Input, Label, OptionalReason

Role = Literal["admin", "staff", "coordinator", "auditor", "backend"]


_UNUSABLE_KEY_WARNING = (
    "REBANDIT_ADMIN_KEY is revoked or has another role, so it gives no admin access"
)
_ADDED_KEY_WARNING = (
    "REBANDIT_ADMIN_KEY is new; earlier admin keys work until `rebandit keys revoke`"
)


class Key(Answer):
    """An API key, without its secret."""

    id: int
    name: str
    role: Role
    study: str | None = Field(validation_alias="study_id")
    created_at: datetime
    revoked_at: datetime | None


class IssuedKey(Key):
    """A new API key, with its secret."""

    key: str = Field(description="Shown only this once.")


class NewKey(Input):
    """A request for an API key."""

    name: Label = Field(description="Who or what holds the key.")
    role: Role
    study: Identifier | None = Field(default=None, description="Limit the key to this study.")
    reason: OptionalReason = None

    @model_validator(mode="after")
    def _admins_are_unlimited(self) -> Self:
        """Refuse an admin key that is limited to one study."""
        if self.role == "admin" and self.study is not None:
            raise ValueError("study: an admin key cannot be limited to a study")
        return self


class FirstAdmin(NamedTuple):
    """What to tell the operator about the admin key as the service starts."""

    generated_key: str | None = None
    warning: str | None = None


def create_key(runtime: Runtime, actor: Actor, new: NewKey) -> IssuedKey:
    """Store a new API key, and return it. This is the only time that its secret can be seen."""
    if new.study is not None:
        runtime.study(new.study)  # refuses an unknown study
    with runtime.requests.begin() as db:
        return create_key_in(db, actor, new)


def create_key_in(db: Connection, actor: Actor, new: NewKey) -> IssuedKey:
    """Store and log a new API key as `create_key` does, but in the caller's transaction."""
    key = random_key("rbk")
    row = keys.add(db, sha256=key_hash(key), name=new.name, role=new.role, study_id=new.study)
    staff_actions.log(db, actor, "create_key", new.study, str(row.id), new.reason)
    return IssuedKey.of(row, key=key)


def list_keys(runtime: Runtime, request: PageRequest) -> Page[Key]:
    """Return a page of the API keys, without their secrets."""
    return runtime.read(keys.page, request).map(Key.of)


def get_key(runtime: Runtime, key_id: int) -> Key:
    """Return the API key with this id, or refuse the request if there is none."""
    rows = list_keys(runtime, PageRequest(1, after=key_id - 1)).rows
    if not rows or rows[0].id != key_id:
        raise _no_key(key_id)
    return rows[0]


def _no_key(key_id: int) -> NotFound:
    """Return the refusal for an unknown key id."""
    return NotFound("key_not_found", f"there is no key {key_id}")


def revoke_key(runtime: Runtime, actor: Actor, key_id: int, reason: str | None) -> Key:
    """Revoke an API key, log that, and return the key as it now stands."""
    with runtime.requests.begin() as db:
        return revoke_key_in(db, actor, key_id, reason)


def revoke_key_in(db: Connection, actor: Actor, key_id: int, reason: str | None) -> Key:
    """Revoke and log a key as `revoke_key` does, but in the caller's transaction."""
    row = keys.revoke(db, key_id)
    if row is None:
        raise _no_key(key_id)
    staff_actions.log(db, actor, "revoke_key", row.study_id, str(key_id), reason)
    return Key.of(row)


def issue_token(db: Connection, participant: ParticipantKey) -> str:
    """Return a new token for the participant, and revoke the old: they have one at a time."""
    study_id, participant_id = participant
    return replace_tokens(db, study_id, [participant_id])[participant_id]


def replace_tokens(db: Connection, study_id: str, ids: list[str]) -> dict[str, str]:
    """Revoke the tokens of these participants, who must be locked, and return new ones by id."""
    keys.revoke_tokens(db, study_id, *ids)
    return issue_first_tokens(db, study_id, ids)


def issue_first_tokens(db: Connection, study_id: str, ids: list[str]) -> dict[str, str]:
    """Store a new token for each of these participants, and return the tokens by id."""
    tokens = {participant_id: random_key("rbp") for participant_id in ids}
    hashes = {participant_id: key_hash(token) for participant_id, token in tokens.items()}
    keys.add_tokens(db, study_id, hashes)
    return tokens


def ensure_admin(runtime: Runtime, configured: str | None) -> FirstAdmin:
    """Store the configured admin key; with none, make one on the very first start."""
    with runtime.jobs.connect() as db, locked_transaction(db, "first admin", wait=True):
        had_admin = keys.ever_had_admin(db)
        if configured is None and had_admin:
            return FirstAdmin()
        key = configured or random_key("rbk")
        if stored_key := keys.find(db, key_hash(key)):
            usable = stored_key.role == "admin" and not stored_key.revoked_at
            return FirstAdmin(warning=None if usable else _UNUSABLE_KEY_WARNING)
        name = "configured admin key" if configured else "first admin key"
        row = keys.add(db, sha256=key_hash(key), name=name, role="admin")
        staff_actions.log(db, Actor("service start"), "create_key", None, str(row.id))
    return FirstAdmin(
        generated_key=None if configured else key, warning=_ADDED_KEY_WARNING if had_admin else None
    )
