"""From a situation and a policy to a probability and an action."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.bandit import allocation
from app.bandit.model import Gaussian
from app.trial.draw import Draw
from app.trial.history import Situation
from app.trial.protocol import Protocol
from app.trial.reward_model import RewardModel, Terms


class Occasion(NamedTuple):
    """One participant at one decision point."""

    situation: Situation
    available: bool
    draw: Draw
    warming_up: bool = False


class Assignment(NamedTuple):
    """The fields are named as they are stored."""

    action: int
    probability: float
    fallback: bool
    warm_up: bool
    features: list[float]
    advantage_mean: float | None  # net of the delayed effect, where that is learned
    advantage_variance: float | None
    delayed_effect: float | None  # its part of the mean


_Learned = tuple[float, allocation.Moments, float | None]  # probability, advantage, delayed effect


def is_warming_up(protocol: Protocol, day: int, participants_used: int | None) -> bool:
    """`participants_used` is the policy's, and None if the policy could not be read."""
    if protocol.warm_up is None:
        return False
    learns = protocol.policy != "fixed"
    too_few = participants_used is not None and participants_used < protocol.warm_up.participants
    return day <= protocol.warm_up.days or (learns and too_few)


def assign(
    model: RewardModel,
    belief: Gaussian | None,
    situation: Situation,
    available: bool,
    draw: Draw,
    warming_up: bool = False,
    noise_variance: float | None = None,
) -> Assignment:
    """`belief` is the posterior of the participant's advantage weights; None if unreadable."""
    occasion = Occasion(situation, available, draw, warming_up)
    return assign_all(model, belief, [occasion], noise_variance)[0]


def assign_all(
    model: RewardModel,
    beliefs: Gaussian | None,
    occasions: Sequence[Occasion],
    noise_variance: float | None = None,
) -> list[Assignment]:
    """`beliefs` is one that all occasions share, or a stack with one for each.

    `noise_variance` is their policy's, for a curve that follows it.
    """
    terms = [model.terms_of(occasion.situation) for occasion in occasions]
    learned: Sequence[_Learned | None] = [None] * len(occasions)
    if beliefs and model.protocol.policy != "fixed" and any(o.available for o in occasions):
        learned = _learned(model.protocol, terms, beliefs, noise_variance)
    return [_assignment(model, *own) for own in zip(occasions, terms, learned, strict=True)]


def _learned(
    protocol: Protocol, terms: list[Terms], beliefs: Gaussian, noise_variance: float | None
) -> list[_Learned]:
    net = np.array([own.net_advantage for own in terms])
    advantages = allocation.advantages(net, *beliefs)
    curve = protocol.curve(noise_variance)
    chances = allocation.probabilities(
        advantages,
        lower=curve.lower,
        upper=curve.upper,
        b=curve.b,
        c=curve.c,
        uncertainty=curve.uncertainty,
    )
    delayed = [None] * len(terms)
    if protocol.learns_cost:
        with np.errstate(all="ignore"):
            delayed = (beliefs.mean[..., -1] * net[:, -1]).tolist()
    return list(zip(chances, advantages, delayed, strict=True))


def _assignment(
    model: RewardModel, occasion: Occasion, terms: Terms, learned: _Learned | None
) -> Assignment:
    protocol, (situation, available, draw, warming_up) = model.protocol, occasion
    fallback, mean, variance, delayed = False, None, None, None
    if not available:
        chance = 0.0
    elif warming_up and protocol.warm_up:
        chance = protocol.warm_up.probability
    elif protocol.policy == "fixed":
        chance = protocol.fixed_probability
    elif learned and not math.isnan(learned[0]):
        chance, (mean, variance), delayed = learned
    else:
        chance, fallback = protocol.fallback_probability, True
    action = int(draw.uniform < chance)
    features = model.features(terms, situation.dosage, action, chance)
    warm_up = available and warming_up
    return Assignment(action, chance, fallback, warm_up, features, mean, variance, delayed)
