"""What a protocol may cost the service is bounded."""

import pytest

from tests.harness import expect, refusal
from tests.sensing import SENSING, sensed
from tests.service.decisions.test_ahead import fetch

MANY = [f"n{number}" for number in range(3_000)]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"components": {name: {"times_of_day": [name]} for name in MANY}}, "at most 12 entries"),
        ({"components": {"walk": {"times_of_day": MANY}}}, "at most 24 entries"),
        ({"baseline": MANY}, "over 128 weights"),
    ],
)
def test_a_limit_is_checked_before_any_work(service, keys, cause):
    created = service.http.post("/v1/studies", json={"id": "huge", "protocol": SENSING | keys})

    assert cause in refusal(created, 422, "invalid_input")


def test_old_amendments_leave_the_memory_and_still_govern_their_points(service):
    study = service.study(**SENSING, ahead_days=2, send="always", max_messages_per_day=2)
    expect(study.amend(max_messages_per_day=1), 201)
    fetch(study, 1, state={"steps": 1})
    for most in range(2, 14):
        expect(study.amend(max_messages_per_day=most), 201)

    assert sum(study_id == study.id for study_id, _ in service.runtime._studies) <= 7
    assert [expect(study.decide(index, sensed()), 200)["action"] for index in (1, 2)] == [1, 0]
