"""A protocol as it is stored: whole, as JSON, with the number of its format.

It is read without today's limits, and gets no default except for the keys that are newer than it.
"""

import hashlib
import json
from functools import cache, reduce
from operator import or_
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic import AfterValidator, Field, TypeAdapter, create_model

from app.trial.fields import Frozen, Input
from app.trial.protocol.declaring import Needed, keys_of
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import states_in_term

CURRENT_FORMAT = max(key.since for key in keys_of(Protocol).values())


def document_of(protocol: Protocol) -> str:
    """Return the compact JSON in which a protocol is stored."""
    return json.dumps(protocol.model_dump(mode="json"), separators=(",", ":"))


def read_document(document: str, format_number: int) -> Protocol:
    """Read a stored protocol. ValueError if it is no protocol, or its format is unknown."""
    if not 1 <= format_number <= CURRENT_FORMAT:
        raise ValueError(f"there is no format {format_number}")
    return read_keys(json.loads(document))


def read_keys(keys: object) -> Protocol:
    """Read a protocol from its stored keys, without the limits that a new one must meet."""
    return _reader().validate_python(keys)


def protocol_hash(document: str) -> str:
    """Return the SHA-256 of a stored protocol's JSON, in hexadecimal."""
    return hashlib.sha256(document.encode()).hexdigest()


@cache
def _reader() -> TypeAdapter[Protocol]:
    """Return the validator of stored protocols, which is slow to build and so is cached."""
    stored: Any = Annotated[_as_stored(Protocol), AfterValidator(_check_can_run)]
    return TypeAdapter(stored)


def _as_stored(kind: Any) -> Any:
    """Return a declared type without its limits, but for those that are marked `Needed`.

    So `list[Annotated[int, Field(le=9)]]` gives `list[int]`.
    """
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin is Annotated:
        bare = _as_stored(arguments[0])
        needed = [marker.field for marker in arguments if isinstance(marker, Needed)]
        return Annotated[bare, *needed] if needed else bare
    if origin in (Union, UnionType):
        return reduce(or_, map(_as_stored, arguments))
    if origin not in (None, Literal):
        return origin[tuple(map(_as_stored, arguments))]
    if isinstance(kind, type) and issubclass(kind, Input):
        return _table_as_stored(kind)
    return kind


def _table_as_stored(table: type[Input]) -> Any:
    """Return a type that reads a stored table, in which only keys after format 1 may be missing."""
    declared = get_type_hints(table, include_extras=True)
    added_later = {name for name, key in keys_of(table).items() if key.since > 1}
    fields: dict[str, Any] = {
        name: (
            _as_stored(declared[name]),
            Field(
                field.get_default(call_default_factory=True) if name in added_later else ...,
                alias=field.alias,
            ),
        )
        for name, field in table.model_fields.items()
    }
    stored = create_model(table.__name__, __base__=Frozen, **fields)
    return Annotated[stored, AfterValidator(lambda read: table.model_construct(**vars(read)))]


def _check_can_run(protocol: Protocol) -> Protocol:
    """Refuse a stored protocol that has no points, or whose terms name a state that it lacks."""
    blocks = [protocol.baseline, protocol.advantage]
    for component in protocol.components.values():
        blocks += [component.overrides.get(block, {}) for block in ("baseline", "advantage")]
    used = {name for terms in blocks for term in terms for name in states_in_term(term)}
    if not used <= protocol.state.keys() | protocol.indicators.keys():
        raise ValueError("a term names a state that the protocol does not have")
    if not (protocol.times_of_day or protocol.triggered or protocol.components):
        raise ValueError("it has no points")
    return protocol
