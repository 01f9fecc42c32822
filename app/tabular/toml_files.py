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
    """Decode a TOML file, with plain spaces in place of non-breaking ones."""
    return decode(content).text.replace("\u00a0", " ").replace("\r\n", "\n")


@contextmanager
def toml_keys(content: bytes) -> Iterator[dict[str, Any]]:
    """Yield a TOML file's keys, unchecked.

    If the block refuses a key that is typed in the wrong section, the refusal says to move it.
    """
    keys = _parse(content)
    misplaced = list(_misplaced_keys(keys))
    for section, name in misplaced:
        if section == "messages":  # it would pass as a kind of message
            raise Invalid("invalid_input", _advice_to_move(section, name))
    try:
        yield keys
    except Invalid as refusal:
        advice = [
            _advice_to_move(section, name) for section, name in misplaced if name in refusal.detail
        ]
        if advice:
            raise Invalid(refusal.code, "; ".join(advice)) from None
        raise


def _parse(content: bytes) -> dict[str, Any]:
    """Parse a TOML file. Refuse one that is empty, invalid, or has values in a guessed encoding."""
    if not (text := toml_text(content)).strip():  # as a failed download leaves
        raise Invalid("invalid_input", "the file is empty")
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise Invalid("invalid_input", f"not valid TOML: {error}") from None
    if decode(content).guessed and not str(keys).isascii():  # a comment's code page does no harm
        raise Invalid("invalid_input", "a name or value is not UTF-8; save the file as UTF-8")
    return keys


def _misplaced_keys(keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield (section, name) for each top-level key of the protocol that is typed in a section."""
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
    """Whether the protocol has both a state and a baseline term of this name."""
    return all(
        isinstance(keys.get(section), dict) and name in keys[section]
        for section in ("state", "baseline")
    )


def _advice_to_move(section: str, name: str) -> str:
    """Return the message that tells the user to move a key out of a section."""
    return (
        f"{name} is typed below [{section}], so it counts as part of that section; move it to the "
        "top of the file, above the first [section]"
    )
