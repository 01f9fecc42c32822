"""From a situation and the rules to a probability and an action."""

from collections.abc import Sequence
from typing import NamedTuple

from app.trial.assignment.draw import Draw
from app.trial.assignment.policies import Chance
from app.trial.assignment.rules import Rules
from app.trial.learning.beliefs import Belief
from app.trial.learning.reward_model import Terms
from app.trial.participants.history import Situation


class Occasion(NamedTuple):
    """One participant at one decision point."""

    situation: Situation
    available: bool
    draw: Draw
    day: int = 1


class Assignment(NamedTuple):
    """The fields are named as they are stored. The last five are its `Chance`."""

    action: int
    fallback: bool
    warm_up: bool
    features: list[float]
    carryover_features: list[float] | None
    probability: float
    advantage_mean: float | None
    advantage_variance: float | None
    delayed_effect: float | None
    wear_effect: float | None


def assign(rules: Rules, belief: Belief, occasion: Occasion) -> Assignment:
    return assign_all(rules, belief, [occasion])[0]


def assign_all(rules: Rules, belief: Belief, occasions: Sequence[Occasion]) -> list[Assignment]:
    """`belief.advantage` is one that all occasions share, or a stack with one for each."""
    terms = [rules.model.terms_of(occasion.situation) for occasion in occasions]
    chances: Sequence[Chance | None] = [None] * len(occasions)
    if any(occasion.available for occasion in occasions):
        chances = rules.policy.chances(rules.protocol, belief, terms)
    return [_assignment(rules, belief, *own) for own in zip(occasions, terms, chances, strict=True)]


def _assignment(
    rules: Rules, belief: Belief, occasion: Occasion, terms: Terms, chance: Chance | None
) -> Assignment:
    protocol, (situation, available, draw, day) = rules.protocol, occasion
    fallback = warm_up = False
    if not available:
        chance = Chance(0.0)
    elif (first := protocol.warm_up) and (
        day <= first.days or (protocol.learns and belief.rests_on_fewer_than(first.participants))
    ):
        chance, warm_up = Chance(first.probability), True
    elif chance is None:
        chance, fallback = Chance(protocol.fallback_probability), True
    action = int(draw.uniform < chance.probability)
    features, later = rules.features(terms, situation, action, chance.probability)
    return Assignment(action, fallback, warm_up, features, later, *chance)
