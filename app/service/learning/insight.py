"""What a study's policy has learned, in terms of messages rather than weights."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from app.bandit.linalg import block
from app.bandit.model import Array, Gaussian
from app.bandit.spread import Spread, deviations_of, spread_of
from app.service.learners import StudyLearner
from app.service.runtime import Runtime
from app.store.learning import policies, posteriors
from app.store.learning.policies import Policy
from app.store.learning.posteriors import StoredPosterior
from app.trial.learning.beliefs import later_costs
from app.trial.learning.reward_model import Estimate, RewardModel
from app.trial.participants.situations import Situation
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.states.design import State, states_in_term
from app.trial.states.state_rules import Category, TimeOfDay

_VERSIONS_SHOWN = 60
_MOST_PANELS = 15
# Limits on the sample of posteriors from which the spread between participants is estimated.
_PEOPLE_READ = 2_000
_NUMBERS_READ = 500_000
_USUAL_RATE = 0.5  # the rate of messages at which their wear is shown


class StateEffect(NamedTuple):
    """A message's effect in one state, as each policy version estimated it."""

    state: State  # only the values that are varied
    by_version: dict[int, Estimate]  # for the average participant
    spread: Spread  # between participants, now


class Fitted(NamedTuple):
    """What one fit of the hyperparameters found."""

    policy: Policy
    noise_sd: float
    spread: float  # the sd between participants of the effect, averaged over the states


class Wearing(NamedTuple):
    """How much a message weakens later messages."""

    effect: Estimate  # one message's total effect on those after it, at the usual rate
    chance: float  # the probability that there is any wear


class LevelEffect(NamedTuple):
    """The effect of one level of a factor, compared with the average level."""

    level: str
    effects: list[Estimate]  # where the moderators are 0; then what each adds, per unit
    spread: Spread  # between participants


class Insight(NamedTuple):
    """All that the console shows of what a policy has learned."""

    latest: Policy
    effects: list[StateEffect]
    participant_effects: list[float]  # each participant's effect, averaged over the states
    spread: Spread  # how much those effects differ between participants
    message_cost: Estimate | None
    wearing: Wearing | None
    fits: list[Fitted]
    levels: dict[str, list[LevelEffect]]  # by learned factor


