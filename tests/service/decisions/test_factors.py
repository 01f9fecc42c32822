import hmac
import json
import math

import numpy as np
import pytest

from tests.designs import page
from tests.harness import FORCE, SEED, expect, refusal
from tests.messy import assert_verifies, mismatches, unreadable_policies
from tests.sensing import SENSING, decide_all, sensed
from tests.service.monitoring.test_monitoring import ongoing

FRAMING = {"shares": {"neutral": 2, "gain": 1, "loss": 1}, "learned": True, "moderators": ["steps"]}
FACTORS = {"framing": FRAMING, "length": {"shares": {"short": 3, "long": 1}}}
WHICH = SENSING | {"send": "always", "factors": FACTORS}
SHARES = {"neutral": 0.5, "gain": 0.25, "loss": 0.25}


def teach(study, points, best, first=1):
    """Each person's reward is high after their own best framing."""
    for index in range(first, first + points):
        study.go_to(index)
        for who, level in best.items():
            answer = expect(study.decide(index, sensed(), who), 201)
            sent = answer["factors"].get("framing", {}).get("level")
            expect(study.reward(index, 2 + 4 * (sent == level) + index % 3 / 3, who), 201)


def test_each_factor_has_its_own_draw_and_the_kinds_keep_theirs(service):
    keys = {"policy": "fixed", "messages": {"tip": 1, "fact": 1}}
    before = service.study(**SENSING | keys)
    study = service.study(**SENSING | keys | {"factors": {"length": FACTORS["length"]}})

    answers, released = decide_all(study, range(1, 13)), decide_all(before, range(1, 13))

    assert [one | {"factors": {}} for one in answers] == released
    assert {answer["action"] for answer in answers} == {0, 1}
    for answer, row in zip(answers, study.export(), strict=True):
        label = f"p1:{answer['index']}:factor:length".encode()
        uniform = int.from_bytes(hmac.digest(SEED.encode(), label, "sha256")[:8]) / 2**64
        level, chance = ("short", 0.75) if uniform < 0.75 else ("long", 0.25)
        sent = {"length": {"level": level, "probability": chance}} if answer["action"] else {}
        assert answer["factors"] == sent
        cells = row["factor_length"], row["factor_length_probability"]
        assert cells == ((level, str(chance)) if sent else ("", ""))
    assert expect(study.decide(12, sensed()), 200) == answers[-1]
    assert_verifies(study)


@pytest.fixture(scope="module")
def taught(service):
    study = service.study(**WHICH | {"preset": "recommended-2"})
    best = {"p1": "gain", "p2": "loss", "p3": "gain", "p4": "loss"}
    for who in list(best)[1:]:
        study.enrol(who)
    teach(study, 24, best)
    return study, best


def test_it_learns_each_persons_level_by_the_contracts_formula(taught):
    study, best = taught

    for who, level in best.items():
        trace = study.trace(24, who)
        found, policy = (
            trace["factors"]["framing"],
            study.get(f"/policies/{trace['policy_version']}"),
        )
        ((means,),) = study.sql(
            "SELECT mean FROM participant_posteriors WHERE study_id = :study "
            "AND participant_id = :who AND policy_version = :version",
            who=who,
            version=policy["version"],
        )
        weights = dict(zip(policy["terms"], means, strict=True))
        values = [
            weights[f"level.framing:{own}:intercept"] + 0.5 * weights[f"level.framing:{own}:steps"]
            for own in SHARES
        ]
        powers = np.exp(70 / math.sqrt(policy["noise_variance"]) * (np.array(values) - max(values)))
        expected = 0.4 * np.array([*SHARES.values()]) + 0.6 * powers / powers.sum()
        assert [found["probabilities"][own] for own in SHARES] == pytest.approx(expected)
        assert found["probabilities"][level] == pytest.approx(0.7, abs=0.01)
        assert (trace["probability"], trace["factors"]["length"]["deviations"]) == (1, None)
    assert ongoing(study) == []
    assert_verifies(study)


def test_staff_see_each_factor_on_the_pages(taught):
    study, _ = taught
    drawn = study.trace(24)["factors"]["framing"]

    why = page(study, "/participants/p1/decisions/24")

    assert f"{100 * drawn['draw']:.2f}" in why
    assert all(f"{own:.1%}" in why for own in drawn["probabilities"].values())
    assert "Which framing works best" in page(study, "/learning", reason="a look")
    assert f"framing: {drawn['level']}" in page(study, "/participants/p1")
    assert "Messages whose length was short" in page(study, "/report", closed="1")
    assert "--factor" in page(study, "/results", reason="a test")


