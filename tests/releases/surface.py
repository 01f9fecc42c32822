"""What programs can be written against, and what a later release may not do to it."""

from pathlib import Path
from typing import NamedTuple

import typer
from pydantic import TypeAdapter

from app.cli.commands import commands as rebandit
from app.settings import ENV_PREFIX, Settings
from simulator.cli.commands import commands as rebandit_sim

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/openapi.json"))

_FLOORS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_CEILINGS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
_FORMS = ("pattern", "format")


class Field(NamedTuple):
    required: bool
    default: object
    forms: list  # the JSON schemas of which its value fits one


def commands():
    """Each command's arguments and flags, in the form of an OpenAPI document's parameters."""
    found = {}

    def visit(name, command):
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        found[name] = {
            spelling: {"required": p.required, "schema": _option_schema(p)}
            for p in command.params
            for spelling in (
                [f"argument {arguments.index(p) + 1}"]
                if p in arguments
                else [*p.opts, *p.secondary_opts]
            )
        }
        for word, inner in getattr(command, "commands", {}).items():
            visit(f"{name} {word}", inner)

    visit("rebandit", typer.main.get_command(rebandit))
    visit("rebandit-sim", typer.main.get_command(rebandit_sim))
    return found


def _option_schema(option):
    schema = TypeAdapter(option.type_descriptor.annotation).json_schema()
    if option.multiple:  # it can be given several times, or just once
        schema = {"anyOf": [schema, schema["items"]]}
    schema |= {
        "default": None if option.default is None else str(option.default),
        "minimum": getattr(option, "min", None),
        "maximum": getattr(option, "max", None),
    }
    return {name: value for name, value in schema.items() if value is not None}


def settings():
    described = Settings.model_json_schema()
    return {
        f"{ENV_PREFIX}{name}".upper(): {
            "required": name in described.get("required", ()),
            "schema": schema,
        }
        for name, schema in described["properties"].items()
    }


def broken_routes(released, current):
    """Compare two OpenAPI documents. Yields a sentence for each break."""
    for path, operations in released["paths"].items():
        for method, before in operations.items():
            route, after = f"{method.upper()} {path}", current["paths"].get(path, {}).get(method)
            if after is None:
                yield f"{route}: gone"
                continue
            found = [
                *_broken_inputs(_inputs(released, before), _inputs(current, after)),
                *_broken_outputs(_outputs(released, before), _outputs(current, after)),
            ]
            yield from (f"{route} {sentence}" for sentence in found)


def broken_commands(released, current):
    for name, before in released.items():
        if name not in current:
            yield f"{name}: gone"
        else:
            yield from (f"{name} {found}" for found in broken_parameters(before, current[name]))


def broken_parameters(released, current):
    return _broken_inputs(_parameter_fields({}, released), _parameter_fields({}, current))


def _same_default(before, after):
    """A table's default may gain keys, since the table may."""
    if isinstance(before, dict) and isinstance(after, dict):
        return before.items() <= after.items()
    return before == after


def _broken_inputs(released, current):
    """What was accepted is still accepted, and means the same."""
    for place, before in released.items():
        if (after := current.get(place)) is None:
            yield f"{'.'.join(place)}: gone"
        elif not _same_default(before.default, after.default):
            yield f"{'.'.join(place)}: has another default"
        elif not _covers(after.forms, before.forms):
            yield f"{'.'.join(place)}: accepts less"
    for place, after in current.items():
        could_be_left_out = place not in released or not released[place].required
        in_something_old = len(place) == 1 or place[:-1] in released
        if after.required and could_be_left_out and in_something_old:
            yield f"{'.'.join(place)}: newly required"


def _broken_outputs(released, current):
    """What was answered is still answered, with no new type. An enum may gain values."""
    for place, before in released.items():
        if (after := current.get(place)) is None:
            yield f"{'.'.join(place)}: gone"
        elif before.required and not after.required:
            yield f"{'.'.join(place)}: may be missing"
        elif not _types(after) <= _types(before) | _added_types(place):
            yield f"{'.'.join(place)}: has another type"


def _added_types(place):
    """Those that only a study with categories, or a retracted reward, can bring."""
    if place[-2:] in (
        ("state", "<additionalProperties>"),
        ("attributes", "<additionalProperties>"),
    ):
        return {("string", None)}
    return {("null", None)} if place[-1] in ("reward", "reward_sent") else set()


def _types(field):
    return {(form.get("type"), form.get("format")) for form in field.forms}


def _covers(wide_forms, narrow_forms):
    return all(any(_fits(narrow, wide) for wide in wide_forms) for narrow in narrow_forms)


def _fits(narrow, wide):
    types = narrow.get("type"), wide.get("type")
    return (
        (types[1] in (None, types[0]) or types == ("integer", "number"))
        and all(key in narrow and narrow[key] >= wide[key] for key in _FLOORS if key in wide)
        and all(key in narrow and narrow[key] <= wide[key] for key in _CEILINGS if key in wide)
        and all(narrow.get(key) == wide[key] for key in _FORMS if key in wide)
        and (not _choices(wide) or set() < _choices(narrow) <= _choices(wide))
    )


def _choices(form):
    return set(form.get("enum", [form["const"]] if "const" in form else []))


def _inputs(document, operation):
    parameters = {f"{p['in']} {p['name']}": p for p in operation.get("parameters", [])}
    found, body = _parameter_fields(document, parameters), operation.get("requestBody", {})
    for media_type, content in body.get("content", {}).items():
        found |= _fields(document, [content["schema"]], (media_type,), body.get("required", False))
    return found


def _outputs(document, operation):
    found = {}
    for status, response in operation["responses"].items():
        for media_type, content in response.get("content", {}).items():
            place = (f"{status} {media_type}",)
            found |= _fields(document, [content.get("schema", {})], place, False)
    return found


def _parameter_fields(document, parameters):
    found = {}
    for name, parameter in parameters.items():
        found |= _fields(document, [parameter["schema"]], (name,), parameter["required"])
    return found


def _fields(document, schemas, place, required):
    """The value at this place and every value within it, by place."""
    forms = [form for schema in schemas for form in _forms(document, schema)]
    found, inner = {place: Field(required, schemas[0].get("default"), forms)}, {}
    for form in forms:
        unnamed = {f"<{key}>": form.get(key) for key in ("items", "additionalProperties")}
        for name, schema in (form.get("properties", {}) | unnamed).items():
            if isinstance(schema, dict):
                inner.setdefault(name, []).append(schema)
    for name, own in inner.items():
        needed = any(name in form.get("required", ()) for form in forms)
        found |= _fields(document, own, (*place, name), needed)
    return found


def _forms(document, schema):
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    if "anyOf" in schema:
        return [form for option in schema["anyOf"] for form in _forms(document, option)]
    # Release 0.2.0 gave some bounds under pydantic's names.
    return [{{"ge": "minimum", "le": "maximum"}.get(key, key): v for key, v in schema.items()}]
