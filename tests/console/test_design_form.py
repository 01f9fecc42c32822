"""The design form has one design, and its review tells the truth about it."""

import tomllib
from uuid import uuid4

import pytest

from app.console.protocol_fields import fields_of, keys_in
from app.console.starting_points import starting_points
from app.trial.assignment.review import design_notes
from app.trial.protocol.describing import explained
from app.trial.protocol.new import check_protocol
from tests.console.html_forms import form_in
from tests.console.test_pages import words_of
from tests.harness import ADMIN_KEY, Study, expect
from tests.processes import run
from tests.visitor import Visitor
from tests.walking import EXAMPLES, example

BARE = {"design": "custom", "times_of_day": ["morning", "noon"], "reward": {"min": 0, "max": 3}}
FIXED = BARE | {"policy": "fixed"}


@pytest.fixture(scope="module")
def admin(service):
    return Visitor(service.url, ADMIN_KEY)


def design_form(admin, start="yes-or-no"):
    return form_in(admin.get(f"/new-study/design?start={start}"))


def notes_on(keys):
    return design_notes(check_protocol(keys), keys)


def test_review_download_and_create_all_use_what_was_typed(service, admin):
    typed = {"id": uuid4().hex, "days": "28", "timezone": "america/detroit"}
    form = design_form(admin)

    review = form.send(admin, review="true", **typed)
    files = form.send(admin, download="true", **typed), form_in(review).send(admin, download="true")
    form_in(review).send(admin, confirmed="true")

    assert "takes part for 28 days" in review.text
    for keys in (
        *(tomllib.loads(f.text) for f in files),
        Study(service, typed["id"]).get()["protocol"],
    ):
        assert (keys["days"], keys["timezone"]) == (28, "America/Detroit")


def test_a_taken_id_keeps_the_design(study, admin):
    refused = design_form(admin).send(admin, id=study.id, days="28", review="true")

    again = form_in(refused)
    assert (again.invalid, again.fields["days"]) == ({"id"}, "28")
    assert "takes part for 28 days" in again.send(admin, id=uuid4().hex, review="true").text


@pytest.mark.parametrize("mistake", [{"timezone": "Detroit"}, {"id": "a/b"}, {"days": "0"}])
def test_a_mistake_beside_an_uploaded_file_keeps_the_file(admin, mistake):
    content = (EXAMPLES / "walking.toml").read_text().encode("utf-16")
    good = {"id": uuid4().hex, "timezone": "", "days": ""}

    again = form_in(form_in(admin.get("/new-study")).send(admin, content, **good | mistake))

    assert again.invalid == mistake.keys()
    assert "names its own states" in again.send(admin, **good).text


def test_a_mistake_in_an_uploaded_file_can_be_mended_in_the_form(admin):
    form = form_in(admin.get("/new-study"))

    again = form_in(form.send(admin, b'days = "9"', id=uuid4().hex))

    assert (again.invalid, again.fields["toml"]) == ({"toml"}, 'days = "9"')
    assert "takes part for 9 days" in again.send(admin, toml="days = 9").text


def test_a_row_without_a_name_is_not_dropped_silently(admin):
    refused = design_form(admin).send(admin, **{"state.1.min": "0", "state.1.max": "5"})

    assert "needs a name" in refused.text
    assert form_in(refused).fields["state.1.max"] == "5"


def test_a_renamed_time_of_day_is_renamed_in_components_and_states(admin):
    typed = {
        "times_of_day": "morning, noon, dusk",
        "shown_times_of_day": "morning, noon, evening",
        "components.0.#": "tip",
        "components.0.times_of_day": "noon, evening",
    }

    keys = tomllib.loads(design_form(admin).send(admin, download="true", **typed).text)

    assert keys["components"]["tip"]["times_of_day"] == ["noon", "dusk"]
    assert keys["state"]["evening"]["is"] == "dusk"


def test_a_time_that_only_a_component_has_gets_a_note():
    (note,) = notes_on(FIXED | {"components": {"tip": {"times_of_day": ["noon", "dusk"]}}})

    assert "morning, noon, dusk" in note


@pytest.mark.parametrize("start", ["yes-or-no", "a-number", "events"])
def test_each_default_that_is_shown_is_the_one_that_holds(admin, start):
    form = design_form(admin, start)
    keys = tomllib.loads(starting_points()[start].text)
    in_force = fields_of(check_protocol(keys).model_dump())
    shown = {
        path: text
        for path, text in form.placeholders.items()
        if text and path in in_force and not form.fields[path]
    }

    assert {"allocation.b", "noise_variance", "late_hours"} <= shown.keys()
    for path, text in shown.items():
        assert text == in_force[path] or float(text) == pytest.approx(float(in_force[path]), 1e-3)


def test_any_names_come_through_the_form():
    site = {"values": ["NA", "1", "a, b", '"c"'], "default": "1"}

    assert keys_in(fields_of({"state": {"a.b": site}})) == {"state": {"a.b": site}}


def test_the_protocol_says_where_each_probability_holds():
    arms = {"low": {"fixed_probability": 0.25}, "high": {"fixed_probability": 0.75}}

    sentences = [sentence for _, sentence in explained(check_protocol(FIXED | {"arms": arms}))]

    assert [sentence for sentence in sentences if "fixed probability is" in sentence] == [
        "In the arm “low”: the fixed probability is 25%.",
        "In the arm “high”: the fixed probability is 75%.",
    ]


@pytest.mark.parametrize(
    ("keys", "unused"),
    [
        (BARE | {"warm_up": {"days": 1}, "fixed_probability": 0.3}, "fixed_probability"),
        (FIXED | {"allocation": {"upper": 0.7}}, "allocation"),
        (FIXED | {"update_time": "05:00"}, "update_time"),
        (FIXED | {"min_minutes_between_events": 5}, "min_minutes_between_events"),
        (
            BARE | {"preset": "recommended-2", "warm_up": {"days": 1}, "action_cost": 1},
            "action_cost",
        ),
        (
            FIXED | {"fixed_probability": 0.3, "components": {"a": {"fixed_probability": 0.6}}},
            "fixed_probability",
        ),
        (
            FIXED | {"arms": {"a": {}, "b": {"send": "never", "fixed_probability": 0.6}}},
            "arms.b.fixed_probability",
        ),
    ],
)
def test_a_key_that_has_no_effect_gets_a_note(keys, unused):
    assert [note.split()[0] for note in notes_on(keys) if "no effect" in note] == [unused]


@pytest.mark.parametrize("name", starting_points())
def test_no_starting_point_has_a_key_without_effect(name):
    notes = notes_on(tomllib.loads(starting_points()[name].text))

    assert [note for note in notes if "no effect" in note or "is added" in note] == []


def test_the_review_the_api_and_the_command_give_the_same_notes(service, admin, tmp_path):
    text = "fixed_probability = 0.3\n" + (EXAMPLES / "medication.toml").read_text()
    (tmp_path / "protocol.toml").write_text(text)
    sent = {"id": uuid4().hex, "protocol": example("medication.toml") | {"fixed_probability": 0.3}}

    notes = expect(service.http.post("/v1/studies", json=sent), 201)["notes"]
    review = words_of(admin.post("/new-study", id=uuid4().hex, toml=text))
    printed = run(
        "rebandit", "study", "create", uuid4().hex, "--protocol", tmp_path / "protocol.toml",
        database_url=service.runtime.database_url,
    ).stderr  # fmt: skip

    assert [note for note in notes if "at its bound" in note or "no effect" in note] == notes[-2:]
    assert all(note in review and note in " ".join(printed.split()) for note in notes)
