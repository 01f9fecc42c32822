import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.bandit.model import Gaussian
from app.trial.assignment.assigning import (
    DecisionInputs,
    as_batch,
    assign,
    assignment_at,
    features_to_store,
)
from app.trial.assignment.batches import assign_batch
from app.trial.assignment.draw import Draw, draw_for
from app.trial.assignment.rules import rules_for
from app.trial.learning.beliefs import Belief
from app.trial.participants.situations import Situation
from app.trial.protocol.new import check_protocol
from tests.golden import GOLDEN, RULES, in_state
from tests.walking import WALKING, walking_state


def test_seeds_match_golden():
    for case in GOLDEN["seeds"]:
        found = draw_for(case["study_seed"], case["participant"], case["index"])
        assert found == (case["seed"], case["seed"] / 2**53)


def test_the_action_is_one_strictly_below_the_probability():
    def action(uniform):
        return assign(
            RULES, Belief(), DecisionInputs(in_state([0, 0, 0]), True, Draw(0, uniform))
        ).action

    assert [action(uniform) for uniform in (0.4, 0.5, 0.6)] == [1, 0, 0]


def test_an_unavailable_point_is_not_randomised_and_needs_no_policy():
    found = assign(RULES, Belief(), DecisionInputs(in_state([1, 1, 1]), False, Draw(0, 0.0)))

    assert (found.action, found.probability, found.fallback) == (0, 0, False)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_belief_that_is_not_finite_falls_back(value):
    belief = Gaussian(np.full(8, value), np.eye(8))

    found = assign(
        RULES, Belief(advantage=belief), DecisionInputs(in_state([1, 0, 0]), True, Draw(0, 0))
    )

    assert (found.probability, found.fallback) == (0.5, True)


@given(st.integers(0, 2**32 - 1))
def test_an_assignment_is_the_same_to_the_bit_however_its_belief_lies_in_memory(seed):
    rng, rules = np.random.default_rng(seed), rules_for(check_protocol(WALKING))
    root = rng.normal(size=(4, 4)) * 10 ** rng.uniform(-3, 0)
    belief = Gaussian(rng.normal(0, 0.1, 4), root @ root.T)
    strided = Gaussian(np.repeat(belief.mean, 2)[::2], np.asfortranarray(belief.covariance))
    rest = Situation(walking_state(rng), rng.random(), rng.random()), True, Draw(0, rng.random())

    first, second = (
        assign(rules, Belief(advantage=b), DecisionInputs(*rest)) for b in (belief, strided)
    )

    assert first == second


@given(st.integers(0, 2**32 - 1), st.sampled_from(["fixed", "learned"]), st.booleans())
def test_assigning_together_gives_each_what_it_gets_alone(seed, delayed_cost, shared):
    rng = np.random.default_rng(seed)
    rules = rules_for(check_protocol(WALKING | {"delayed_cost": delayed_cost}))
    size = len(rules.model.advantage_weights)
    roots = rng.normal(size=(9, size, size)) * 10 ** rng.uniform(-4, 0, (9, 1, 1))
    stack = Gaussian(rng.normal(0, 0.1, (9, size)), roots @ roots.mT)
    stack.mean[1], stack.covariance[2] = np.nan, -np.eye(size)
    own = [Gaussian(*(part[0 if shared else at] for part in stack)) for at in range(9)]
    occasions = [
        DecisionInputs(
            Situation(walking_state(rng), *rng.random(2)), at != 3, Draw(0, rng.random())
        )
        for at in range(9)
    ]

    assigned = assign_batch(
        rules, Belief(advantage=own[0] if shared else stack), as_batch(occasions)
    )
    features = features_to_store(rules, assigned)
    together = [assignment_at(assigned, row, features[row]) for row in range(9)]

    assert together == [assign(rules, Belief(advantage=own[at]), occasions[at]) for at in range(9)]
    assert [at for at in range(9) if together[at].fallback] == ([] if shared else [1, 2])
