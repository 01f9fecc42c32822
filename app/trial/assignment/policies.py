"""Policies: each turns situations into probabilities of a message, with what explains them."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from app.bandit import allocation
from app.trial.learning.beliefs import Belief
from app.trial.learning.terms import Terms
from app.trial.participants.pacing import Pacing
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import Budget


class Explanation(NamedTuple):
    """The numbers that a policy worked a probability out from, named as they are stored."""

    advantage_mean: float | None = None  # net of the delayed effect, where that is learned
    advantage_variance: float | None = None
    delayed_effect: float | None = None  # the part of the mean that falls on later points
    wear_effect: float | None = None  # the part of the delayed effect from weaker later messages
    budget: Pacing | None = None


class Probabilities(NamedTuple):
    """What a policy gives for several situations."""

    values: list[float]  # of a message; NaN where the policy fails
    explaining: Mapping[str, Sequence[Any]] = MappingProxyType({})  # by field of `Explanation`

    def explanation(self, row: int) -> Explanation:
        """Return the numbers behind one situation's probability."""
        return Explanation(**{name: values[row] for name, values in self.explaining.items()})


Pacings = Sequence[Pacing | None]  # one for each situation


class Policy(NamedTuple):
    """A rule that gives the probability of a message, as three functions of the keys in force."""

    # Gives each situation's probability. It takes many at once, since that is many times quicker.
    # Only a policy that learns is given terms.
    probabilities: Callable[[ResolvedKeys, Belief, Terms | None, Pacings], Probabilities]
    # Gives the lowest and the highest probability that the policy can give.
    bounds: Callable[[ResolvedKeys], tuple[float, float]]
    # Gives the words that lead up to a decision's probability, on its page in the console.
    words: Callable[[ResolvedKeys, Protocol], str]


def _fixed_probabilities(
    keys: ResolvedKeys, _belief: Belief, _terms: Terms | None, pacings: Pacings
) -> Probabilities:
    """Return the protocol's fixed probability for each situation."""
    return Probabilities([keys.fixed_probability] * len(pacings))


def _budget_probabilities(
    keys: ResolvedKeys, _belief: Belief, _terms: Terms | None, pacings: Pacings
) -> Probabilities:
    """Share what is left of a block's budget equally between this point and those to come."""
    budget = _budget_of(keys)

    def equal_share(pacing: Pacing) -> float:
        share = (budget.messages_per_block - pacing["spent"]) / (1 + pacing["points_left"])
        return min(max(share, budget.lower), budget.upper)

    shares = [equal_share(pacing) if pacing else math.nan for pacing in pacings]
    return Probabilities(shares, {"budget": pacings})


def _budget_of(keys: ResolvedKeys) -> Budget:
    """Return the budget of keys whose policy is `budget`, and which must therefore have one."""
    assert keys.budget, "the protocol's check asks for one"
    return keys.budget


def _learned_probabilities(
    keys: ResolvedKeys, belief: Belief, terms: Terms | None, pacings: Pacings
) -> Probabilities:
    """Pass the posterior of each situation's net advantage through the allocation curve.

    It fails where the belief could not be read, or gives no finite probability.
    """
    if terms is None or belief.advantage is None or (keys.wear and belief.costs is None):
        return Probabilities([math.nan] * len(pacings))
    means, variances = allocation.advantages(terms.net_advantage, *belief.advantage)
    parts = {}
    if keys.learns_cost:
        with np.errstate(all="ignore"):
            delta = belief.advantage.mean[..., -1]  # δ is the last weight
            parts["delayed_effect"] = delta * terms.net_advantage[:, -1]
            if belief.costs and terms.exposure is not None:
                later = allocation.advantages(terms.exposure, *belief.costs)
                means = means + later.means
                variances = variances + later.variances
                parts["delayed_effect"] += later.means
                parts["wear_effect"] = belief.costs.mean[-1] * terms.exposure[:, -1]
    curve = vars(keys.curve(belief.noise_variance)).copy()
    del curve["follows_noise"]  # `keys.curve` has already applied it to b
    probabilities = allocation.probabilities(allocation.Moments(means, variances), **curve)
    parts |= {"advantage_mean": means, "advantage_variance": variances}
    explaining = {name: values.tolist() for name, values in parts.items()}
    return Probabilities(probabilities.tolist(), explaining)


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
