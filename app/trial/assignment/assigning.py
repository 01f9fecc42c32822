"""From a situation and the rules to a probability, an action and the message's levels."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from app.trial.assignment.availability import Asking
from app.trial.assignment.draw import Draw, draw_for, uniform_for
from app.trial.assignment.levels import KINDS, Drawn, Odds, as_learned, by_shares, label_of
from app.trial.assignment.policies import Chance
from app.trial.assignment.rules import Rules
from app.trial.learning.beliefs import Belief
from app.trial.learning.reward_model import Terms
from app.trial.participants.history import History, Situation
from app.trial.participants.pacing import Pacing


class Occasion(NamedTuple):
    """One participant at one decision point."""

    situation: Situation
    available: bool
    draw: Draw
    day: int = 1
    further_draw: Callable[[str], float] = lambda _label: 0.0
    pacing: Pacing | None = None

    @classmethod
    def of(
        cls,
        seed: str,
        who: str,
        rules: Rules,
        history: History,
        asking: Asking,
        situation: Situation,
        available: bool,
    ) -> "Occasion":
        point, pacing = asking.point, None
        if available and (budget := rules.budget):
            pacing = history.pacing(point, asking.moment, budget, asking.points_left)
        draws = draw_for(seed, who, point.index), partial(uniform_for, seed, who, point.index)
        return cls(situation, available, draws[0], point.day, draws[1], pacing)


class Assignment(NamedTuple):
    """The fields are named as they are stored. The last six are its `Chance`."""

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


def assign(rules: Rules, belief: Belief, occasion: Occasion) -> Assignment:
    return assign_all(rules, belief, [occasion])[0]


def assign_all(rules: Rules, belief: Belief, occasions: Sequence[Occasion]) -> list[Assignment]:
    """`belief.advantage` is one that all occasions share, or a stack with one for each."""
    terms = [rules.model.terms_of(occasion.situation) for occasion in occasions]
    odds = _odds(rules, belief, terms)
    chances: Sequence[Chance | None] = [None] * len(occasions)
    if any(occasion.available for occasion in occasions):
        if rules.model.levels.blocks and rules.keys.learns_sending:
            mixes = [{name: one.probabilities for name, one in (own or {}).items()} for own in odds]
            terms = list(map(rules.model.with_levels, terms, mixes))
        pacings = [occasion.pacing for occasion in occasions]
        chances = rules.policy.chances(rules.keys, belief, terms, pacings)
    each = zip(occasions, terms, chances, odds, strict=True)
    return [_assignment(rules, belief, *own) for own in each]


def _odds(rules: Rules, belief: Belief, terms: Sequence[Terms]) -> Sequence[dict[str, Odds] | None]:
    """None where they should have been learned, and could not be."""
    if not any(factor.learned for factor in rules.factors.values()):
        return [by_shares(rules.factors)] * len(terms)
    noise = belief.noise_variance
    if belief.advantage is None or noise is None or not 0 < noise < math.inf:
        return [None] * len(terms)
    means = np.atleast_2d(belief.advantage.mean)[:, rules.model.level_weights].tolist()
    return [
        as_learned(rules.factors, rules.model, own, means[at % len(means)], math.sqrt(noise))
        for at, own in enumerate(terms)
    ]


def _assignment(
    rules: Rules,
    belief: Belief,
    occasion: Occasion,
    terms: Terms,
    chance: Chance | None,
    odds: Mapping[str, Odds] | None,
) -> Assignment:
    protocol, (situation, available, draw, day, further_draw, _) = rules.keys, occasion
    fallback = warm_up = False
    if not available:
        chance = Chance(0.0)
    elif (first := protocol.warm_up) and (
        day <= first.days or (protocol.learns and belief.rests_on_fewer_than(first.participants))
    ):
        chance, warm_up = Chance(first.probability), True
    elif chance is None or odds is None:
        if chance is None or protocol.learns_sending:  # otherwise only the levels fall back
            chance = Chance(protocol.fallback_probability)
        fallback = True
    action, drawn = int(draw.uniform < chance.probability), {}
    if action and rules.factors:
        odds = by_shares(rules.factors) if odds is None or warm_up or fallback else odds
        drawn = {name: own.drawn(further_draw(label_of(name))) for name, own in odds.items()}
    kind = drawn.pop(KINDS, None)
    features, carried = rules.features(terms, situation, action, chance.probability, drawn)
    return Assignment(
        action,
        fallback,
        warm_up,
        features,
        carried,
        drawn or None,
        kind["level"] if kind else None,
        kind["probability"] if kind else None,
        kind["draw"] if kind else None,
        *chance,
    )
