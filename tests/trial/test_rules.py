import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.bandit.model import Gaussian
from app.trial.assignment import Occasion, assign, assign_all
from app.trial.dosage import dosage, future_dosage
from app.trial.draw import Draw, draw_for
from app.trial.errors import Invalid
from app.trial.fields import parse
from app.trial.history import History, Situation
from app.trial.miwaves import MiWavesReport
from app.trial.protocol_input import check_protocol
from app.trial.reward_model import RewardModel
from tests.golden import GOLDEN, MODEL, in_state
from tests.harness import report
from tests.walking import WALKING, walking_state


def read(finished=True, app=True, **answers):
    return parse(MiWavesReport, {"finished_ema": finished, "app_use_flag": app, **answers})


def test_seeds_match_golden():
    for case in GOLDEN["seeds"]:
        found = draw_for(case["study_seed"], case["participant"], case["index"])
        assert found == (case["seed"], case["seed"] / 2**53)


def test_the_action_is_one_strictly_below_the_probability():
    def action(uniform):
        return assign(MODEL, None, in_state([0, 0, 0]), True, Draw(0, uniform)).action

    assert [action(uniform) for uniform in (0.4, 0.5, 0.6)] == [1, 0, 0]


@pytest.mark.parametrize(
    ("finished", "app", "activity", "reward"),
    [
        (True, True, True, 3),
        (True, False, True, 3),
        (True, True, False, 2),
        (True, False, "NA", 2),
        (True, True, None, 2),
        (False, True, True, 1),
        (False, False, True, 0),
    ],
)
def test_reward(finished, app, activity, reward):
    assert read(finished, app, activity_question_response=activity).reward() == reward


@pytest.mark.parametrize(
    ("finished", "use", "expected"),
    [
        (True, [], 1),
        (True, False, 1),
        (True, [0], 0),
        (True, True, 0),
        (True, None, 0),
        (True, "NA", 0),
        (False, [], 0),
    ],
)
def test_no_cannabis(finished, use, expected):
    assert read(finished, cannabis_use=use).state("morning", [])["no_cannabis"] == expected


@pytest.mark.parametrize(
    ("rewards", "expected"),
    [([], 0), ([2], 1), ([1], 0), ([3, 1], 1), ([0, 0, 3, 3, 0], 1), ([3, 3, 2, 2, 1], 0)],
)
def test_engaged(rewards, expected):
    assert read().state("evening", rewards) == in_state([expected, 1, 0]).state


@pytest.mark.parametrize("use", [[24], [-1], [3, 3], [True], [1.5], ["3"], 24, "no", {}, [[1]]])
def test_unclear_cannabis_use_is_refused(use):
    with pytest.raises(Invalid, match="cannabis_use"):
        read(cannabis_use=use)


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 3)), min_size=1), st.floats(0, 3))
def test_engineered_reward(steps, cost):
    history, seen = History(check_protocol({"action_cost": cost})), []
    for index, (action, value) in enumerate(steps, start=1):
        history.actions[index] = action
        seen.append(value)
        sd = statistics.stdev(seen) if len(seen) > 1 else 1.12

        found = history.add_report(index + 1, MiWavesReport(**report(value)))
        assert found == pytest.approx((index, value, None, sd, value - action * cost * sd))


def test_a_report_after_no_decision_rewards_nothing():
    history = History(MODEL.protocol, actions={1: 1})

    assert history.add_report(1, read()) is None
    assert history.add_report(3, read()) is None
    assert history.rewards == {}


def test_an_unavailable_point_is_not_randomised_and_needs_no_policy():
    found = assign(MODEL, None, in_state([1, 1, 1]), False, Draw(0, 0.0))

    assert (found.action, found.probability, found.fallback) == (0, 0, False)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_belief_that_is_not_finite_falls_back(value):
    belief = Gaussian(np.full(8, value), np.eye(8))

    assert assign(MODEL, belief, in_state([1, 0, 0]), True, Draw(0, 0.0))[1:3] == (0.5, True)


def test_dosage_counts_a_missing_decision_as_no_message():
    every_point = dict.fromkeys(range(1, 20), 1)

    assert dosage(every_point, 10) == pytest.approx(1)
    assert dosage({3: 1, 10: 1}, 10) == 0
    assert dosage({8: 1}, 10) == pytest.approx(5 / 6 * dosage({9: 1}, 10))
    assert [future_dosage(left) for left in (0, 1, 50)] == pytest.approx([0, dosage({1: 1}, 2), 1])


@given(st.integers(0, 2**32 - 1))
def test_an_assignment_is_the_same_to_the_bit_however_its_belief_lies_in_memory(seed):
    rng, model = np.random.default_rng(seed), RewardModel(check_protocol(WALKING))
    root = rng.normal(size=(4, 4)) * 10 ** rng.uniform(-3, 0)
    belief = Gaussian(rng.normal(0, 0.1, 4), root @ root.T)
    strided = Gaussian(np.repeat(belief.mean, 2)[::2], np.asfortranarray(belief.covariance))
    rest = Situation(walking_state(rng), rng.random(), rng.random()), True, Draw(0, rng.random())

    assert assign(model, belief, *rest) == assign(model, strided, *rest)


@given(st.integers(0, 2**32 - 1), st.sampled_from(["fixed", "learned"]), st.booleans())
def test_assigning_together_gives_each_what_it_gets_alone(seed, delayed_cost, shared):
    rng = np.random.default_rng(seed)
    model = RewardModel(check_protocol(WALKING | {"delayed_cost": delayed_cost}))
    size = len(model.advantage_weights)
    roots = rng.normal(size=(9, size, size)) * 10 ** rng.uniform(-4, 0, (9, 1, 1))
    stack = Gaussian(rng.normal(0, 0.1, (9, size)), roots @ roots.mT)
    stack.mean[1], stack.covariance[2] = np.nan, -np.eye(size)
    own = [Gaussian(*(part[0 if shared else at] for part in stack)) for at in range(9)]
    occasions = [
        Occasion(Situation(walking_state(rng), *rng.random(2)), at != 3, Draw(0, rng.random()))
        for at in range(9)
    ]

    together = assign_all(model, own[0] if shared else stack, occasions)

    assert together == [assign(model, own[at], *occasions[at]) for at in range(9)]
    assert [at for at in range(9) if together[at].fallback] == ([] if shared else [1, 2])
