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


class Chance(NamedTuple):
    probability: float
    advantage_mean: float | None = None  # net of the delayed effect, where that is learned
    advantage_variance: float | None = None
    delayed_effect: float | None = None  # its part of the mean
    wear_effect: float | None = None  # of that, what comes from weaker later messages
    budget: Pacing | None = None


Pacings = Sequence[Pacing | None]


class Policy(NamedTuple):
    # One for each situation, or None where it fails. Together, since that is many times quicker.
    chances: Callable[[ResolvedKeys, Belief, Sequence[Terms], Pacings], Sequence[Chance | None]]
    bounds: Callable[[ResolvedKeys], tuple[float, float]]  # of what it can give
    # The words that lead up to a decision's probability, on its page in the console.
    words: Callable[[ResolvedKeys, Protocol], str]


def _fixed(
    keys: ResolvedKeys, _belief: Belief, terms: Sequence[Terms], _pacings: Pacings
) -> list[Chance | None]:
    return [Chance(keys.fixed_probability)] * len(terms)


def _budgeted(
    keys: ResolvedKeys, _belief: Belief, _terms: Sequence[Terms], pacings: Pacings
) -> list[Chance | None]:
    budget = _budget_of(keys)

    def chance(own: Pacing) -> Chance:
        fair = (budget.messages_per_day - own["spent"]) / (1 + own["points_left"])
        return Chance(min(max(fair, budget.lower), budget.upper), budget=own)

    return [chance(own) if own else None for own in pacings]


def _budget_of(keys: ResolvedKeys) -> Budget:
    assert keys.budget, "the protocol's check asks for one"
    return keys.budget


def _learned(
    keys: ResolvedKeys, belief: Belief, terms: Sequence[Terms], _pacings: Pacings
) -> list[Chance | None]:
    if belief.advantage is None or (keys.wear and belief.costs is None):
        return [None] * len(terms)
    net = np.array([own.net_advantage for own in terms])
    advantages = allocation.advantages(net, *belief.advantage)
    delayed = worn = [None] * len(terms)
    if keys.learns_cost:
        with np.errstate(all="ignore"):
            of_dosage = belief.advantage.mean[..., -1] * net[:, -1]
            if belief.costs:
                exposure = np.array([own.exposure for own in terms])
                later = np.array(allocation.advantages(exposure, *belief.costs))
                advantages, of_dosage = (advantages + later).tolist(), of_dosage + later[:, 0]
                worn = (belief.costs.mean[-1] * exposure[:, -1]).tolist()
        delayed = of_dosage.tolist()
    curve = vars(keys.curve(belief.noise_variance)).copy()
    del curve["follows_noise"]  # it is in b by now
    chances = allocation.probabilities(advantages, **curve)
    return [
        None if math.isnan(chance) else Chance(chance, *moments, *parts)
        for chance, moments, *parts in zip(chances, advantages, delayed, worn, strict=True)
    ]


def _along_the_curve(keys: ResolvedKeys, _protocol: Protocol) -> str:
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


_LEARNED = Policy(_learned, lambda p: (p.allocation.lower, p.allocation.upper), _along_the_curve)
POLICIES = {
    "rebandit": _LEARNED,
    "blr": _LEARNED,  # it differs in what is learned
    "budget": Policy(
        _budgeted,
        lambda p: (_budget_of(p).lower, _budget_of(p).upper),
        lambda p, _protocol: (
            "What was left, shared equally with those points, and held between "
            f"{_budget_of(p).lower:.1%} and {_budget_of(p).upper:.1%}, gave"
        ),
    ),
    "fixed": Policy(
        _fixed,
        lambda p: (p.fixed_probability, p.fixed_probability),
        lambda _keys, protocol: (
            "The protocol fixes the probability here:"
            if protocol.arms or protocol.components
            else "This study gives everyone the same probability:"
        ),
    ),
}
