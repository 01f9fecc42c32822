"""Sign in with a key. The browser then holds a cookie, never the key."""

import secrets
from datetime import timedelta

from app.service.access import callers
from app.service.runtime import Runtime
from app.store.access import sign_ins
from app.store.audit import staff_actions

_LIFETIME = timedelta(hours=12)


def sign_in(runtime: Runtime, key: str, address: str) -> str:
    """Start a console session for a person's key, and return the secret for its cookie."""
    caller = callers.authenticate(runtime, key, address)
    secret = secrets.token_urlsafe(32)
    if caller.role not in callers.Permission.FOLLOW.value:
        raise callers.Forbidden(
            "forbidden", "this key is for an app; the console needs a person's key"
        )
    with runtime.requests.begin() as db:
        sign_ins.add(db, callers.key_hash(secret), caller.actor.key_id, _LIFETIME)
        staff_actions.log(db, caller.actor, "sign_in", caller.study_id)
    return secret


def signed_in(runtime: Runtime, secret: str) -> callers.Caller:
    """Return the caller whose cookie has this secret. Revoking a key ends its sign-ins too."""
    return callers.caller_of(runtime, runtime.read(sign_ins.key_of, callers.key_hash(secret)))


def sign_out(runtime: Runtime, secret: str) -> None:
    """End the console session whose cookie has this secret."""
    with runtime.requests.begin() as db:
        sign_ins.remove(db, callers.key_hash(secret))
