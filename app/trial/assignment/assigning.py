"""From a situation and the rules to a probability, an action and the message's levels."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from app.trial.assignment.availability import DecisionRequest
from app.trial.assignment.draw import Draw, draw_for, uniform_for
from app.trial.assignment.levels import (
    MESSAGE_KIND_FACTOR,
    Drawn,
    LevelProbabilities,
    as_learned,
    by_shares,
    draw_label,
)
from app.trial.assignment.policies import ExplainedProbability
from app.trial.assignment.rules import Rules
from app.trial.learning.beliefs import Belief
from app.trial.learning.levels import Mixes
from app.trial.learning.reward_model import Terms
from app.trial.participants.history import History, Situation
from app.trial.participants.pacing import Pacing
from app.trial.protocol.factors import Factor


class DecisionInputs(NamedTuple):
    """All that one decision depends on, beside the rules and the policy's belief."""

    situation: Situation
    available: bool
    draw: Draw  # decides whether a message is sent
    day: int = 1
    further_draw: Callable[[str], float] = lambda _label: 0.0  # a uniform number for each label
    pacing: Pacing | None = None  # only for an available point under a budget

    @classmethod
    def of(
        cls,
        seed: str,
        who: str,
        rules: Rules,
        history: History,
        asking: DecisionRequest,
        situation: Situation,
        available: bool,
    ) -> "DecisionInputs":
        """Gather a request's inputs, with draws from the study's seed and the participant's id."""
        point = asking.point
        budget = rules.budget
        pacing = None
        if available and budget:
            pacing = history.pacing(point, asking.moment, budget, asking.points_left)
        return cls(
            situation=situation,
            available=available,
            draw=draw_for(seed, who, point.index),
            day=point.day,
            further_draw=partial(uniform_for, seed, who, point.index),
            pacing=pacing,
        )


class Assignment(NamedTuple):
    """What was decided at a point, and why. The fields are named as they are stored.

    The last six are those of an `ExplainedProbability`.
    """

    action: int
    fallback: bool
    warm_up: bool
    features: list[float]
    carryover_features: list[float] | None
    factors: dict[str, Drawn] | None
    message: str | None
    message_probability: float | None  # given that a message is sent
    message_draw: float | None
    probability: float
    advantage_mean: float | None
    advantage_variance: float | None
    delayed_effect: float | None
    wear_effect: float | None
    budget: Pacing | None


def assign(rules: Rules, belief: Belief, inputs: DecisionInputs) -> Assignment:
    """Make one decision: work out the probability, and draw the action and the levels."""
    return assign_all(rules, belief, [inputs])[0]


def assign_all(rules: Rules, belief: Belief, batch: Sequence[DecisionInputs]) -> list[Assignment]:
    """Make several decisions at once, which is quicker than one by one.

    `belief.advantage` is either shared by all of them, or a stack with a posterior for each.
    """
    terms = [rules.model.terms_of(inputs.situation) for inputs in batch]
    factors = [rules.factors_in(inputs.situation.state) for inputs in batch]
    levels = _level_probabilities(rules, belief, terms, factors)
    probabilities: Sequence[ExplainedProbability | None] = [None] * len(batch)
    if any(inputs.available for inputs in batch):
        if rules.model.levels.blocks and rules.keys.learns_sending:
            terms = list(map(rules.model.with_levels, terms, map(_as_mixes, levels)))
        pacings = [inputs.pacing for inputs in batch]
        probabilities = rules.policy.probabilities(rules.keys, belief, terms, pacings)
    decisions = zip(batch, terms, probabilities, levels, strict=True)
    return [_draw_assignment(rules, belief, *decision) for decision in decisions]


def _as_mixes(levels: Mapping[str, LevelProbabilities] | None) -> Mixes:
    """Return the bare probabilities by factor and level, as the reward model takes them."""
    return {name: factor.probabilities for name, factor in (levels or {}).items()}


def _level_probabilities(
    rules: Rules, belief: Belief, terms: Sequence[Terms], factors: Sequence[Mapping[str, Factor]]
) -> Sequence[dict[str, LevelProbabilities] | None]:
    """Return each situation's level probabilities, by factor.

    `factors` has each one's factors. A situation gets None where they should have been learned,
    and could not be.
    """
    if not any(factor.learned for factor in rules.factors.values()):
        return list(map(by_shares, factors))
    noise = belief.noise_variance
    if belief.advantage is None or noise is None or not 0 < noise < math.inf:
        return [None] * len(terms)
    sigma = math.sqrt(noise)
    # There is one row that all situations share, or else a row for each.
    means = np.atleast_2d(belief.advantage.mean)[:, rules.model.level_weights].tolist()
    return [
        as_learned(factors[row], rules.model, situation, means[row % len(means)], sigma)
        for row, situation in enumerate(terms)
    ]


def _draw_assignment(
    rules: Rules,
    belief: Belief,
    inputs: DecisionInputs,
    terms: Terms,
    explained: ExplainedProbability | None,
    levels: Mapping[str, LevelProbabilities] | None,
) -> Assignment:
    """Settle one decision's probability, and then draw its action and its message's levels.

    `explained` and `levels` are what the policy gave, or None where it failed. An unavailable
    point, a warm-up and a fallback each override them.
    """
    keys = rules.keys
    fallback = False
    warm_up = False
    if not inputs.available:
        explained = ExplainedProbability(0.0)
    elif keys.warm_up and (
        inputs.day <= keys.warm_up.days
        or (keys.learns and belief.rests_on_fewer_than(keys.warm_up.participants))
    ):
        explained = ExplainedProbability(keys.warm_up.probability)
        warm_up = True
    elif explained is None or levels is None:
        if explained is None or keys.learns_sending:  # otherwise only the levels fall back
            explained = ExplainedProbability(keys.fallback_probability)
        fallback = True

    action = int(inputs.draw.uniform < explained.probability)
    drawn: dict[str, Drawn] = {}
    if action and rules.factors:
        if levels is None or warm_up or fallback:
            levels = by_shares(rules.factors_in(inputs.situation.state))
        for name, probabilities in levels.items():
            drawn[name] = probabilities.draw(inputs.further_draw(draw_label(name)))
    kind = drawn.pop(MESSAGE_KIND_FACTOR, None)
    features, carryover_features = rules.features(
        terms, inputs.situation, action, explained.probability, drawn
    )
    return Assignment(
        action=action,
        fallback=fallback,
        warm_up=warm_up,
        features=features,
        carryover_features=carryover_features,
        factors=drawn or None,
        message=kind["level"] if kind else None,
        message_probability=kind["probability"] if kind else None,
        message_draw=kind["draw"] if kind else None,
        probability=explained.probability,
        advantage_mean=explained.advantage_mean,
        advantage_variance=explained.advantage_variance,
        delayed_effect=explained.delayed_effect,
        wear_effect=explained.wear_effect,
        budget=explained.budget,
    )
