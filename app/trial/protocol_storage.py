"""A protocol as it is stored: whole, as JSON, with the number of its format.

A stored protocol is read by its own format, never by today's defaults or limits. So when
`Protocol` gains a key, add a format.
"""

import hashlib
import json

from app.trial.protocol import Protocol

CURRENT_FORMAT = 2

# By format, the keys that it added, with the values that keep an older study deciding as it did.
# A key added within a table has that value as its default in `protocol`.
_ADDED: dict[int, dict[str, object]] = {
    1: {},
    2: {
        "out_of_range": "refuse",
        "warm_up": None,
        "max_messages_per_day": None,
        "min_points_between_messages": None,
        "update_every_days": 1,
        "messages": None,
        "action_centering": True,
        "shrinkage_follows_noise": False,
        "preset": "paper",
    },
}


def document_of(protocol: Protocol) -> str:
    """In the current format."""
    return json.dumps(protocol.model_dump(mode="json"), separators=(",", ":"))


def read_document(document: str, format_number: int) -> Protocol:
    """ValueError if it is no protocol of that format."""
    if format_number not in _ADDED:
        raise ValueError(f"there is no format {format_number}")
    keys = json.loads(document)
    for later in range(format_number + 1, CURRENT_FORMAT + 1):
        keys = keys | _ADDED[later] if isinstance(keys, dict) else keys
    return Protocol.model_validate(keys)


def protocol_hash(document: str) -> str:
    return hashlib.sha256(document.encode()).hexdigest()
