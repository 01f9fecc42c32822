"""How each person's rewards responded to messages in the real trial.

A rerun takes that response out of each reward, which leaves the person's own level and the noise.
It then adds the response to its own messages, without the effect that is in question.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.bandit import empirical_bayes
from app.bandit.model import Array, Gaussian, Hyperparameters, summarise
from app.bandit.posterior import posterior
from app.trial.learning.reward_model import RewardModel
from app.trial.learning.terms import Terms

# The fit sees rewards and columns of size 1, so these hold for any units.
_WEAK_SD = 3.0
_DOSAGE_SD = 0.25  # a dosage moves slowly, so the data alone say little of its weight
_STARTING_VARIANCE = 0.03


class Responses(NamedTuple):
    """The weights of the columns that `response_columns` gives, in the reward's units."""

    population: Array
    by_person: Array
    sds: Array  # of each weight, between people


def response_columns(model: RewardModel, terms: Terms, actions: Array, features: Array) -> Array:
    """Return the columns that messages change: the advantage's, the levels' and the dosages'.

    `features` are the model's own, for the same decisions.
    """
    further_weights = len(model.advantage_weights) - terms.advantage.shape[1]
    blocks = [
        actions[:, np.newaxis] * terms.advantage,
        features[:, model.size - further_weights : model.size],
    ]
    if model.keys.wear:
        blocks.append(terms.dosages.slow_dosage)
    return np.column_stack(blocks)


def fit_responses(
    model: RewardModel,
    people: NDArray[np.intp],
    person_count: int,
    baseline: Array,
    controls: Array,
    responses: Array,
    rewards: Array,
) -> Responses:
    """Fit a mixed model to the rewards, whose rows are in the order of `people`.

    People may differ in their level, in the `baseline` terms and in the advantage's terms. It uses
    none of the protocol's priors, which would put what the team expected into the reruns.
    """
    reward_sd = float(rewards.std()) or 1.0
    varying = baseline[:, np.ptp(baseline, axis=0) > 0]
    personal = np.column_stack([np.ones(len(rewards)), varying - varying.mean(axis=0)])
    design = np.column_stack([personal, controls, responses])
    sizes = np.sqrt(np.mean(design**2, axis=0))
    sizes[sizes == 0] = 1.0
    width = len(sizes)
    first_response = width - responses.shape[1]

    variances = np.zeros(width)
    variances[: personal.shape[1]] = _STARTING_VARIANCE
    variances[first_response : first_response + model.level_weights.start] = _STARTING_VARIANCE
    prior_sds = np.full(width, _WEAK_SD)
    prior_sds[first_response + model.level_weights.stop :] = _DOSAGE_SD
    prior = Gaussian(np.zeros(width), np.diag(prior_sds**2))

    ends = np.searchsorted(people, np.arange(1, person_count))
    scaled_rewards = (rewards - rewards.mean()) / reward_sd
    histories = zip(np.split(design / sizes, ends), np.split(scaled_rewards, ends), strict=True)
    data = summarise(histories, width)
    start = Hyperparameters(1.0, np.diag(variances))
    objective = empirical_bayes.Objective(data, prior, "diagonal", 0.0, np.diag(variances))
    fitted = empirical_bayes.fit(objective, start).hyperparameters
    population, means, _ = posterior(data, prior, fitted, covariances_of=[0])

    units = reward_sd / sizes[first_response:]
    sds = np.sqrt(np.diagonal(fitted.random_effects_covariance))
    return Responses(
        population=population.mean[first_response:] * units,
        by_person=means[:, first_response:] * units,
        sds=sds[first_response:] * units,
    )
