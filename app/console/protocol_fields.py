"""A protocol's keys as a form's fields, and back. Both follow from the keys' declarations.

A field is named by its path, such as `allocation.upper`. In a table of named rows, the row's
position stands for its name, which may hold any character: `state.0.min`, and `state.0.#`.
"""

import csv
import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from difflib import SequenceMatcher
from functools import cache
from itertools import count, takewhile
from typing import Any

from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol

Schema = Mapping[str, Any]
Fields = Mapping[str, str]  # without the blank ones

# The last step in the path of a row's name, of the hidden field that every row has, and of the box
# that says a table has no rows.
NAME = "#"
ROW = "row"
EMPTY = "-"
# The values of that hidden field, for a row that was shown filled in, and for a blank one.
OLD_ROW = "true"
NEW_ROW = "new"
SHOWN_TIMES = "shown_times_of_day"  # a hidden field with `times_of_day` as the page showed it

# By table, the labels of a row's name and of its value. In any other, the value is a share.
ROW_LABELS = {
    "times": ("time of day", "time"),
    "when": ("depends on", "value"),
    "answers": ("reply", "reward"),
    "text_by": ("name", "text"),
}

_FLAGS = {"true": True, "false": False}
_SET_BY_THE_SERVICE = ("weak",)
_NAMES_A_TIME = re.compile(
    r"components\.\d+\.times_of_day|state\.\d+\.is|(?:components\.\d+\.)?dispatch\.times\.\d+\.#"
)


@cache
def protocol_schema() -> Schema:
    """Return the JSON schema of a protocol as users write it."""
    return Protocol.model_json_schema()


def resolved(schema: Schema) -> Schema:
    """Return a schema with its `$ref` followed, and a choice of null turned into `nullable`."""
    if "$ref" in schema:
        table = schema["$ref"].rpartition("/")[2]
        siblings = {name: value for name, value in schema.items() if name != "$ref"}
        return resolved(protocol_schema()["$defs"][table] | siblings | {"table": table})
    choices = [choice for choice in schema.get("anyOf", ()) if choice != {"type": "null"}]
    if len(choices) != 1:
        return schema
    siblings = {name: value for name, value in schema.items() if name != "anyOf"}
    return resolved(choices[0] | siblings | {"nullable": True})


def keys_in_table(schema: Schema) -> dict[str, Schema]:
    """Return the schema of each key that users may set in a table; none if this is no table."""
    keys = schema.get("properties", {})
    return {name: resolved(keys[name]) for name in keys if name not in _SET_BY_THE_SERVICE}


def row_schema(schema: Schema) -> Schema | None:
    """Return the schema of each row if this is a table of named rows, and otherwise None."""
    rows = schema.get("additionalProperties")
    return resolved(rows) if isinstance(rows, dict) else None


def may_be_empty(schema: Schema) -> bool:
    """Whether a table without rows differs from none, as it does in an arm or a component."""
    return bool(schema.get("nullable")) and not schema.get("minProperties")


def is_flag_or_names(schema: Schema) -> bool:
    """Whether a key takes true, false or a list of names, as `teaches` does."""
    return {"boolean", "array"} <= {choice.get("type") for choice in schema.get("anyOf", ())}


def table_name(path: str) -> str:
    """Return the key of the table of rows at this path, or of the one that this row is in."""
    return next(step for step in reversed(path.split(".")) if not step.isdigit())


def row_paths(fields: Fields, path: str) -> list[str]:
    """Return the paths of the rows that the table at `path` has in these fields."""
    paths = (f"{path}.{position}" for position in count())
    return list(takewhile(lambda row: f"{row}.{ROW}" in fields, paths))


def fields_of(keys: Mapping[str, Any]) -> dict[str, str]:
    """Return the fields that hold these keys."""
    return {path: text for path, text in _flatten(protocol_schema(), keys, "") if text}


def _flatten(schema: Schema, value: Any, path: str) -> Iterator[tuple[str, str]]:
    """Yield the path and the text of each field within a value."""
    prefix = f"{path}." if path else ""
    if not isinstance(value, Mapping):
        yield path, field_text(value)
    elif rows := row_schema(schema):
        if not value and may_be_empty(schema):
            yield prefix + EMPTY, "true"
        for position, (name, row) in enumerate(value.items()):
            yield f"{prefix}{position}.{ROW}", OLD_ROW
            yield f"{prefix}{position}.{NAME}", name
            yield from _flatten(rows, row, f"{prefix}{position}")
    else:
        for name, key_schema in keys_in_table(schema).items():
            yield from _flatten(key_schema, value.get(name), prefix + name)


