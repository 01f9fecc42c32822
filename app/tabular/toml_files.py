"""Read protocol keys from TOML, however an editor saved it."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from app.tabular.decoding import decode
from app.trial.errors import Invalid
from app.trial.protocol.overlays import Arm, Component
from app.trial.protocol.protocol import Protocol

MAX_BYTES = 256 * 1024
_OVERLAYS = {"arms": Arm.model_fields, "components": Component.model_fields}


def toml_text(content: bytes) -> str:
    return decode(content).text.replace("\u00a0", " ").replace("\r\n", "\n")


@contextmanager
def toml_keys(content: bytes) -> Iterator[dict[str, Any]]:
    """The keys, unchecked. If the block refuses one that is in the wrong section, it says so."""
    keys = _read(content)
    misplaced = list(_misplaced(keys))
    for section, name in misplaced:
        if section == "messages":  # it would pass as a kind of message
            raise Invalid("invalid_input", _advice(section, name))
    try:
        yield keys
    except Invalid as refusal:
        if advice := [_advice(*place) for place in misplaced if place[1] in refusal.detail]:
            raise Invalid(refusal.code, "; ".join(advice)) from None
        raise


def _read(content: bytes) -> dict[str, Any]:
    if not (text := toml_text(content)).strip():  # as a failed download leaves
        raise Invalid("invalid_input", "the file is empty")
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise Invalid("invalid_input", f"not valid TOML: {error}") from None
    if decode(content).guessed and not str(keys).isascii():  # a comment's code page does no harm
        raise Invalid("invalid_input", "a name or value is not UTF-8; save the file as UTF-8")
    return keys


def _misplaced(keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Pairs of a section and a name in it that is a key of the protocol itself."""
    tables = {name: table for name, table in keys.items() if isinstance(table, dict)}
    tables |= {
        f"{section}.{name}": inner
        for section, table in tables.items()
        for name, inner in table.items()
        if isinstance(inner, dict)
    }
    for section, table in tables.items():
        for name, value in table.items():
            is_state = isinstance(value, dict) and (name in keys or _has_term(keys, name))
            if (
                name in Protocol.model_fields
                and not is_state
                and (section, name) != ("warm_up", "days")
                and section not in _OVERLAYS
                and name not in _OVERLAYS.get(section.partition(".")[0], ())
            ):
                yield section, name


def _has_term(keys: Mapping[str, Any], name: str) -> bool:
    return all(isinstance(keys.get(k), dict) and name in keys[k] for k in ("state", "baseline"))


def _advice(section: str, name: str) -> str:
    return (
        f"{name} is typed below [{section}], so it counts as part of that section; move it to the "
        "top of the file, above the first [section]"
    )
