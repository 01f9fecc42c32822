"""`rebandit-sim rehearse` plays the people on a study's own roster."""

import csv
import re

import pytest

from tests.commands import rebandit, rebandit_sim
from tests.harness import START, expect
from tests.messy import assert_verifies
from tests.processes import error_line, run
from tests.texting import QUESTION, TEXTING, reply

PILL_AND_WALK = TEXTING | {
    "days": 3,
    "dispatch": None,
    "question": None,
    "policy": "rebandit",
    "components": {
        "pill": {
            "times_of_day": ["morning"],
            "dispatch": {"times": {"morning": "09:00-10:00"}},
            "question": QUESTION | {"unanswered": None, "open_minutes": 5},
        },
        "walk": {
            "times_of_day": ["evening"],
            "dispatch": {"times": {"evening": "17:00-18:00"}},
            "reward": {"min": 0, "max": 3000},
        },
    },
}


def with_roster(service, **keys):
    study = service.study(**PILL_AND_WALK | keys)
    study.enrol("p2", timezone="America/Chicago")
    study.enrol("p3", timezone="Asia/Tokyo", start_date="2027-01-06")
    return study


def rehearse(study, *options):
    url = study.service.runtime.database_url
    return rebandit_sim("rehearse", study.id, "--missed", 0, *options, database_url=url).stdout


def rewards(study, component=None):
    return {
        (row["participant_id"], row["index"]): row["reward"]
        for row in study.export()
        if row["status"] == "decided" and component in (None, row["component"])
    }


def test_everyone_answers_in_their_own_zone_and_from_their_own_day(service):
    study = with_roster(service)

    printed = rehearse(study)

    assert len(rewards(study)) == 18
    assert all(rewards(study).values())
    assert re.search(r"answers +9 .*\nother rewards sent +9 ", printed)
    assert study.items("/inbox") == []
    assert study.get("/policies/latest?component=walk")["rewards_used"] == 9
    assert_verifies(study)


@pytest.mark.slow
def test_a_run_in_parts_goes_on_with_the_same_people(service):
    whole, in_parts = (with_roster(service, send="always") for _ in range(2))

    rehearse(whole)
    rehearse(in_parts, "--days", 1)
    in_parts.enrol("a later one", start_date="2027-01-05")
    rehearse(in_parts)

    assert rewards(whole).items() < rewards(in_parts).items()


@pytest.mark.slow
def test_a_wearables_file_holds_what_would_have_been_sent(service, tmp_path):
    sent, worn = (with_roster(service, send="always") for _ in range(2))
    path = tmp_path / "steps.csv"

    rehearse(sent)
    rehearse(worn, "--days", 2, "--wearable", f"walk={path}")
    rehearse(worn, "--wearable", f"walk={path}")

    assert not any(rewards(worn, "walk").values())
    with path.open() as file:
        assert [row["value"].isdecimal() for row in csv.DictReader(file)] == [True] * 9
    how = "--component", "walk", "--minutes", 60, "--complete", "--yes"
    rebandit("rewards", "import", worn.id, path, *how, database_url=service.runtime.database_url)
    assert rewards(worn) == rewards(sent)


@pytest.mark.slow
def test_a_wearables_file_keeps_what_a_run_with_other_options_sent(service, tmp_path):
    study, path = with_roster(service, send="always"), tmp_path / "steps.csv"
    rehearse(study, "--days", 2)
    earlier = rewards(study, "walk")

    rehearse(study, "--seed", 1, "--effect", 0.5, "--wearable", f"walk={path}")
    how = "--component", "walk", "--minutes", 60, "--complete", "--yes"
    rebandit("rewards", "import", study.id, path, *how, database_url=service.runtime.database_url)

    assert earlier
    assert earlier.items() < rewards(study, "walk").items()


@pytest.mark.slow
def test_the_rosters_attributes_and_the_peoples_states_are_used(service):
    site = {"from": "attribute", "values": ["north", "south"], "default": "north"}
    priors = {"intercept": {"mean": 500, "sd": 1}, "site": {"mean": 2000, "sd": 1}}
    walk = PILL_AND_WALK["components"]["walk"] | {"baseline": priors, "noise_variance": 100}
    keys = {"state": {"site": site, "mood": {"min": 0, "max": 1}}, "days": 1}
    keys["components"] = PILL_AND_WALK["components"] | {"walk": walk}
    study = service.study(**PILL_AND_WALK | keys)
    for number in range(6):
        study.enrol(f"south {number}", attributes={"site": "south"})

    rehearse(study, "--effect", 0)

    assert {row["available"] for row in study.export()} == {"1"}  # `mood` has no default
    for (who, _), steps in rewards(study, "walk").items():
        assert (float(steps) > 1500) == who.startswith("south")


def test_those_who_have_left_or_are_missed_give_nothing(service):
    study, silent = with_roster(service), with_roster(service)
    reply(study, "STOP")
    expect(study.staff("withdraw", "p2"), 200)
    expect(study.staff("erase", "p3", confirm="p3"), 200)

    rehearse(study)
    rehearse(silent, "--missed", 1)

    assert not any(rewards(study, "pill").values())
    assert {who for who, _ in rewards(study)} == {"p1"}
    assert silent.count("rewards") == 0


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({"clock": "live", "starts_at": START.replace(year=2026)}, [], "only a rehearsal"),
        ({"components": {"app": {"times_of_day": ["morning"]}}, "texts": {}}, [], "`dispatch`"),
        ({}, ["--wearable", "steps.csv"], "COMPONENT=FILE"),
        ({}, ["--wearable", "pill=steps.csv"], "the answer to a question"),
        ({}, ["--wearable", "walk=/no/such/steps.csv"], "a folder that exists"),
    ],
)
def test_a_refusal_comes_before_anything_is_played(service, keys, options, cause):
    study = service.study(**PILL_AND_WALK | keys)
    url = service.runtime.database_url

    refused = run("rebandit-sim", "rehearse", study.id, *options, database_url=url)

    assert cause in error_line(refused)
    assert study.count("rewards") == 0
