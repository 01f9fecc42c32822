"""A protocol as arrays: the weights' names and priors, and the features of a situation."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, SupportsFloat

import numpy as np
from scipy.special import ndtri

from app.bandit.model import Array, Gaussian, Hyperparameters, Statistics
from app.bandit.posterior import Evidence
from app.trial.learning import carryover
from app.trial.learning.carryover import Carryover
from app.trial.learning.levels import LevelWeights, Mixes
from app.trial.learning.terms import TermProducts, Terms, split_situations
from app.trial.participants.situations import Situation
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import TermPrior

# The names of two weights.
DOSAGE_WEIGHT = "delta.dosage"
WEAR_WEIGHT = "delta.message:slow_dosage"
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
        self._baseline = keys.priors("baseline")
        self._advantage = keys.priors("advantage")
        moderators = (column for block in self.levels.blocks.values() for column in block.columns)
        self._products = TermProducts(keys, [*self._baseline, *self._advantage, *moderators])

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
            priors[WEAR_WEIGHT] = TermPrior.model_construct(
                mean=wear.mean * sigma, sd=wear.sd * sigma, random_effect_variance=0.0
            )
        if self._learns_cost:
            priors[DOSAGE_WEIGHT] = keys.dosage
        return priors

    def terms_of(self, situations: Sequence[Situation]) -> Terms:
        """Return the values of the model's terms in these situations."""
        states, dosages = split_situations(situations)
        values = self._products.in_states(states)
        first_advantage = len(self._baseline)
        first_moderator = first_advantage + len(self._advantage)
        advantage = values[:, first_advantage:first_moderator]
        wear = self.keys.wear
        net = np.zeros((len(states), len(self.advantage_weights)))
        net[:, : len(self._advantage)] = advantage
        if wear:
            net[:, -2] = dosages.slow_dosage
        if self._learns_cost:
            net[:, -1] = dosages.future_dosage
        return Terms(
            baseline=values[:, :first_advantage],
            advantage=advantage,
            net_advantage=net,
            known=np.logical_not(np.isnan(values).any(axis=1)),
            dosages=dosages,
            exposure=carryover.exposure(wear, dosages) if wear else None,
            moderators=self.levels.by_factor(values[:, first_moderator:]),
        )

    def with_levels(self, terms: Terms, level_probabilities: Sequence[Mixes]) -> Terms:
        """Return the terms with the net advantage of the message that would be sent on average."""
        net = terms.net_advantage.copy()
        features = map(self.levels.features, terms.moderators, level_probabilities)
        net[:, self.level_weights] = list(features)
        return terms._replace(net_advantage=net)

    def features(
        self,
        terms: Terms,
        actions: Sequence[int],
        probabilities: Sequence[float],
        sent: Mapping[int, Mixes] = MappingProxyType({}),
    ) -> Array:
        """Return each decision's row in the regression, followed by its row in the carryover's.

        `sent` has the levels of each message, by row. Only a row whose terms are known is of use.
        """
        action, probability = np.array([actions, probabilities], np.float64)
        scales = (action - probability, probability) if self._centred else (action,)
        blocks = [terms.baseline, *(scale[:, np.newaxis] * terms.advantage for scale in scales)]
        if terms.moderators:
            by_row = enumerate(terms.moderators)
            rows = [self.levels.features(values, sent.get(row, {})) for row, values in by_row]
            blocks.append(np.array(rows))
        wear = self.keys.wear
        if wear:
            blocks.append(action * terms.dosages.slow_dosage)
        if self._learns_cost:
            blocks.append(terms.dosages.dosage)
        if wear:
            blocks.append(carryover.features(wear, terms.dosages, action))
        return np.column_stack(blocks)

    def without_carryover(self, data: Statistics) -> Statistics:
        """Return the statistics of this model's features, without the carryover's."""
        return data.for_features(slice(self.size))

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
