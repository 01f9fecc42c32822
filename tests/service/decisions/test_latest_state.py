"""The latest values that a phone or a backend sends for the service's own decisions."""

import pytest

from tests.harness import expect, refusal
from tests.service.participants.test_contacts import TEXTING

STATES = {"steps": {"min": 0, "max": 1, "default": 0}, "mood": {"min": 1, "max": 5, "default": 3}}


@pytest.fixture
def study(service):
    return service.study(**TEXTING | {"state": STATES})


def send(study, **body):
    return study.post("/participants/p1/state", body, study.token)


def in_force(study, **body):
    answer = expect(send(study, **body), 200)
    return answer["state"], answer["available"]


def test_values_merge_and_null_makes_one_unknown(study):
    assert in_force(study) == ({}, True)
    assert in_force(study, state={"steps": 0.5}, available=False) == ({"steps": 0.5}, False)
    assert in_force(study, state={"mood": 2}) == ({"steps": 0.5, "mood": 2}, False)
    assert in_force(study, state={"steps": None}, available=True) == ({"mood": 2}, True)


@pytest.mark.parametrize("state", [{"steps": 2}, {"steps": "1"}, {"stepz": 1}])
def test_a_bad_value_is_named_and_nothing_is_stored(study, state):
    detail = refusal(send(study, state={"mood": 2} | state, available=False), 422, "invalid_input")

    assert detail.startswith(f"state.{min(state)}: ")
    assert in_force(study) == ({}, True)


def test_a_lenient_protocol_notes_what_it_clips_or_drops(service):
    study = service.study(**TEXTING, out_of_range="clip", extra_fields="keep")

    answer = expect(send(study, state={"steps": 2, "battery": 1}), 200)

    assert answer["state"] == {"steps": 2}
    assert [note.partition(":")[0] for note in answer["notes"]] == ["state.steps", "state.battery"]


def test_a_study_without_dispatch_says_that_it_would_not_heed_them(service):
    refusal(send(service.study(), available=False), 409, "not_dispatched")


def test_they_are_refused_after_a_withdrawal_and_go_with_an_erasure(study):
    in_force(study, state={"steps": 1})
    expect(study.staff("withdraw"), 200)

    refusal(send(study, state={"steps": 0}), 409, "withdrawn")
    expect(study.staff("erase", confirm="p1"), 200)

    assert study.count("latest_states") == 0
