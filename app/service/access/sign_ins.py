"""Sign in with a key. The browser then holds a cookie, never the key."""

import secrets
from datetime import timedelta

from app.service.access.callers import (
    Caller,
    Forbidden,
    Permission,
    authenticate,
    caller_of,
    key_hash,
)
from app.service.runtime import Runtime
from app.store.access import sign_ins
from app.store.audit import staff_actions

_LIFETIME = timedelta(hours=12)


def sign_in(runtime: Runtime, key: str, address: str) -> str:
    caller, secret = authenticate(runtime, key, address), secrets.token_urlsafe(32)
    if caller.role not in Permission.FOLLOW.value:
        raise Forbidden("forbidden", "this key is for an app; the console needs a person's key")
    with runtime.requests.begin() as db:
        sign_ins.add(db, key_hash(secret), caller.actor.key_id, _LIFETIME)
        staff_actions.log(db, caller.actor, "sign_in", caller.study_id)
    return secret


def signed_in(runtime: Runtime, secret: str) -> Caller:
    """Revoking the key ends its sign-ins too."""
    with runtime.requests.connect() as db:
        return caller_of(runtime, sign_ins.key_of(db, key_hash(secret)))


def sign_out(runtime: Runtime, secret: str) -> None:
    with runtime.requests.begin() as db:
        sign_ins.remove(db, key_hash(secret))
