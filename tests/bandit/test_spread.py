"""The interval for how much people differ holds, whatever the model assumed."""

import numpy as np
import pytest

from app.bandit.model import Gaussian, Hyperparameters, summarise_stack
from app.bandit.posterior import posterior
from app.bandit.spread import Spread, deviations_of, spread_of

# The weights: a baseline, a message, its delayed effect, and a term that is the same for everyone.
ASSUMED = np.array([0.18, 0.15, 0.04, 0.0])
KEPT = [1, 2, 3]
NET_EFFECT = np.array([1.0, 1.0, 0.3])


def spread_in_a_trial(rng, people, multiple):
    """Few messages go, and the delayed effect is known far less well than the immediate one."""
    shape = people, 24
    actions = rng.random(shape) < 0.25
    features = np.stack(
        [
            np.ones(shape),
            actions,
            rng.uniform(0, 0.5, shape),
            actions * rng.uniform(0.2, 0.4, shape),
        ],
        axis=-1,
    )
    weights = rng.normal(size=(people, 4)) * np.sqrt(ASSUMED * [1, multiple, multiple, 1])
    data = summarise_stack(features, np.matvec(features, weights) + rng.normal(size=shape))
    prior = Gaussian(np.zeros(4), np.diag([1, 0.09, 0.25, 0.25]))
    population, means, covariances = posterior(
        data, prior, Hyperparameters(1, np.diag(ASSUMED)), KEPT
    )
    shared = Gaussian(population.mean[KEPT], population.covariance[1:, 1:])
    deviations = deviations_of(
        Gaussian(means[:, KEPT], covariances), shared, np.diag(ASSUMED[KEPT])
    )
    return spread_of(deviations, NET_EFFECT)


@pytest.mark.parametrize("multiple", [0, 1, 4])
@pytest.mark.parametrize("people", [16, 60])
def test_the_interval_covers_the_true_spread(people, multiple):
    rng = np.random.default_rng(0)
    true_sd = np.sqrt(multiple * ASSUMED[KEPT] @ NET_EFFECT**2)

    found = [spread_in_a_trial(rng, people, multiple) for _ in range(200)]

    assert 184 <= sum(spread.low <= true_sd <= spread.high for spread in found) <= 199
    assert np.median([spread.estimate for spread in found]) == pytest.approx(true_sd, abs=0.1)


def test_two_people_or_one_shared_model_give_no_interval():
    shared = Gaussian(np.zeros(3), np.eye(3))
    nobody = Gaussian(np.zeros((0, 3)), np.zeros((0, 3, 3)))

    assert spread_in_a_trial(np.random.default_rng(0), 2, 1) == Spread()
    assert spread_of(deviations_of(nobody, shared, np.zeros((3, 3))), NET_EFFECT) == Spread()
