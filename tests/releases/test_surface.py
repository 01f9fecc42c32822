"""A program written against a release runs on this one."""

import json
from copy import deepcopy

import pytest

from tests.harness import expect
from tests.releases import surface
from tests.releases.surface import RELEASES

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def released(release, name):
    return json.loads((release / f"{name}.json").read_text())


@each_release
def test_every_released_route_and_field_is_kept(release, service):
    current = expect(service.http.get("/openapi.json"), 200)

    assert list(surface.broken_routes(released(release, "openapi"), current)) == []


@each_release
def test_every_released_command_and_flag_is_kept(release):
    assert list(surface.broken_commands(released(release, "commands"), surface.commands())) == []


@each_release
def test_every_released_setting_is_kept(release):
    assert list(surface.broken_parameters(released(release, "settings"), surface.settings())) == []


def changed(document, place, value):
    """None removes what is there."""
    copy = inner = deepcopy(document)
    *way, last = place.split("|")
    for key in way:
        inner = inner[key]
    if value is None:
        del inner[last]
    else:
        inner[last] = value
    return copy


SCHEMAS = "components|schemas|"
COMPARISONS = {
    "openapi": surface.broken_routes,
    "commands": surface.broken_commands,
    "settings": surface.broken_parameters,
}


@pytest.mark.parametrize(
    ("name", "place", "value", "named"),
    [
        ("openapi", "paths|/readyz", None, "GET /readyz: gone"),
        ("openapi", "paths|/v1/keys|get|parameters", [], "query limit: gone"),
        ("openapi", SCHEMAS + "Decision|properties|seed", None, ".seed: gone"),
        ("openapi", SCHEMAS + "Decision|properties|seed|type", "string", "seed: has another type"),
        ("openapi", SCHEMAS + "Job|required", [], "items.<items>.id: may be missing"),
        ("openapi", SCHEMAS + "Protocol|properties|shrinkage", None, "protocol.shrinkage: gone"),
        ("openapi", SCHEMAS + "Protocol|properties|days|maximum", 729, "days: accepts less"),
        ("openapi", SCHEMAS + "Protocol|properties|days|default", 31, "days: has another default"),
        ("openapi", SCHEMAS + "Protocol|properties|allocation|default|c", 1, "has another default"),
        ("openapi", SCHEMAS + "NewKey|properties|role|enum", ["admin"], "role: accepts less"),
        ("openapi", SCHEMAS + "NewStudy|required", ["id", "seed"], "seed: newly required"),
        ("commands", "rebandit db restore", None, "rebandit db restore: gone"),
        ("commands", "rebandit serve|--port", None, "rebandit serve --port: gone"),
        ("commands", "rebandit serve|--port|required", True, "--port: newly required"),
        ("settings", "REBANDIT_BACKUP_DIR", None, "REBANDIT_BACKUP_DIR: gone"),
        ("settings", "REBANDIT_BACKUP_KEEP|schema|minimum", 2, "KEEP: accepts less"),
    ],
)
def test_each_kind_of_break_is_noticed(name, place, value, named):
    document = released(RELEASES[0], name)

    found = list(COMPARISONS[name](document, changed(document, place, value)))

    assert any(sentence.endswith(named) for sentence in found), found


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("Protocol|properties|days|maximum", 1_000),
        ("Protocol|properties|days|type", "number"),
        ("Protocol|properties|new", {"properties": {"days": {}}, "required": ["days"]}),
        ("Decision|properties|new", {"type": "string"}),
    ],
)
def test_an_addition_is_no_break(place, value):
    document = released(RELEASES[0], "openapi")

    assert list(surface.broken_routes(document, changed(document, SCHEMAS + place, value))) == []