def test_blinded_staff_see_no_factor(taught):
    study, _ = taught
    key = study.service.key("coordinator", study.id)

    blinded = [page(study, path, key) for path in ("/participants/p1", "/protocol")]

    assert "framing" not in "".join([*blinded, page(study, "/report", key, reason="a test")])


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("framing,level", "another"),
        ("framing,probability", 0.123),
        ("framing,probabilities,loss", 0.123),
        ("framing,deviations,gain", 0.123),
        ("length,draw", 0.123),
        ("length", None),
        ("more", {}),
    ],
)
def test_a_changed_level_is_found_by_verify_and_by_a_fingerprint(service, path, value):
    study = service.study(**WHICH)
    decide_all(study, [1])
    line = expect(study.change("close"), 200)["fingerprint"]

    change = (
        "UPDATE decisions SET factors = jsonb_set(factors, :path, :value) WHERE study_id = :study"
    )
    study.sql(FORCE + change, path=f"{{{path}}}", value=json.dumps(value))

    found = mismatches(service.runtime.database_url, study.id)
    assert any(one.field.startswith("factors") for one in found)
    assert len(mismatches(service.runtime.database_url, study.id, line)) > len(found)


def test_whether_to_send_reflects_the_message_that_would_be_sent(service):
    study = service.study(**SENSING | {"factors": {"framing": FRAMING}, "action_cost": 0})
    teach(study, 30, {"p1": "gain"})

    trace = study.trace(30)

    (sent, *_) = (t for t in map(study.trace, (30, 29, 28, 27)) if t["action"])
    found = sent["factors"]["framing"]
    ((average,),) = study.sql(
        "SELECT mean FROM audit.participant_posteriors WHERE study_id = :study "
        "AND term = 'beta.intercept' AND policy_version = :version",
        version=sent["policy_version"],
    )
    lead = sum((found["probabilities"][own] - 1 / 3) * found["deviations"][own] for own in SHARES)
    assert lead > 0.1
    assert sent["advantage_mean"] == pytest.approx(average + lead)
    assert 0.2 <= trace["probability"] <= 0.8
    assert_verifies(study)


def test_a_retired_level_is_never_drawn_again_in_any_arm(service):
    own = {"factors": {"framing": {"shares": {"gain": 1, "loss": 9}, "learned": False}}}
    study = service.study(**WHICH | {"arms": {"a": {}, "b": own}})
    people = {arm: study.enrol(arm, arm=arm) and "loss" for arm in "ab"}
    teach(study, 10, people)

    expect(study.amend(factors={"framing": {"shares": {"loss": 0}}}), 201)
    teach(study, 4, people, first=11)

    chances = [study.trace(14, who)["factors"]["framing"]["probabilities"] for who in people]
    assert (chances[0].keys(), chances[1]) == ({"neutral", "gain"}, {"gain": 1})
    assert sum(chances[0].values()) == pytest.approx(1)
    assert "retired" in page(study, "/learning", reason="a look")
    for change in ({"shares": {"new": 1}}, {"learned": False}, {"moderators": []}):
        assert "must stay" in refusal(
            study.amend(factors={"framing": change}), 422, "invalid_input"
        )
    assert_verifies(study)


def test_a_warm_up_and_a_failed_policy_still_send_by_the_shares(start_service):
    service = start_service()
    study = service.study(**WHICH | {"warm_up": {"days": 1}})
    teach(study, 3, {"p1": "gain"})
    study.go_to(4)

    with unreadable_policies(service):
        expect(study.decide(4, sensed()), 201)

    traces = [study.trace(index) for index in (2, 3, 4)]
    assert [(t["probability"], t["warm_up"], t["fallback"]) for t in traces] == [
        (1, True, False),
        (1, False, False),
        (1, False, True),
    ]
    assert [t["factors"]["framing"]["probabilities"] == SHARES for t in traces] == [
        True,
        False,
        True,
    ]
    study.go_to(5)
    assert {kind for kind, *_ in ongoing(study)} == {"fallback"}
    assert_verifies(study)
