"""The manual's table of keys, from their declarations.

After a change to a key, write it anew: python -m tests.trial.protocol.reference
"""

import json
import re
from functools import cache
from pathlib import Path
from typing import get_args

from pydantic import BaseModel, TypeAdapter

from app.trial.protocol.declaring import LARGE, SMALL, keys_of
from app.trial.protocol.describing import keys_by_topic
from app.trial.protocol.protocol import Protocol

PAGE = Path(__file__).parents[3] / "docs" / "protocol.md"
_TABLE = re.compile(r"^\| key \| default \| allowed \|.*?\n(?!\|)", re.MULTILINE | re.DOTALL)


def page_with_todays_keys():
    rows = [("key", "default", "allowed", "amend", "meaning"), ("---",) * 5]
    for name, key in keys_by_topic():
        amend = _amendable(key)
        rows.append(_row(Protocol, name, name + " †" * (not key.blinded), amend))
        annotation = Protocol.model_fields[name].annotation
        for table in filter(_is_table, get_args(annotation)[:1] or [annotation]):
            for inner, declared in keys_of(table).items():
                says_itself = isinstance(key.amendable, str)
                inner_amend = _amendable(declared) if says_itself else amend
                rows.append(_row(table, inner, f"{name}.{inner}", inner_amend))
    table = "".join(re.sub(" +", " ", f"| {' | '.join(row)} |\n") for row in rows)
    return _TABLE.sub(lambda _: table, PAGE.read_text(encoding="utf-8"), count=1)


def _amendable(key):
    amend = key.amendable if isinstance(key.amendable, str) else "yes" * key.amendable
    return amend + ", as a whole" * key.amended_whole


def _is_table(kind):
    return isinstance(kind, type) and issubclass(kind, BaseModel)


@cache
def _properties(table):
    return TypeAdapter(table).json_schema()["properties"]


def _row(table, name, shown, amend):
    field = table.model_fields[name]
    if field.is_required() or name == "state":
        default = "by design" if table is Protocol else "required"
    elif field.default_factory:
        default = "none"
    elif isinstance(field.default, BaseModel):
        default = ""
    else:
        default = "none" if field.default is None else _written(field.default)
    schema = _properties(table)[name]
    allowed = _allowed(schema.get("anyOf", [schema])[0], field.default)
    return re.sub(r"[\w.]+", r"`\g<0>`", shown), default, allowed, amend, field.description


def _written(value):
    if isinstance(value, str):
        return f'`"{value}"`'
    return f"{value:g}" if isinstance(value, float) else json.dumps(value)


def _allowed(schema, default):
    if "enum" in schema:
        return "or " + ", ".join(_written(other) for other in schema["enum"] if other != default)
    if most := schema.get("maxItems", schema.get("maxProperties")):
        return f"up to {most}"
    if "maximum" not in schema:
        return ""
    low, high = schema["minimum"], schema["maximum"]
    if high < LARGE:
        return f"{low:g} to {high:,g}"
    return (
        ""
        if low < 0
        else "0 or more"
        if low == 0
        else "above 0"
        if low <= SMALL
        else f"{low:g} or more"
    )


if __name__ == "__main__":
    PAGE.write_text(page_with_todays_keys(), encoding="utf-8")
