"""A protocol as arrays: the weights' names and priors, and the features of a situation."""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import chain
from types import MappingProxyType
from typing import NamedTuple, SupportsFloat

import numpy as np
from scipy.special import ndtri

from app.bandit.model import Array, Gaussian, Hyperparameters, Statistics
from app.bandit.posterior import Evidence
from app.trial.learning import carryover
from app.trial.learning.carryover import Carryover
from app.trial.learning.levels import LevelWeights, Mixes
from app.trial.participants.history import Situation
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import TermPrior
from app.trial.states.design import states_in_term

# The names of two weights.
_DOSAGE = "delta.dosage"
_WEAR = "delta.message:slow_dosage"
_STATES_KEPT = 256  # how many states' terms are cached
_Z95 = float(ndtri(0.975))


class Estimate(NamedTuple):
    """A posterior mean with its 95% credible interval."""

    estimate: float
    ci_low: float
    ci_high: float

    @classmethod
    def of(cls, mean: SupportsFloat, variance: SupportsFloat) -> "Estimate":
        """Return the estimate from a normal posterior with this mean and variance."""
        margin = _Z95 * max(float(variance), 0.0) ** 0.5
        return cls(float(mean), float(mean) - margin, float(mean) + margin)


class Terms(NamedTuple):
    """The values of the model's terms in one situation."""

    baseline: list[float]  # g
    advantage: list[float]  # f
    net_advantage: Array  # its product with the advantage weights is a message's net effect
    known: bool  # False where an unavailable point lacks a state that a term needs
    slow_dosage: float | None = None
    exposure: list[float] | None = (
        None  # its product with the carryover's costs is the later effect
    )
    # By learned factor, a 1 for the intercept and then its moderators' values.
    moderators: Mapping[str, list[float]] = MappingProxyType({})