def field_text(value: object) -> str:
    """Write a key's value as its field shows it."""
    if value is None:
        return ""
    if isinstance(value, list):
        return ", ".join(map(_quoted, value))
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")


def _quoted(name: str) -> str:
    """Put a name in quotes if a list could not otherwise hold it."""
    return '"' + name.replace('"', '""') + '"' if "," in name or name.startswith('"') else name


def _names_in(text: str) -> list[str]:
    """Read a list of names with commas between them."""
    line = " ".join(text[: csv.field_size_limit()].splitlines())
    names = next(csv.reader([line], skipinitialspace=True))
    return [name.strip() for name in names if name.strip()]


def keys_in(fields: Fields) -> dict[str, Any]:
    """Return the unchecked protocol that a form's fields give.

    What is blank is left out, and what is no number stays text.
    """
    keys: dict[str, Any] = _read(protocol_schema(), fields, "") or {}
    return keys


def _read(schema: Schema, fields: Fields, path: str) -> Any:
    """Read the value of the key at `path` from a form's fields, or None if it is blank."""
    prefix = f"{path}." if path else ""
    if table := keys_in_table(schema):
        values = {name: _read(table[name], fields, prefix + name) for name in table}
        if values.get("values"):  # a category's default is text, even if it looks like a number
            values["default"] = fields.get(prefix + "default")
        return {name: value for name, value in values.items() if value is not None} or None
    if rows := row_schema(schema):
        return _read_rows(rows, fields, path) or ({} if prefix + EMPTY in fields else None)
    text = fields.get(path)
    if text is None or schema.get("type") == "string":
        return text and text.replace("\r\n", "\n")  # as a browser ends a line
    if schema.get("type") == "array" or (is_flag_or_names(schema) and text not in _FLAGS):
        return _names_in(text)
    for number_type in (int, float):
        with suppress(ValueError, OverflowError):
            number = number_type(text)
            if math.isfinite(number):
                return number
    return _FLAGS.get(text, text)


def _read_rows(schema: Schema, fields: Fields, path: str) -> dict[str, Any]:
    """Read a table of named rows from a form's fields. A row whose name was cleared is left out."""
    rows: dict[str, Any] = {}
    key = path.partition(".")[0]
    for row_path in row_paths(fields, path):
        name = fields.get(f"{row_path}.{NAME}")
        value = _read(schema, fields, row_path)
        if name in rows:
            raise Invalid("invalid_input", f"{key}: two are called {name}")
        if name and value is None and table_name(path) in ROW_LABELS and not keys_in_table(schema):
            _, value_label = ROW_LABELS[table_name(path)]
            raise Invalid("invalid_input", f"{key}: “{name}” needs a {value_label}")
        if name:
            blank: object = {} if keys_in_table(schema) else 1
            rows[name] = blank if value is None else value
        elif value is not None and fields[f"{row_path}.{ROW}"] == NEW_ROW:
            raise Invalid("invalid_input", f"{key}: the row that you added needs a name")
    return rows


def with_renamed_times(fields: Fields) -> dict[str, str]:
    """Return the fields, with a renamed time of day also renamed wherever it is used."""
    before = _names_in(fields.get(SHOWN_TIMES, ""))
    after = _names_in(fields.get("times_of_day", ""))
    renamed: dict[str, str] = {}
    for kind, start, end, new_start, new_end in SequenceMatcher(None, before, after).get_opcodes():
        if kind == "replace" and end - start == new_end - new_start:
            pairs = zip(before[start:end], after[new_start:new_end], strict=True)
            renamed |= {old: new for old, new in pairs if old not in after and new not in before}

    def with_new_names(path: str, text: str) -> str:
        if path.endswith(".times_of_day"):
            return field_text([renamed.get(name, name) for name in _names_in(text)])
        return renamed.get(text, text)

    def names_a_time(path: str) -> bool:
        is_condition = path.startswith("texts.") and fields.get(f"{path}.{NAME}") == "time_of_day"
        return is_condition or bool(_NAMES_A_TIME.fullmatch(path))

    return {
        path: with_new_names(path, text) if renamed and names_a_time(path) else text
        for path, text in fields.items()
    }
