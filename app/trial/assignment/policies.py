"""Policies: each turns situations into probabilities of a message, with what explains them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from app.bandit import allocation
from app.trial.learning.beliefs import Belief
from app.trial.learning.reward_model import Terms
from app.trial.participants.pacing import Pacing
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import Budget


class ExplainedProbability(NamedTuple):
    """The probability of a message, with the numbers that the policy worked it out from."""

    probability: float
    advantage_mean: float | None = None  # net of the delayed effect, where that is learned
    advantage_variance: float | None = None
    delayed_effect: float | None = None  # the part of the mean that falls on later points
    wear_effect: float | None = None  # the part of the delayed effect from weaker later messages
    budget: Pacing | None = None


Pacings = Sequence[Pacing | None]


class Policy(NamedTuple):
    """A rule that gives the probability of a message, as three functions of the keys in force."""

    # Gives a probability for each situation, or None where it fails. It takes many situations at
    # once, since that is many times quicker.
    probabilities: Callable[
        [ResolvedKeys, Belief, Sequence[Terms], Pacings], Sequence[ExplainedProbability | None]
    ]
    # Gives the lowest and the highest probability that the policy can give.
    bounds: Callable[[ResolvedKeys], tuple[float, float]]
    # Gives the words that lead up to a decision's probability, on its page in the console.
    words: Callable[[ResolvedKeys, Protocol], str]


def _fixed_probabilities(
    keys: ResolvedKeys, _belief: Belief, terms: Sequence[Terms], _pacings: Pacings
) -> list[ExplainedProbability | None]:
    """Return the protocol's fixed probability for each situation."""
    return [ExplainedProbability(keys.fixed_probability)] * len(terms)


def _budget_probabilities(
    keys: ResolvedKeys, _belief: Belief, _terms: Sequence[Terms], pacings: Pacings
) -> list[ExplainedProbability | None]:
    """Share what is left of each day's budget equally between this point and those to come."""
    budget = _budget_of(keys)

    def equal_share(pacing: Pacing) -> ExplainedProbability:
        share = (budget.messages_per_day - pacing["spent"]) / (1 + pacing["points_left"])
        return ExplainedProbability(min(max(share, budget.lower), budget.upper), budget=pacing)

    return [equal_share(pacing) if pacing else None for pacing in pacings]


def _budget_of(keys: ResolvedKeys) -> Budget:
    """Return the budget of keys whose policy is `budget`, and which must therefore have one."""
    assert keys.budget, "the protocol's check asks for one"
    return keys.budget


def _learned_probabilities(
    keys: ResolvedKeys, belief: Belief, terms: Sequence[Terms], _pacings: Pacings
) -> list[ExplainedProbability | None]:
    """Pass the posterior of each situation's net advantage through the allocation curve.

    A situation gets None if the belief could not be read, or gives it no finite probability.
    """
    if belief.advantage is None or (keys.wear and belief.costs is None):
        return [None] * len(terms)
    features = np.array([situation.net_advantage for situation in terms])
    advantages = allocation.advantages(features, *belief.advantage)
    delayed_effects = [None] * len(terms)
    wear_effects = [None] * len(terms)
    if keys.learns_cost:
        with np.errstate(all="ignore"):
            delayed = belief.advantage.mean[..., -1] * features[:, -1]  # δ is the last weight
            if belief.costs:
                exposure = np.array([situation.exposure for situation in terms])
                later_moments = np.array(allocation.advantages(exposure, *belief.costs))
                advantages = (advantages + later_moments).tolist()
                delayed = delayed + later_moments[:, 0]
                wear_effects = (belief.costs.mean[-1] * exposure[:, -1]).tolist()
        delayed_effects = delayed.tolist()
    curve = vars(keys.curve(belief.noise_variance)).copy()
    del curve["follows_noise"]  # `keys.curve` has already applied it to b
    probabilities = allocation.probabilities(advantages, **curve)
    rows = zip(probabilities, advantages, delayed_effects, wear_effects, strict=True)
    return [
        None
        if math.isnan(probability)
        else ExplainedProbability(probability, mean, variance, delayed_effect, wear_effect)
        for probability, (mean, variance), delayed_effect, wear_effect in rows
    ]


def _curve_in_words(keys: ResolvedKeys, _protocol: Protocol) -> str:
    """Tell staff how the curve gave a probability, in words that end just before the number."""
    curve = keys.allocation
    basis = (
        "Averaged over what the benefit might be"
        if curve.uncertainty
        else "At the estimated benefit"
    )
    return (
        "A larger benefit gives a higher probability, always between "
        f"{curve.lower:.0%} and {curve.upper:.0%}. {basis}, that gave"
    )


_LEARNED = Policy(
    probabilities=_learned_probabilities,
    bounds=lambda keys: (keys.allocation.lower, keys.allocation.upper),
    words=_curve_in_words,
)
POLICIES = {
    "rebandit": _LEARNED,
    "blr": _LEARNED,  # it differs from `rebandit` only in the model that is learned
    "budget": Policy(
        probabilities=_budget_probabilities,
        bounds=lambda keys: (_budget_of(keys).lower, _budget_of(keys).upper),
        words=lambda keys, _protocol: (
            "What was left, shared equally with those points, and held between "
            f"{_budget_of(keys).lower:.1%} and {_budget_of(keys).upper:.1%}, gave"
        ),
    ),
    "fixed": Policy(
        probabilities=_fixed_probabilities,
        bounds=lambda keys: (keys.fixed_probability, keys.fixed_probability),
        words=lambda _keys, protocol: (
            "The protocol fixes the probability here:"
            if protocol.overlays
            else "This study gives everyone the same probability:"
        ),
    ),
}