class RewardModel:
    """The linear model of the reward: the layout of its weights, their priors and features.

    The weights are [α, β, γ], for the features [g, (a − π)·f, π·f]; then δ, for a learned cost.
    Without action centering they are [α, β], for [g, a·f]. With `wear`, the weight of a times the
    slow dosage comes before δ, and before that come the weights of learned factors.
    """

    def __init__(self, protocol: Protocol, keys: ResolvedKeys | None = None) -> None:
        """Lay out the model for the `keys` of one arm and component, by default ones that learn."""
        keys = keys or protocol.keys_for()
        self.protocol = protocol
        self.keys = keys
        self.component = keys.component
        learned_factors = dict(protocol.declared_as_learned(self.component))
        self.levels = LevelWeights(protocol.keys_for(None, self.component), learned_factors)
        self.personalised = keys.personalises
        self._learns_cost = keys.learns_cost
        self._centred = keys.action_centering
        self._cached_terms = lru_cache(_STATES_KEPT)(self._terms_of_state)
        self._baseline = keys.priors("baseline")
        self._advantage = keys.priors("advantage")

        priors = self._priors_by_weight()
        self.terms = list(priors)  # the weights' names
        self.size = len(priors)
        # The number of features, with the carryover's.
        self.width = self.size + (len(carryover.TERMS) if keys.wear else 0)
        # The positions of the weights that decisions depend on.
        self.advantage_weights = [
            position
            for position, name in enumerate(priors)
            if name.startswith(("beta.", "level.", "delta."))
        ]
        # The positions of the learned factors' weights, among the advantage weights.
        first_level = len(self._advantage)
        self.level_weights = slice(first_level, first_level + len(self.levels.priors))
        self.prior = Gaussian(
            np.array([prior.mean for prior in priors.values()]),
            np.diag([prior.sd**2 for prior in priors.values()]),
        )
        variances = [
            keys.random_effects_variance
            if prior.random_effect_variance is None
            else prior.random_effect_variance
            for prior in priors.values()
        ]
        random_effects = np.diag(variances) * self.personalised  # all 0 under one shared model
        self.initial = Hyperparameters(keys.noise_variance, random_effects)

    def _priors_by_weight(self) -> dict[str, TermPrior]:
        """Return each weight's prior under the weight's name, in the order of the weights."""
        keys = self.keys
        blocks = {"alpha": self._baseline, "beta": self._advantage}
        if keys.action_centering:
            blocks["gamma"] = self._advantage
        priors = {f"{name}.{term}": block[term] for name, block in blocks.items() for term in block}
        priors |= self.levels.priors
        if wear := keys.wear:
            sigma = math.sqrt(keys.noise_variance)
            priors[_WEAR] = TermPrior.model_construct(
                mean=wear.mean * sigma, sd=wear.sd * sigma, random_effect_variance=0.0
            )
        if self._learns_cost:
            priors[_DOSAGE] = keys.dosage
        return priors

    def terms_of(self, situation: Situation) -> Terms:
        """Return the values of the model's terms in a situation."""
        terms = self._cached_terms(situation.future_dosage, **situation.state)
        wear = self.keys.wear
        if not wear:
            return terms
        slow = situation.slow_dosage or 0.0
        net = np.array([*terms.net_advantage[:-1].tolist(), slow, situation.future_dosage])
        exposure = carryover.exposure(wear, situation)
        return terms._replace(net_advantage=net, slow_dosage=slow, exposure=exposure)

    def with_levels(self, terms: Terms, level_probabilities: Mixes) -> Terms:
        """Return the terms with the net advantage of the message that would be sent on average."""
        net = terms.net_advantage.copy()
        net[self.level_weights] = self.levels.features(terms.moderators, level_probabilities)
        return terms._replace(net_advantage=net)

    def features(
        self,
        terms: Terms,
        dosage: float,
        action: int,
        probability: float,
        sent: Mixes | None = None,
    ) -> list[float]:
        """Return a decision's row in the regression, or nothing if a term's value is unknown.

        `sent` has the levels of the message, if there was one.
        """
        if not terms.known:
            return []
        scales = (action - probability, probability) if self._centred else (float(action),)
        row = terms.baseline + [scale * value for scale in scales for value in terms.advantage]
        if terms.moderators:
            row += self.levels.features(terms.moderators, sent or {})
        if terms.slow_dosage is not None:
            row.append(action * terms.slow_dosage)
        return [*row, dosage] if self._learns_cost else row

    def without_carryover(self, data: Statistics) -> Statistics:
        """Return the statistics of this model's features, without the carryover's."""
        return data.for_features(slice(self.size))

    def carryover_features(self, situation: Situation, action: int) -> list[float] | None:
        """Return a decision's row in the carryover regression, or None without `wear`."""
        wear = self.keys.wear
        return carryover.features(wear, situation, action) if wear else None

    def carryover_evidence(self, data: Statistics, noise_variance: float) -> Evidence:
        """Return the evidence on the carryover, from statistics of all `width` features."""
        return carryover.evidence(data.for_features(slice(self.size, None)), noise_variance)

    def carryover_from(self, total: Evidence | None, noise_variance: float) -> Carryover | None:
        """Return the carryover's posterior, or its prior without evidence. None without `wear`."""
        if not (wear := self.keys.wear):
            return None
        total = total or Evidence.none(len(carryover.TERMS))
        return carryover.estimate(self.keys, wear, total, noise_variance)

    def advantage_part(self, weights: Gaussian) -> Gaussian:
        """Return the distribution of the advantage weights alone, from that of all weights."""
        positions = self.advantage_weights
        return Gaussian(weights.mean[positions], weights.covariance[np.ix_(positions, positions)])

    def message_cost(self, weights: Gaussian, later: Carryover | None = None) -> Estimate | None:
        """Estimate the reward that one message takes from later points, if that is learned."""
        if later:
            mean, covariance = later.costs()
            return Estimate.of(-mean[:2].sum(), covariance[:2, :2].sum())
        if not self._learns_cost:
            return None
        return Estimate.of(-weights.mean[-1], weights.covariance[-1, -1])

    def _terms_of_state(self, future_dosage: float, /, **state: float | str) -> Terms:
        """Work out the terms' values, without those that `wear` adds.

        The state comes as keywords, so that the result can be cached.
        """
        numbers = self.keys.as_numbers(state)

        def value_of(term: str) -> float:
            return math.prod(
                (numbers.get(name, math.nan) for name in states_in_term(term)), start=1.0
            )

        baseline = [value_of(term) for term in self._baseline]
        advantage = [value_of(term) for term in self._advantage]
        moderators = {
            name: [value_of(column) for column in block.columns]
            for name, block in self.levels.blocks.items()
        }
        net = advantage + [0.0] * len(self.levels.priors)
        if self._learns_cost:
            net.append(future_dosage)
        known = not any(map(math.isnan, chain(baseline, advantage, *moderators.values())))
        return Terms(baseline, advantage, np.array(net), known, moderators=moderators)
