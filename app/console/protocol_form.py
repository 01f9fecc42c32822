"""A protocol's keys as a form, and back. Both follow from the schema of the keys' declarations.

A field is named by its path, such as `allocation.upper`. In a table of named rows, the row's
position stands for its name, which may hold any character: `state.0.min`, and `state.0.#`.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import count, takewhile
from typing import Any, Literal, NamedTuple

import tomlkit

from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.wording import plain

Schema = Mapping[str, Any]
_NAME, _EMPTY = "#", "-"
_SET_BY_THE_SERVICE = ("weak",)


class Node(NamedTuple):
    kind: Literal["field", "table", "rows"]
    path: str
    label: str
    hint: str = ""
    value: str = ""  # of rows: "true" if the table is given, and empty
    placeholder: str = ""
    choices: Sequence[str] = ()
    parts: Sequence["Node"] = ()
    may_be_empty: bool = False  # in an arm or component, where that is not the same as left out

    @property
    def is_set(self) -> bool:
        return bool(self.value) or any(part.is_set for part in self.parts)


def form_of(keys: Mapping[str, Any]) -> dict[str, Node]:
    """By key. Each table of rows ends in a blank one."""
    return {node.path: node for node in _parts(_schema(), keys, "")}


def keys_in(fields: Mapping[str, str]) -> dict[str, Any]:
    """Unchecked. What is blank is left out, and what is no number stays text."""
    found: dict[str, Any] = _read(_schema(), fields, "") or {}
    return found


def as_toml(keys: Mapping[str, Any]) -> str:
    document = tomlkit.document()
    sections = {name for name, value in keys.items() if _has_rows(value)}
    for name in sorted(keys, key=sections.__contains__):
        value = keys[name]
        document[name] = (
            {k: _inline(v) for k, v in value.items()} if name in sections else _inline(value)
        )
    return tomlkit.dumps(document)


def _has_rows(value: object) -> bool:
    return isinstance(value, dict) and any(isinstance(row, dict) for row in value.values())


def _inline(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    table = tomlkit.inline_table()
    table.update({name: _inline(inner) for name, inner in value.items()})
    return table


@cache
def _schema() -> Schema:
    return Protocol.model_json_schema()


def _resolved(schema: Schema) -> Schema:
    """Without its reference, and without the choice of null."""
    if "$ref" in schema:
        own = {name: value for name, value in schema.items() if name != "$ref"}
        return _resolved(_schema()["$defs"][schema["$ref"].rpartition("/")[2]] | own)
    forms = [form for form in schema.get("anyOf", ()) if form != {"type": "null"}]
    if len(forms) != 1:
        return schema
    own = {name: value for name, value in schema.items() if name != "anyOf"}
    return _resolved(forms[0] | own | {"nullable": True})


def _row_schema(schema: Schema) -> Schema | None:
    rows = schema.get("additionalProperties")
    return rows if isinstance(rows, dict) else None


def _parts(schema: Schema, values: object, prefix: str) -> Iterator[Node]:
    given = values if isinstance(values, Mapping) else {}
    for name, own in schema["properties"].items():
        if name not in _SET_BY_THE_SERVICE:
            yield _node(own, given.get(name), prefix + name, name)


def _node(schema: Schema, value: Any, path: str, label: str) -> Node:
    schema = _resolved(schema)
    node = Node("field", path, label, schema.get("description", ""))
    if "properties" in schema:
        return node._replace(kind="table", parts=list(_parts(schema, value, f"{path}.")))
    if row_schema := _row_schema(schema):
        rows = [*(value or {}).items(), ("", None)]
        return node._replace(
            kind="rows",
            value="true" * (value == {}),
            parts=[
                _row(row_schema, name, row, f"{path}.{at}") for at, (name, row) in enumerate(rows)
            ],
            may_be_empty=bool(schema.get("nullable")) and not schema.get("minProperties"),
        )
    choices = ["true", "false"] if schema.get("type") == "boolean" else schema.get("enum", ())
    default = _written(schema.get("default"))
    default = "names, with commas between" if schema.get("type") == "array" else default
    return node._replace(value=_written(value), placeholder=default, choices=choices)


def _row(schema: Schema, name: str, value: object, path: str) -> Node:
    own = _node(schema, value, path, "share")
    parts = [Node("field", f"{path}.{_NAME}", "name", value=name), *(own.parts or [own])]
    return Node("table", path, name or "Add one", parts=parts)


def _written(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(plain, value))
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)


def _read(schema: Schema, fields: Mapping[str, str], path: str) -> Any:
    schema, prefix = _resolved(schema), path and f"{path}."
    if "properties" in schema:
        parts = {
            name: _read(own, fields, prefix + name) for name, own in schema["properties"].items()
        }
        return {name: value for name, value in parts.items() if value is not None} or None
    if row_schema := _row_schema(schema):
        return _read_rows(row_schema, fields, path) or ({} if prefix + _EMPTY in fields else None)
    if (text := fields.get(path)) is None or schema.get("type") == "string":
        return text
    if schema.get("type") == "array":
        return [name.strip() for name in text.split(",") if name.strip()]
    for number in (int, float):
        with suppress(ValueError, OverflowError):
            if math.isfinite(value := number(text)):
                return value
    return {"true": True, "false": False}.get(text, text)


def _read_rows(schema: Schema, fields: Mapping[str, str], path: str) -> dict[str, Any]:
    """A row is removed by clearing its name."""
    rows: dict[str, Any] = {}
    for row in takewhile(fields.__contains__, (f"{path}.{at}.row" for at in count())):
        row = row.removesuffix(".row")
        if (name := fields.get(f"{row}.{_NAME}")) in rows:
            raise Invalid("invalid_input", f"{path.partition('.')[0]}: two are called {name}")
        if name:
            blank: object = {} if "properties" in _resolved(schema) else 1
            rows[name] = blank if (value := _read(schema, fields, row)) is None else value
    return rows
