"""A protocol as it is stored: whole, as JSON, with the number of its format.

A stored protocol is read by its own format, never by today's defaults or limits. So when
`Protocol` gains a key, add a format, and have the older readers fill that key in with the value
that keeps their studies deciding as they did.
"""

import hashlib
import json
from collections.abc import Callable

from app.trial.protocol import Protocol

CURRENT_FORMAT = 1

_READERS: dict[int, Callable[[str], Protocol]] = {1: Protocol.model_validate_json}


def document_of(protocol: Protocol) -> str:
    """In the current format."""
    return json.dumps(protocol.model_dump(mode="json"), separators=(",", ":"))


def read_document(document: str, format_number: int) -> Protocol:
    """ValueError if it is no protocol of that format."""
    if format_number not in _READERS:
        raise ValueError(f"there is no format {format_number}")
    return _READERS[format_number](document)


def protocol_hash(document: str) -> str:
    return hashlib.sha256(document.encode()).hexdigest()
