import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.bandit.model import Gaussian
from app.trial.assignment.assigning import DecisionInputs, assign
from app.trial.assignment.draw import Draw
from app.trial.assignment.rules import rules_for
from app.trial.errors import Invalid
from app.trial.learning.beliefs import Belief
from app.trial.participants.situations import Situation
from app.trial.protocol.new import check_protocol
from app.trial.protocol.notes import protocol_notes
from app.trial.protocol.stages import Pathway
from tests.sensing import SENSING

TWO = {"shares": {"a": 1, "b": 1}, "learned": True}


def protocol(factor, **keys):
    return check_protocol(SENSING | {"send": "always", "factors": {"f": factor}} | keys)


@given(
    st.lists(st.integers(0, 5), min_size=2, max_size=6).filter(any),
    st.floats(0, 1),
    st.sampled_from([0, 1e-3, 1, 1e300]),
    st.floats(0, 1, exclude_max=True),
)
def test_no_level_falls_below_its_floor_whatever_is_believed(shares, exploration, scale, uniform):
    named = {f"l{at}": share for at, share in enumerate(shares)}
    rules = rules_for(protocol({"shares": named, "learned": True, "exploration": exploration}))
    size = len(rules.model.advantage_weights)
    belief = Belief(
        1, 1, 1.0, Gaussian(scale * np.random.default_rng(0).normal(size=size), np.eye(size))
    )

    found = assign(
        rules,
        belief,
        DecisionInputs(Situation({"steps": 0.5}), True, Draw(0, 0.5), 1, lambda _: uniform),
    )

    drawn = found.factors["f"]
    assert drawn["probabilities"].keys() == {level for level in named if named[level]}
    assert sum(drawn["probabilities"].values()) == pytest.approx(1)
    assert drawn["probability"] > 0
    for level, chance in drawn["probabilities"].items():
        assert chance >= exploration * (named[level] / sum(shares))


@pytest.mark.parametrize(
    ("factor", "keys", "cause"),
    [
        ({"shares": {}}, {}, "factors.f.shares"),
        ({"shares": {"a": 0}}, {}, "factors.f.shares: a level needs a share above 0"),
        ({"shares": {"a": 1}, "learned": True}, {}, "learning needs two levels"),
        (TWO | {"exploration": 2}, {}, "factors.f.exploration"),
        (TWO | {"moderators": ["mood"]}, {}, "factors.f.moderators: unknown term 'mood'"),
        (TWO | {"moderators": ["steps", "steps"]}, {}, "must not list a term twice"),
        (TWO, {"arms": {"x": {}, "y": {"factors": {"f": {"sd": 1}}}}}, "share one model"),
        (
            TWO,
            {"arms": {"x": {}, "y": {"factors": {"g": {"learned": False}}}}},
            "factors.g.*, in y",
        ),
        (
            {
                "shares": dict.fromkeys(map(str, range(70)), 1),
                "learned": True,
                "moderators": ["steps"],
            },
            {},
            "has 144 weights, so cut 16.* f 140. Drop a moderator",
        ),
    ],
)
def test_a_bad_factor_is_refused_by_its_key(factor, keys, cause):
    with pytest.raises(Invalid, match=cause):
        protocol(factor, **keys)


def test_a_fixed_policy_in_an_arm_stops_only_what_it_inherits():
    arms = {
        "adaptive": {},
        "random": {"policy": "fixed"},
        "insisting": {"policy": "fixed", "factors": {"f": {"learned": True}}},
        "plain": {"factors": {}},
        "silent": {"send": "never"},
    }

    found = protocol(TWO, arms=arms)

    assert [arm for arm in arms if found.keys_for(arm).learns] == ["adaptive", "insisting"]
    assert [arm for arm in arms if found.teaches(Pathway(arm))] == ["adaptive", "insisting"]
    assert len({tuple(rules_for(found, arm).model.terms) for arm in arms}) == 1
    assert protocol(TWO, policy="fixed", send="randomised").keys_for().personalises
    assert not protocol(TWO, policy="blr").keys_for().personalises


@pytest.mark.parametrize(
    ("factor", "keys", "note"),
    [
        (TWO, {"send": "never"}, "is learned nowhere"),
        (TWO | {"exploration": 0}, {}, "hardly explores"),
        ({"shares": {"a": 1}, "moderators": ["steps"]}, {}, "add learned = true"),
    ],
)
def test_a_likely_mistake_is_noted(factor, keys, note):
    assert note in " ".join(protocol_notes(protocol(factor, **keys)))
