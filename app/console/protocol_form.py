"""A protocol's keys as a form, and back. Both follow from the schema of the keys' declarations.

A field is named by its path, such as `allocation.upper`. In a table of named rows, the row's
position stands for its name, which may hold any character: `state.0.min`, and `state.0.#`.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import count
from typing import Any, Literal, NamedTuple

import tomlkit

from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.wording import plain

Schema = Mapping[str, Any]
# The last step in the path of a row's name, and of the box that says a table has no rows.
_NAME = "#"
_EMPTY = "-"
_SET_BY_THE_SERVICE = ("weak",)


class Node(NamedTuple):
    """One key in the form: a single field, a table of keys, or a table of named rows."""

    kind: Literal["field", "table", "rows"]
    path: str
    label: str
    hint: str = ""
    value: str = ""  # for rows, "true" if the table is given and has none
    placeholder: str = ""
    choices: Sequence[str] = ()
    parts: Sequence["Node"] = ()
    may_be_empty: bool = False  # in an arm or component, no rows differs from left out

    @property
    def is_set(self) -> bool:
        """Whether this key, or any key within it, has a value."""
        return bool(self.value) or any(child.is_set for child in self.parts)


def form_of(keys: Mapping[str, Any]) -> dict[str, Node]:
    """Return the form's node for each key, filled in. Each table of rows ends in a blank row."""
    return {node.path: node for node in _child_nodes(_schema(), keys, "")}


def keys_in(fields: Mapping[str, str]) -> dict[str, Any]:
    """Return the unchecked protocol that a form's fields give.

    What is blank is left out, and what is no number stays text.
    """
    keys: dict[str, Any] = _read(_schema(), fields, "") or {}
    return keys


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


@cache
def _schema() -> Schema:
    """Return the JSON schema of a protocol as users write it."""
    return Protocol.model_json_schema()


def _resolved(schema: Schema) -> Schema:
    """Return a schema with its `$ref` followed, and a choice of null turned into `nullable`."""
    if "$ref" in schema:
        siblings = {name: value for name, value in schema.items() if name != "$ref"}
        return _resolved(_schema()["$defs"][schema["$ref"].rpartition("/")[2]] | siblings)
    choices = [choice for choice in schema.get("anyOf", ()) if choice != {"type": "null"}]
    if len(choices) != 1:
        return schema
    siblings = {name: value for name, value in schema.items() if name != "anyOf"}
    return _resolved(choices[0] | siblings | {"nullable": True})


def _row_schema(schema: Schema) -> Schema | None:
    """Return the schema of each row if this is a table of named rows, and otherwise None."""
    rows = schema.get("additionalProperties")
    return rows if isinstance(rows, dict) else None


def _child_nodes(schema: Schema, values: object, prefix: str) -> Iterator[Node]:
    """Yield a node for each key of a table that users may set, filled in from `values`."""
    table = values if isinstance(values, Mapping) else {}
    for name, key_schema in schema["properties"].items():
        if name not in _SET_BY_THE_SERVICE:
            yield _node(key_schema, table.get(name), prefix + name, name)


def _node(schema: Schema, value: Any, path: str, label: str) -> Node:
    """Return the node for one key, of the kind that its schema calls for and with this value."""
    schema = _resolved(schema)
    node = Node("field", path, label, schema.get("description", ""))
    if "properties" in schema:
        return node._replace(kind="table", parts=list(_child_nodes(schema, value, f"{path}.")))
    if row_schema := _row_schema(schema):
        rows = [*(value or {}).items(), ("", None)]
        return node._replace(
            kind="rows",
            value="true" if value == {} else "",
            parts=[
                _row(row_schema, name, row, f"{path}.{position}")
                for position, (name, row) in enumerate(rows)
            ],
            may_be_empty=bool(schema.get("nullable")) and not schema.get("minProperties"),
        )
    choices = ["true", "false"] if schema.get("type") == "boolean" else schema.get("enum", ())
    is_list = schema.get("type") == "array"
    placeholder = "names, with commas between" if is_list else _field_text(schema.get("default"))
    return node._replace(value=_field_text(value), placeholder=placeholder, choices=choices)


def _row(schema: Schema, name: str, value: object, path: str) -> Node:
    """Return the node for one named row: a field for its name, and then its keys or its share."""
    content = _node(schema, value, path, "share")
    parts = [Node("field", f"{path}.{_NAME}", "name", value=name), *(content.parts or [content])]
    return Node("table", path, name or "Add one", parts=parts)


def _field_text(value: object) -> str:
    """Write a key's value as its field shows it."""
    if value is None:
        return ""
    if isinstance(value, list):
        return ", ".join(map(plain, value))
    return value if isinstance(value, str) else json.dumps(value)


def _read(schema: Schema, fields: Mapping[str, str], path: str) -> Any:
    """Read the value of the key at `path` from a form's fields, or None if it is blank."""
    schema = _resolved(schema)
    prefix = f"{path}." if path else ""
    if "properties" in schema:
        values = {
            name: _read(key_schema, fields, prefix + name)
            for name, key_schema in schema["properties"].items()
        }
        return {name: value for name, value in values.items() if value is not None} or None
    if row_schema := _row_schema(schema):
        return _read_rows(row_schema, fields, path) or ({} if prefix + _EMPTY in fields else None)
    text = fields.get(path)
    if text is None or schema.get("type") == "string":
        return text
    if schema.get("type") == "array":
        return [name.strip() for name in text.split(",") if name.strip()]
    for number_type in (int, float):
        with suppress(ValueError, OverflowError):
            number = number_type(text)
            if math.isfinite(number):
                return number
    return {"true": True, "false": False}.get(text, text)


def _read_rows(schema: Schema, fields: Mapping[str, str], path: str) -> dict[str, Any]:
    """Read a table of named rows from a form's fields. A row whose name is blank is left out."""
    rows: dict[str, Any] = {}
    for position in count():
        row_path = f"{path}.{position}"
        if f"{row_path}.row" not in fields:  # a hidden field that every row has
            break
        name = fields.get(f"{row_path}.{_NAME}")
        if name in rows:
            raise Invalid("invalid_input", f"{path.partition('.')[0]}: two are called {name}")
        if name:
            blank: object = {} if "properties" in _resolved(schema) else 1
            value = _read(schema, fields, row_path)
            rows[name] = blank if value is None else value
    return rows
