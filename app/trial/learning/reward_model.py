"""A protocol as arrays: the weights' names and priors, and the features of a situation."""

import math
from functools import lru_cache
from typing import NamedTuple, SupportsFloat

import numpy as np
from scipy.special import ndtri

from app.bandit.model import Array, Gaussian, Hyperparameters, Statistics
from app.bandit.posterior import Evidence
from app.trial.learning import carryover
from app.trial.learning.carryover import Carryover
from app.trial.participants.history import Situation
from app.trial.protocol.keys import Protocol
from app.trial.protocol.tables import TermPrior
from app.trial.states.design import factors

_DOSAGE, _WEAR = "delta.dosage", "delta.message:slow_dosage"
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
    slow_dosage: float | None = None
    exposure: list[float] | None = None  # times the carryover's costs, it gives the later effects


class RewardModel:
    """Weights are [α, β, γ], for the features [g, (a − π)·f, π·f]; then δ, for a learned cost.

    Without action centering they are [α, β], for [g, a·f]. With `wear`, the weight of a times the
    slow dosage comes before δ.
    """

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.personalised = protocol.personalises
        self._learns_cost, self._centred = protocol.learns_cost, protocol.action_centering
        self._known_terms = lru_cache(_STATES_KEPT)(self._terms)

        self._blocks = baseline, advantage = (
            protocol.priors("baseline"),
            protocol.priors("advantage"),
        )
        blocks = {"alpha": baseline, "beta": advantage}
        if protocol.action_centering:
            blocks["gamma"] = advantage
        priors = {f"{name}.{term}": block[term] for name, block in blocks.items() for term in block}
        if wear := protocol.wear:
            sigma = math.sqrt(protocol.noise_variance)
            priors[_WEAR] = TermPrior.model_construct(
                mean=wear.mean * sigma, sd=wear.sd * sigma, random_effect_variance=0.0
            )
        if self._learns_cost:
            priors[_DOSAGE] = protocol.dosage
        variances = [
            protocol.random_effects_variance if own is None else own
            for own in (prior.random_effect_variance for prior in priors.values())
        ]
        self.terms = list(priors)
        self.size = len(priors)
        self.width = self.size + len(carryover.TERMS) * bool(wear)  # with the carryover's features
        # The weights that decisions depend on.
        self.advantage_weights = [
            at for at, term in enumerate(priors) if term.startswith(("beta.", "delta."))
        ]
        self.prior = Gaussian(
            np.array([prior.mean for prior in priors.values()]),
            np.diag([prior.sd**2 for prior in priors.values()]),
        )
        random_effects = np.diag(variances) * self.personalised
        self.initial = Hyperparameters(protocol.noise_variance, random_effects)

    def terms_of(self, situation: Situation) -> Terms:
        terms, wear = (
            self._known_terms(situation.future_dosage, **situation.state),
            self.protocol.wear,
        )
        if not wear:
            return terms
        slow = situation.slow_dosage or 0.0
        net = np.array([*terms.advantage, slow, situation.future_dosage])
        return Terms(*terms[:2], net, terms.known, slow, carryover.exposure(wear, situation))

    def features(self, terms: Terms, dosage: float, action: int, probability: float) -> list[float]:
        if not terms.known:
            return []
        scales = (action - probability, probability) if self._centred else (float(action),)
        row = terms.baseline + [scale * value for scale in scales for value in terms.advantage]
        if terms.slow_dosage is not None:
            row.append(action * terms.slow_dosage)
        return [*row, dosage] if self._learns_cost else row

    def own_part(self, data: Statistics) -> Statistics:
        """Without the carryover's features."""
        return data.columns(slice(self.size))

    def carryover_features(self, situation: Situation, action: int) -> list[float] | None:
        wear = self.protocol.wear
        return carryover.features(wear, situation, action) if wear else None

    def carryover_evidence(self, data: Statistics, noise_variance: float) -> Evidence:
        """`data` is of all `width` features."""
        return carryover.evidence(data.columns(slice(self.size, None)), noise_variance)

    def carryover_from(self, total: Evidence | None, noise_variance: float) -> Carryover | None:
        """Without evidence, its prior. None where the protocol has no `wear`."""
        if not (wear := self.protocol.wear):
            return None
        total = total or Evidence.none(len(carryover.TERMS))
        return carryover.estimate(self.protocol, wear, total, noise_variance)

    def advantage_part(self, weights: Gaussian) -> Gaussian:
        part = self.advantage_weights
        return Gaussian(weights.mean[part], weights.covariance[np.ix_(part, part)])

    def message_cost(self, weights: Gaussian, later: Carryover | None = None) -> Estimate | None:
        """The reward that one message takes from the points after it, if that is learned."""
        if later:
            mean, covariance = later.costs()
            return Estimate.of(-mean[:2].sum(), covariance[:2, :2].sum())
        if not self._learns_cost:
            return None
        return Estimate.of(-weights.mean[-1], weights.covariance[-1, -1])

    def _terms(self, future_dosage: float, /, **given: float | str) -> Terms:
        state = self.protocol.as_numbers(given)
        baseline, advantage = (
            [
                math.prod((state.get(n, math.nan) for n in factors(term)), start=1.0)
                for term in block
            ]
            for block in self._blocks
        )
        net = [*advantage, future_dosage] if self._learns_cost else advantage
        known = not any(map(math.isnan, baseline + advantage))
        return Terms(baseline, advantage, np.array(net), known)
