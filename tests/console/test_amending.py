"""An amendment changes what was typed, and nothing else."""

import tomllib

import pytest

from app.console.starting_points import starting_points
from tests.console.html_forms import form_in
from tests.console.test_pages import words_of
from tests.harness import ADMIN_KEY, Study, expect, refusal
from tests.visitor import Visitor

WHY = {"reason": "the board asked"}
ARMS = {"arms": {"tips": {"messages": {"a": 1, "b": 2}, "max_messages_per_day": 1}, "plain": {}}}


@pytest.fixture(scope="module")
def admin(service):
    return Visitor(service.url, ADMIN_KEY)


def amend_form(admin, study):
    return form_in(admin.get(f"/studies/{study.id}/manage/amend"))


def confirm(admin, review):
    return form_in(review).send(admin, confirmed="true")


def amend_by_api(study, changes, **more):
    return study.post("/amendments", {"changes": changes, **WHY, **more})


def last_changes(study):
    changes = study.items("/amendments")[-1]["changes"]
    return {name: change["after"] for name, change in changes.items()}


@pytest.mark.parametrize("name", starting_points())
def test_in_every_design_only_the_typed_key_changes(service, admin, name):
    keys = tomllib.loads(starting_points()[name].text)
    expect(service.http.post("/v1/studies", json={"id": f"to amend {name}", "protocol": keys}), 201)
    study = Study(service, f"to amend {name}")
    form = amend_form(admin, study)

    untouched = form.send(admin, **WHY)
    confirm(admin, form.send(admin, late_hours="7", **WHY))

    assert "Nothing would change" in untouched.text
    assert last_changes(study) == {"late_hours": 7}


def test_the_form_has_only_what_can_be_amended(service, admin):
    form = amend_form(admin, service.study(**ARMS))

    assert {
        "days",
        "late_hours",
        "allocation.lower",
        "arms.0.send",
        "arms.0.share",
        "arms.2.#",
    } <= form.fields.keys()
    assert not {"times_of_day", "noise_variance", "arms.0.teaches"} & form.fields.keys()


def test_a_cleared_field_removes_a_limit_and_a_cleared_name_a_kind(service, admin):
    study = service.study(**ARMS)
    form = amend_form(admin, study)
    cleared = [
        form.path_of("arms", "tips", "max_messages_per_day"),
        form.path_of("arms", "tips", "messages", "a") + ".#",
    ]

    confirm(admin, form.send(admin, **dict.fromkeys(cleared, ""), **WHY))

    tips = last_changes(study)["arms"]["tips"]
    assert (tips["max_messages_per_day"], tips["messages"]) == (None, {"b": 2})


def test_a_colleagues_change_to_another_key_stays(study, admin):
    review = amend_form(admin, study).send(admin, days="31", **WHY)
    expect(amend_by_api(study, {"max_messages_per_day": 1}), 201)

    confirm(admin, review)

    assert last_changes(study) == {"days": 31}
    assert study.get()["protocol"]["max_messages_per_day"] == 1


def test_a_colleagues_change_to_the_same_key_is_pointed_out_first(study, admin):
    review = amend_form(admin, study).send(admin, days="31", **WHY)
    expect(amend_by_api(study, {"days": 40, "max_messages_per_day": 1}), 201)

    refused = confirm(admin, review)
    again = form_in(refused)

    assert (refused.status_code, again.invalid) == (409, {"days"})
    assert (again.fields["days"], again.fields["max_messages_per_day"]) == ("31", "1")
    assert "Days has been amended to 40" in refused.text
    assert "Days: from 40 to 31" in words_of(again.send(admin))


def test_the_api_refuses_a_change_from_a_version_whose_key_has_changed(study):
    expect(amend_by_api(study, {"allocation": {"upper": 0.7}}), 201)

    clash = amend_by_api(study, {"allocation": {"upper": 0.9}}, from_version=1)

    assert "allocation.upper" in refusal(clash, 409, "protocol_changed")
    expect(amend_by_api(study, {"allocation": {"upper": 0.7}}, from_version=1), 200)
    expect(amend_by_api(study, {"allocation": {"lower": 0.1}}, from_version=1), 201)
    refusal(amend_by_api(study, {"days": 9}, from_version=9), 422, "invalid_input")


def test_the_api_gives_an_amendments_notes(study):
    notes = expect(amend_by_api(study, {"days": 9, "fixed_probability": 0.3}), 201)["notes"]

    assert [note.split()[0] for note in notes] == ["fixed_probability", "Anyone"]


def test_an_amendment_warns_that_held_decisions_stay(service):
    study = service.study(ahead_days=2, factors={"tone": {"shares": {"warm": 1, "dry": 1}}})

    retired = expect(amend_by_api(study, {"factors": {"tone": {"shares": {"dry": 0}}}}), 201)

    assert "up to 2 days ahead" in retired["notes"][0]
    assert expect(amend_by_api(study, {"late_hours": 2}), 201)["notes"] == []


def test_a_corrections_review_refuses_a_reward_out_of_range(study, admin):
    study.play([2, 2])
    form = form_in(admin.get(f"/studies/{study.id}/participants/p1/reward"))

    assert form_in(form.send(admin, day="1", reward="70", **WHY)).invalid == {"reward"}


def test_the_staff_log_calls_a_retraction_one(study, admin):
    study.play([2, 2])
    form = form_in(admin.get(f"/studies/{study.id}/participants/p1/retract"))

    form.send(admin, first_day="1", last_day="1", **WHY)

    log = words_of(admin.get(f"/studies/{study.id}/audit"))
    assert "Retracted a reward: p1 day 1, morning" in log


def test_amending_a_participant_keeps_the_zone_that_their_phone_has_just_set(study, admin):
    form = form_in(admin.get(f"/studies/{study.id}/participants/p1/amend"))
    expect(study.post("/participants/p1/amend", {"timezone": "Asia/Tokyo"}, study.token), 200)

    review = form.send(admin, consent_end_date="2027-01-20", **WHY)
    edited = form_in(form_in(review).send(admin, revise="true"))
    confirm(admin, edited.send(admin))

    participant = study.get("/participants/p1")
    assert "Tokyo" not in words_of(review)
    assert (participant["timezone"], participant["consent_end_date"]) == (
        "Asia/Tokyo",
        "2027-01-20",
    )


def test_a_review_that_is_no_longer_true_is_shown_anew(study, admin):
    form = form_in(admin.get(f"/studies/{study.id}/participants/p1/amend"))
    review = form.send(admin, timezone="Europe/Oslo", **WHY)
    expect(study.post("/participants/p1/amend", {"timezone": "Asia/Tokyo"}, study.token), 200)

    renewed = confirm(admin, review)

    assert "from Asia/Tokyo to Europe/Oslo" in words_of(renewed)
    assert study.get("/participants/p1")["timezone"] == "Asia/Tokyo"
    assert confirm(admin, renewed).status_code == 303


def test_the_review_of_an_override_gives_the_value_that_was_inherited(service, admin):
    keys = {"design": "custom", "reward": {"min": 0, "max": 1}}
    study = service.study(**keys, components={"walk": {"times_of_day": ["noon"]}})
    form = form_in(admin.get(f"/studies/{study.id}/manage/amend"))

    review = form.send(admin, keys="components.walk.allocation.upper = 0.7", **WHY)

    assert "walk allocation upper: from 0.8 to 0.7" in review.text
