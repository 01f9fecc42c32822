"""A protocol as it is stored: whole, as JSON, with the number of its format.

It is read without today's limits, and gets no default except for the keys that are newer than it.
"""

import hashlib
import json
from functools import cache, reduce
from operator import or_
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic import AfterValidator, TypeAdapter, create_model

from app.trial.fields import Frozen, Input
from app.trial.protocol.declaring import Needed, keys_of
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import factors

CURRENT_FORMAT = max(key.since for key in keys_of(Protocol).values())


def document_of(protocol: Protocol) -> str:
    return json.dumps(protocol.model_dump(mode="json"), separators=(",", ":"))


def read_document(document: str, format_number: int) -> Protocol:
    """ValueError if it is no protocol."""
    if not 1 <= format_number <= CURRENT_FORMAT:
        raise ValueError(f"there is no format {format_number}")
    return read_keys(json.loads(document))


def read_keys(keys: object) -> Protocol:
    return _reader().validate_python(keys)


def protocol_hash(document: str) -> str:
    return hashlib.sha256(document.encode()).hexdigest()


@cache
def _reader() -> TypeAdapter[Protocol]:
    stored: Any = Annotated[_as_stored(Protocol), AfterValidator(_can_run)]
    return TypeAdapter(stored)


def _as_stored(kind: Any) -> Any:
    """A declared type without its limits: `list[Annotated[int, Field(le=9)]]` gives `list[int]`."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        needed = [part.field for part in parts if isinstance(part, Needed)]
        return Annotated[_as_stored(parts[0]), *needed] if needed else _as_stored(parts[0])
    if origin in (Union, UnionType):
        return reduce(or_, map(_as_stored, parts))
    if origin not in (None, Literal):
        return origin[tuple(map(_as_stored, parts))]
    if not (isinstance(kind, type) and issubclass(kind, Input)):
        return kind
    declared = get_type_hints(kind, include_extras=True)
    later = {name for name, key in keys_of(kind).items() if key.since > 1}
    fields: dict[str, Any] = {
        name: (
            _as_stored(declared[name]),
            field.get_default(call_default_factory=True) if name in later else ...,
        )
        for name, field in kind.model_fields.items()
    }
    stored = create_model(kind.__name__, __base__=Frozen, **fields)
    return Annotated[stored, AfterValidator(lambda read: kind.model_construct(**vars(read)))]


def _can_run(protocol: Protocol) -> Protocol:
    used = {name for term in (*protocol.baseline, *protocol.advantage) for name in factors(term)}
    if not used <= protocol.state.keys() | protocol.indicators.keys():
        raise ValueError("a term names a state that the protocol does not have")
    if not (protocol.times_of_day or protocol.triggered or protocol.components):
        raise ValueError("it has no points")
    return protocol
