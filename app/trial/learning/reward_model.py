"""A protocol as arrays: the weights' names and priors, and the features of a situation."""

import math
from functools import lru_cache
from typing import NamedTuple, SupportsFloat

import numpy as np
from scipy.special import ndtri

from app.bandit.model import Array, Gaussian, Hyperparameters
from app.trial.participants.history import Situation
from app.trial.protocol.keys import Protocol
from app.trial.states.design import factors

_DOSAGE = "delta.dosage"
_STATES_KEPT = 256
_Z95 = float(ndtri(0.975))


class Estimate(NamedTuple):
    """A posterior mean with its 95% credible interval."""

    estimate: float
    ci_low: float
    ci_high: float

    @classmethod
    def of(cls, mean: SupportsFloat, variance: SupportsFloat) -> "Estimate":
        margin = _Z95 * max(float(variance), 0.0) ** 0.5
        return cls(float(mean), float(mean) - margin, float(mean) + margin)


class Terms(NamedTuple):
    baseline: list[float]  # g
    advantage: list[float]  # f
    net_advantage: Array  # times the advantage weights, it gives a message's net effect
    known: bool  # False where an unavailable point lacks a value that they need


class RewardModel:
    """Weights are [α, β, γ], for the features [g, (a − π)·f, π·f]; then δ, for a learned cost.

    Without action centering they are [α, β], for [g, a·f].
    """

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.personalised = protocol.personalises
        self._learns_cost, self._centred = protocol.learns_cost, protocol.action_centering
        self._known_terms = lru_cache(_STATES_KEPT)(self._terms)

        blocks = {"alpha": protocol.baseline, "beta": protocol.advantage}
        if protocol.action_centering:
            blocks["gamma"] = protocol.advantage
        priors = {f"{name}.{term}": block[term] for name, block in blocks.items() for term in block}
        if self._learns_cost:
            priors[_DOSAGE] = protocol.dosage
        variances = [
            protocol.random_effects_variance if own is None else own
            for own in (prior.random_effect_variance for prior in priors.values())
        ]
        self.terms = list(priors)
        self.size = len(priors)
        # The weights that decisions depend on.
        self.advantage_weights = [
            at for at, term in enumerate(priors) if term.startswith("beta.") or term == _DOSAGE
        ]
        self.prior = Gaussian(
            np.array([prior.mean for prior in priors.values()]),
            np.diag([prior.sd**2 for prior in priors.values()]),
        )
        random_effects = np.diag(variances) * self.personalised
        self.initial = Hyperparameters(protocol.noise_variance, random_effects)

    def terms_of(self, situation: Situation) -> Terms:
        return self._known_terms(situation.future_dosage, **situation.state)

    def features(self, terms: Terms, dosage: float, action: int, probability: float) -> list[float]:
        if not terms.known:
            return []
        scales = (action - probability, probability) if self._centred else (float(action),)
        row = terms.baseline + [scale * value for scale in scales for value in terms.advantage]
        return [*row, dosage] if self._learns_cost else row

    def advantage_part(self, weights: Gaussian) -> Gaussian:
        part = self.advantage_weights
        return Gaussian(weights.mean[part], weights.covariance[np.ix_(part, part)])

    def message_cost(self, weights: Gaussian) -> Estimate | None:
        """The reward that one message takes from the six points after it, if that is learned."""
        if not self._learns_cost:
            return None
        return Estimate.of(-weights.mean[-1], weights.covariance[-1, -1])

    def _terms(self, future_dosage: float, /, **state: float) -> Terms:
        baseline, advantage = (
            [
                math.prod((state.get(n, math.nan) for n in factors(term)), start=1.0)
                for term in block
            ]
            for block in (self.protocol.baseline, self.protocol.advantage)
        )
        net = [*advantage, future_dosage] if self._learns_cost else advantage
        known = not any(map(math.isnan, baseline + advantage))
        return Terms(baseline, advantage, np.array(net), known)