def insight(runtime: Runtime, learner: StudyLearner) -> Insight:
    """Return a message's estimated effect by state, participant and level, and over time."""
    model = learner.model
    states, situations = _typical_states(learner.keys)
    # Each row combines the weights into a message's net effect in one state.
    directions = np.zeros((len(situations), model.size))
    terms = model.terms_of(situations)
    directions[:, model.advantage_weights] = terms.net_advantage
    average = directions.mean(axis=0)
    with runtime.requests.connect() as db:
        latest = policies.latest(db, learner.key)
        versions = policies.sample(db, learner.key, latest.version, _VERSIONS_SHOWN)
        participant_effects = posteriors.participant_effects(
            db, learner.key, latest.version, average
        )
        sample_size = min(_PEOPLE_READ, _NUMBERS_READ // len(model.advantage_weights) ** 2)
        people = posteriors.sample(db, learner.key, latest.version, sample_size)
        spread_along = _spread_estimator(model, latest, people)
        fitted = policies.fitted(db, learner.key, _VERSIONS_SHOWN)
    exposure = np.array(() if terms.exposure is None else terms.exposure[0])
    delayed = {policy.version: _delayed_effect(policy, exposure) for policy in versions}
    effects = []
    for state, direction in zip(states, directions, strict=True):
        by_version = {
            policy.version: _effect(policy, direction, *delayed[policy.version])
            for policy in versions
        }
        effects.append(StateEffect(state, by_version, spread_along(direction)))
    participant_effects = [effect + delayed[latest.version][0] for effect in participant_effects]
    fits = [
        Fitted(
            policy,
            math.sqrt(policy.hyperparameters.noise_variance),
            _random_effects_sd(policy, average),
        )
        for policy in fitted
    ]
    cost = model.message_cost(latest.population, latest.carryover)
    levels = {
        name: list(_level_effects(model, latest, name, spread_along))
        for name in model.levels.blocks
    }
    return Insight(
        latest=latest,
        effects=effects,
        participant_effects=participant_effects,
        spread=spread_along(average),
        message_cost=cost,
        wearing=_wearing(latest),
        fits=fits,
        levels=levels,
    )


def _spread_estimator(
    model: RewardModel, policy: Policy, people: Sequence[StoredPosterior]
) -> Callable[[Array], Spread]:
    """Return a function that estimates how much a combination of weights differs between people."""
    kept = model.advantage_weights
    means = np.array([person.mean for person in people]).reshape(-1, model.size)
    covariances = np.array([person.advantage_covariance for person in people]).reshape(
        -1, len(kept), len(kept)
    )
    is_sound = np.isfinite(means).all(axis=1) & np.isfinite(covariances).all(axis=(1, 2))
    try:
        deviations = deviations_of(
            Gaussian(means[is_sound][:, kept], covariances[is_sound]),
            model.advantage_part(policy.population),
            block(policy.hyperparameters.random_effects_covariance, np.array(kept)),
        )
    except np.linalg.LinAlgError:  # a damaged policy, which `verify` names
        return lambda _direction: Spread()
    return lambda direction: spread_of(deviations, direction[kept])


def _level_effects(
    model: RewardModel, policy: Policy, name: str, spread_along: Callable[[Array], Spread]
) -> Iterator[LevelEffect]:
    """Yield the effect of each level of the named factor, with its spread between participants."""
    blocks = model.levels.blocks
    weights = model.advantage_weights[model.level_weights]
    zeros = {factor: [0.0] * len(block.columns) for factor, block in blocks.items()}
    for level in blocks[name].levels:
        directions = np.zeros((len(zeros[name]), model.size))
        directions[:, weights] = [
            model.levels.features(zeros | {name: column}, {name: {level: 1.0}})
            for column in np.eye(len(directions)).tolist()
        ]
        effects = [_effect(policy, direction, 0.0, 0.0) for direction in directions]
        yield LevelEffect(level, effects, spread_along(directions[0]))


def _delayed_effect(policy: Policy, exposure: Array) -> tuple[float, float]:
    """Return the mean and variance that the carryover adds to a message's effect."""
    if not (costs := later_costs(policy.population, policy.carryover)):
        return 0.0, 0.0
    return float(exposure @ costs.mean), float(exposure @ costs.covariance @ exposure)


def _effect(
    policy: Policy, direction: Array, delayed_mean: float, delayed_variance: float
) -> Estimate:
    """Return the population's effect in this direction, with the delayed effect added."""
    mean, covariance = policy.population
    return Estimate.of(
        direction @ mean + delayed_mean, direction @ covariance @ direction + delayed_variance
    )


def _wearing(policy: Policy) -> Wearing | None:
    """Return the policy's estimate of wear, or None if the protocol does not learn it."""
    if policy.carryover is None:
        return None
    mean, covariance = policy.carryover.costs()
    effect = Estimate.of(_USUAL_RATE * mean[-1], _USUAL_RATE**2 * covariance[-1, -1])
    return Wearing(effect, float(policy.carryover.presence[-1]))


def _typical_states(keys: ResolvedKeys) -> tuple[list[State], list[Situation]]:
    """Return the states at which a message's effect is shown, and a full situation for each.

    The first few states that change the effect are varied, over their extremes or categories. The
    rest are held at a typical value.
    """
    relevant = {keys.state_of(name) for term in keys.advantage for name in states_in_term(term)}
    middle: dict[str, float | str] = {}
    varied: dict[str, Sequence[float | str]] = {}
    for name, rule in keys.state.items():
        limits = keys.range_of(name)
        values = rule.values if isinstance(rule, Category) else (limits.min, limits.max)
        middle[name] = values[0] if isinstance(rule, Category) else (limits.min + limits.max) / 2
        panels = math.prod(map(len, varied.values())) * len(values)
        if name in relevant and (not varied or panels <= _MOST_PANELS):
            varied[name] = values
    times = {name: rule.name for name, rule in keys.state.items() if isinstance(rule, TimeOfDay)}
    corners = []
    for combination in product(*varied.values()):
        corner = dict(zip(varied, combination, strict=True))
        times_at_once = {time for name, time in times.items() if corner.get(name)}
        if len(times_at_once) <= 1:  # a point has only one time of day
            corners.append(corner)
    situations = [
        # Midway through a study, with all of a message's later effects still to come.
        Situation(
            middle | corner,
            dosage=_USUAL_RATE,
            future_dosage=1.0,
            slow_dosage=_USUAL_RATE,
            future_slow_dosage=1.0,
            send_rate=_USUAL_RATE,
        )
        for corner in corners
    ]
    return list(corners), situations


def _random_effects_sd(policy: Policy, direction: Array) -> float:
    """Return the standard deviation of the policy's random effects in this direction."""
    random_effects = policy.hyperparameters.random_effects_covariance
    return math.sqrt(max(float(direction @ random_effects @ direction), 0.0))
