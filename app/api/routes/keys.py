from typing import Annotated

from app.api import examples, schemas
from app.api.dependencies import Admin, Reason, SerialId, keyed_router
from app.api.paging import BySerial, listing
from app.service.access import keys

router = keyed_router("keys")


@router.post("/v1/keys", status_code=201, response_model=schemas.IssuedKey)
def create_key(call: Admin, new: Annotated[keys.NewKey, examples.KEY]) -> object:
    """For an admin. Only the key's hash is stored, so it is shown this once."""
    return keys.create_key(call.runtime, call.caller.actor, new)


@router.get("/v1/keys", response_model=schemas.Listing[schemas.Key])
def list_keys(call: Admin, page: BySerial) -> object:
    """For an admin."""
    return listing(keys.list_keys(call.runtime, page))


@router.post("/v1/keys/{key_id}/revoke", response_model=schemas.Key)
def revoke_key(
    call: Admin, key_id: SerialId, body: Annotated[Reason, examples.REVOCATION]
) -> object:
    """For an admin. It takes effect at once, on every instance."""
    return keys.revoke_key(call.runtime, call.caller.actor, key_id, body.reason)
