"""Routes that make, list and revoke API keys."""

from typing import Annotated

from app.api import examples
from app.api.dependencies import Reason, SerialId, keyed_router
from app.api.paging import BySerial, Listing, listing
from app.api.roles import Admin
from app.service.access import keys
from app.service.access.keys import IssuedKey, Key

router = keyed_router("keys")


@router.post("/v1/keys", status_code=201)
def create_key(call: Admin, new: Annotated[keys.NewKey, examples.KEY]) -> IssuedKey:
    """For an admin: make a key. Only its hash is stored, so it is shown this once."""
    return keys.create_key(call.runtime, call.caller.actor, new)


@router.get("/v1/keys")
def list_keys(call: Admin, page: BySerial) -> Listing[Key]:
    """For an admin: the keys, without their secrets."""
    return listing(keys.list_keys(call.runtime, page))


@router.post("/v1/keys/{key_id}/revoke")
def revoke_key(call: Admin, key_id: SerialId, body: Annotated[Reason, examples.REVOCATION]) -> Key:
    """For an admin: revoke a key. This takes effect at once, on every instance."""
    return keys.revoke_key(call.runtime, call.caller.actor, key_id, body.reason)
