"""What a study's policy has learned, in terms of messages rather than weights."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from app.bandit.model import Array
from app.bandit.spread import Spread, spread_of
from app.service.runtime import Runtime, Study
from app.store.learning import policies, posteriors
from app.store.learning.policies import Policy
from app.store.learning.posteriors import StoredPosterior
from app.trial.learning.beliefs import later_costs
from app.trial.learning.reward_model import Estimate, RewardModel
from app.trial.participants.history import Situation
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.states.design import State, factors
from app.trial.states.state_rules import Category, TimeOfDay

_VERSIONS_SHOWN = 60
_MOST_PANELS = 15
_PEOPLE_READ, _NUMBERS_READ = 2_000, 500_000  # for the spread between them
_USUAL_RATE = 0.5  # of messages, at which their wear is shown


class StateEffect(NamedTuple):
    state: State  # only the values that are varied
    by_version: dict[int, Estimate]  # for the average participant
    spread: Spread  # between participants, now


class Fitted(NamedTuple):
    policy: Policy
    noise_sd: float
    spread: float  # of the effect between participants, averaged over the states


class Wearing(NamedTuple):
    effect: Estimate  # of one message on those after it, together, at the usual rate
    chance: float  # that there is any


class LevelEffect(NamedTuple):
    """Against the average level."""

    level: str
    effects: list[Estimate]  # where the moderators are 0; then what each adds, per unit
    spread: Spread  # between participants


class Insight(NamedTuple):
    latest: Policy
    effects: list[StateEffect]
    own_effects: list[float]  # each participant's, averaged over the states
    spread: Spread  # of those
    message_cost: Estimate | None
    wearing: Wearing | None
    fits: list[Fitted]
    levels: dict[str, list[LevelEffect]]  # by learned factor


def insight(runtime: Runtime, study: Study) -> Insight:
    model, (shown, situations) = study.model, _typical_states(study.rules.keys)
    directions = np.zeros((len(situations), model.size))
    directions[:, model.advantage_weights] = [model.terms_of(s).net_advantage for s in situations]
    average = directions.mean(axis=0)
    with runtime.requests.connect() as db:
        latest = policies.latest(db, study.id)
        sample = policies.sample(db, study.id, latest.version, _VERSIONS_SHOWN)
        own = posteriors.own_effects(db, study.id, latest.version, average)
        most = min(_PEOPLE_READ, _NUMBERS_READ // len(model.advantage_weights) ** 2)
        found_spread = _spreads(
            model, latest, posteriors.sample(db, study.id, latest.version, most)
        )
        fitted = policies.fitted(db, study.id, _VERSIONS_SHOWN)
    exposure = np.array(model.terms_of(situations[0]).exposure or ())
    later = {policy.version: _later(policy, exposure) for policy in sample}
    effects = []
    for state, f in zip(shown, directions, strict=True):
        course = {one.version: _effect(one, f, *later[one.version]) for one in sample}
        effects.append(StateEffect(state, course, found_spread(f)))
    own = [effect + later[latest.version][0] for effect in own]
    fits = [
        Fitted(policy, math.sqrt(policy.hyperparameters.noise_variance), _spread(policy, average))
        for policy in fitted
    ]
    cost = model.message_cost(latest.population, latest.carryover)
    levels = {
        name: list(_level_effects(model, latest, name, found_spread))
        for name in model.levels.blocks
    }
    return Insight(
        latest, effects, own, found_spread(average), cost, _wearing(latest), fits, levels
    )


def _spreads(
    model: RewardModel, policy: Policy, people: Sequence[StoredPosterior]
) -> Callable[[Array], Spread]:
    """A function of the direction in which the weights are combined."""
    kept = model.advantage_weights
    means = np.array([one.mean for one in people]).reshape(-1, model.size)
    covariances = np.array([one.advantage_covariance for one in people]).reshape(
        -1, len(kept), len(kept)
    )

    def along(f: Array) -> Spread:
        (mean, covariance), assumed = policy.population, _spread(policy, f) ** 2
        variances = covariances @ f[kept] @ f[kept]
        return spread_of(means @ f, variances, float(f @ mean), float(f @ covariance @ f), assumed)

    return along


def _level_effects(
    model: RewardModel, policy: Policy, name: str, found_spread: Callable[[Array], Spread]
) -> Iterator[LevelEffect]:
    blocks, places = model.levels.blocks, model.advantage_weights[model.level_weights]
    nothing = {other: [0.0] * len(block.columns) for other, block in blocks.items()}
    for level in blocks[name].levels:
        directions = np.zeros((len(nothing[name]), model.size))
        directions[:, places] = [
            model.levels.features(nothing | {name: column}, {name: {level: 1.0}})
            for column in np.eye(len(directions)).tolist()
        ]
        effects = [_effect(policy, f, 0.0, 0.0) for f in directions]
        yield LevelEffect(level, effects, found_spread(directions[0]))


def _later(policy: Policy, exposure: Array) -> tuple[float, float]:
    """The mean and variance that the carryover adds to a message's effect."""
    if not (costs := later_costs(policy.population, policy.carryover)):
        return 0.0, 0.0
    return float(exposure @ costs.mean), float(exposure @ costs.covariance @ exposure)


def _effect(policy: Policy, f: Array, later_mean: float, later_variance: float) -> Estimate:
    mean, covariance = policy.population
    return Estimate.of(f @ mean + later_mean, f @ covariance @ f + later_variance)


def _wearing(policy: Policy) -> Wearing | None:
    if policy.carryover is None:
        return None
    mean, covariance = policy.carryover.costs()
    effect = Estimate.of(_USUAL_RATE * mean[-1], _USUAL_RATE**2 * covariance[-1, -1])
    return Wearing(effect, float(policy.carryover.presence[-1]))


def _typical_states(keys: ResolvedKeys) -> tuple[list[State], list[Situation]]:
    """The first few states that change the effect, at each extreme or value; the rest typical."""
    relevant = {keys.state_of(name) for term in keys.advantage for name in factors(term)}
    middle: dict[str, float | str] = {}
    varied: dict[str, Sequence[float | str]] = {}
    for name, rule in keys.state.items():
        limits = keys.range_of(name)
        values = rule.values if isinstance(rule, Category) else (limits.min, limits.max)
        middle[name] = values[0] if isinstance(rule, Category) else (limits.min + limits.max) / 2
        panels = math.prod(map(len, varied.values())) * len(values)
        if name in relevant and (not varied or panels <= _MOST_PANELS):
            varied[name] = values
    times = {n: r.name for n, r in keys.state.items() if isinstance(r, TimeOfDay)}
    every = (dict(zip(varied, values, strict=True)) for values in product(*varied.values()))
    corners = [own for own in every if len({times[n] for n in times if own.get(n)}) <= 1]
    midway = _USUAL_RATE, 1.0, _USUAL_RATE, 1.0, _USUAL_RATE  # with all its effects still to come
    return list(corners), [Situation(middle | corner, *midway) for corner in corners]


def _spread(policy: Policy, direction: Array) -> float:
    random_effects = policy.hyperparameters.random_effects_covariance
    return math.sqrt(max(float(direction @ random_effects @ direction), 0.0))
