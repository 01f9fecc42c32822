"""Write a protocol's keys as the TOML file that a person would."""

from collections.abc import Mapping
from typing import Any

import tomlkit


def as_toml(keys: Mapping[str, Any]) -> str:
    """Write a protocol's keys as TOML, with each table of rows as a section at the end."""
    document = tomlkit.document()
    sections = {name: value for name, value in keys.items() if _has_rows(value)}
    for name, value in keys.items():
        if name not in sections:
            document[name] = _inline(value)
    for name, rows in sections.items():
        document[name] = {row_name: _inline(row) for row_name, row in rows.items()}
    return tomlkit.dumps(document)


def _has_rows(value: object) -> bool:
    """Whether the value is a table that holds another table."""
    return isinstance(value, dict) and any(isinstance(row, dict) for row in value.values())


def _inline(value: Any) -> Any:
    """Make a table, and any within it, into TOML's one-line form. Other values stay as they are."""
    if not isinstance(value, dict):
        return value
    table = tomlkit.inline_table()
    table.update({name: _inline(inner) for name, inner in value.items()})
    return table
