"""A protocol as arrays: the weights' names and priors, and the features of a situation."""

import math
from collections.abc import Iterable, Mapping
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
    moderators: Mapping[str, list[float]] = MappingProxyType({})  # by learned factor, from 1 on


class RewardModel:
    """Weights are [α, β, γ], for the features [g, (a − π)·f, π·f]; then δ, for a learned cost.

    Without action centering they are [α, β], for [g, a·f]. With `wear`, the weight of a times the
    slow dosage comes before δ, and before that come the weights of learned factors.
    """

    def __init__(self, protocol: Protocol, keys: ResolvedKeys | None = None) -> None:
        """`keys` are those of one arm and component; by default, of the ones that learn."""
        self.protocol = protocol
        self.keys = keys = keys or protocol.keys_for()
        self.levels = LevelWeights(protocol.keys_for(), dict(protocol.declared_as_learned()))
        self.personalised = keys.personalises
        self._learns_cost, self._centred = keys.learns_cost, keys.action_centering
        self._known_terms = lru_cache(_STATES_KEPT)(self._terms)

        self._blocks = baseline, advantage = (
            keys.priors("baseline"),
            keys.priors("advantage"),
        )
        blocks = {"alpha": baseline, "beta": advantage}
        if keys.action_centering:
            blocks["gamma"] = advantage
        priors = {f"{name}.{term}": block[term] for name, block in blocks.items() for term in block}
        priors |= self.levels.priors
        # Among the advantage weights.
        self.level_weights = slice(len(advantage), len(advantage) + len(self.levels.priors))
        if wear := keys.wear:
            sigma = math.sqrt(keys.noise_variance)
            priors[_WEAR] = TermPrior.model_construct(
                mean=wear.mean * sigma, sd=wear.sd * sigma, random_effect_variance=0.0
            )
        if self._learns_cost:
            priors[_DOSAGE] = keys.dosage
        variances = [
            keys.random_effects_variance if own is None else own
            for own in (prior.random_effect_variance for prior in priors.values())
        ]
        self.terms = list(priors)
        self.size = len(priors)
        self.width = self.size + len(carryover.TERMS) * bool(wear)  # with the carryover's features
        # The weights that decisions depend on.
        self.advantage_weights = [
            at for at, term in enumerate(priors) if term.startswith(("beta.", "level.", "delta."))
        ]
        self.prior = Gaussian(
            np.array([prior.mean for prior in priors.values()]),
            np.diag([prior.sd**2 for prior in priors.values()]),
        )
        random_effects = np.diag(variances) * self.personalised
        self.initial = Hyperparameters(keys.noise_variance, random_effects)

    def terms_of(self, situation: Situation) -> Terms:
        terms, wear = (
            self._known_terms(situation.future_dosage, **situation.state),
            self.keys.wear,
        )
        if not wear:
            return terms
        slow = situation.slow_dosage or 0.0
        net = np.array([*terms.net_advantage[:-1].tolist(), slow, situation.future_dosage])
        exposure = carryover.exposure(wear, situation)
        return Terms(*terms[:2], net, terms.known, slow, exposure, terms.moderators)

    def with_levels(self, terms: Terms, chances: Mixes) -> Terms:
        """Its net advantage is then that of the message that would be sent, on average."""
        net = terms.net_advantage.copy()
        net[self.level_weights] = self.levels.features(terms.moderators, chances)
        return terms._replace(net_advantage=net)

    def features(
        self,
        terms: Terms,
        dosage: float,
        action: int,
        probability: float,
        sent: Mixes | None = None,
    ) -> list[float]:
        if not terms.known:
            return []
        scales = (action - probability, probability) if self._centred else (float(action),)
        row = terms.baseline + [scale * value for scale in scales for value in terms.advantage]
        if terms.moderators:
            row += self.levels.features(terms.moderators, sent or {})
        if terms.slow_dosage is not None:
            row.append(action * terms.slow_dosage)
        return [*row, dosage] if self._learns_cost else row

    def own_part(self, data: Statistics) -> Statistics:
        """Without the carryover's features."""
        return data.columns(slice(self.size))

    def carryover_features(self, situation: Situation, action: int) -> list[float] | None:
        wear = self.keys.wear
        return carryover.features(wear, situation, action) if wear else None

    def carryover_evidence(self, data: Statistics, noise_variance: float) -> Evidence:
        """`data` is of all `width` features."""
        return carryover.evidence(data.columns(slice(self.size, None)), noise_variance)

    def carryover_from(self, total: Evidence | None, noise_variance: float) -> Carryover | None:
        """Without evidence, its prior. None where the protocol has no `wear`."""
        if not (wear := self.keys.wear):
            return None
        total = total or Evidence.none(len(carryover.TERMS))
        return carryover.estimate(self.keys, wear, total, noise_variance)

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
        state = self.keys.as_numbers(given)

        def values(terms: Iterable[str]) -> list[float]:
            return [
                math.prod((state.get(n, math.nan) for n in factors(t)), start=1.0) for t in terms
            ]

        baseline, advantage = map(values, self._blocks)
        moderators = {name: values(block.columns) for name, block in self.levels.blocks.items()}
        net = advantage + [0.0] * len(self.levels.priors) + [future_dosage] * self._learns_cost
        known = not any(map(math.isnan, chain(baseline, advantage, *moderators.values())))
        return Terms(baseline, advantage, np.array(net), known, moderators=moderators)
