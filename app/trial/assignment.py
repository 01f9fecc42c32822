"""From a situation and a policy to a probability and an action."""

import math
from typing import NamedTuple

from app.bandit import allocation
from app.bandit.model import Gaussian
from app.trial.draw import Draw
from app.trial.history import Situation
from app.trial.protocol import Protocol
from app.trial.reward_model import RewardModel, Terms

_Moments = tuple[float | None, float | None, float | None]
_NO_MOMENTS: _Moments = (None, None, None)


class Assignment(NamedTuple):
    """The fields are named as they are stored."""

    action: int
    probability: float
    fallback: bool
    features: list[float]
    advantage_mean: float | None  # net of the delayed effect, where that is learned
    advantage_variance: float | None
    delayed_effect: float | None  # its part of the mean


def assign(
    model: RewardModel, belief: Gaussian | None, situation: Situation, available: bool, draw: Draw
) -> Assignment:
    """`belief` is the posterior of the participant's advantage weights; None if unreadable."""
    protocol, terms = model.protocol, model.terms_of(situation)
    fallback, moments = False, _NO_MOMENTS
    if not available:
        chance = 0.0
    elif protocol.policy == "fixed":
        chance = protocol.fixed_probability
    elif belief and (learned := _learned(protocol, terms, belief)):
        chance, moments = learned
    else:
        chance, fallback = protocol.fallback_probability, True
    action = int(draw.uniform < chance)
    features = model.features(terms, situation.dosage, action, chance)
    return Assignment(action, chance, fallback, features, *moments)


def _learned(protocol: Protocol, terms: Terms, belief: Gaussian) -> tuple[float, _Moments] | None:
    mean, variance = allocation.advantage(terms.net_advantage, *belief)
    chance = allocation.probability(mean, variance, **vars(protocol.allocation))
    if math.isnan(chance):
        return None
    delayed = float(belief.mean[-1] * terms.net_advantage[-1]) if protocol.learns_cost else None
    return chance, (mean, variance, delayed)
