"""Check one policy version, a range of participants at a time."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from app.bandit import posterior
from app.bandit.linalg import thin_factor
from app.bandit.model import Array, Gaussian, Hyperparameters, Statistics, summarise
from app.service.audit.verify.findings import LOOSE, Findings, Place
from app.service.learners import StudyLearner
from app.store.learning.policies import Policy
from app.store.learning.posteriors import StoredPosterior
from app.trial.learning.beliefs import Belief, later_costs, participant_belief, shared_belief
from app.trial.learning.carryover import TERMS, Carryover
from app.trial.learning.update import objective

# What a computation raises when the stored values that it is given are malformed.
DAMAGE_ERRORS = (ValueError, IndexError, TypeError, KeyError, ArithmeticError)


@dataclass
class Sums:
    """What the participants so far add up to, for checking one policy version."""

    evidence: posterior.Evidence
    evidence_before: posterior.Evidence  # at the hyperparameters from before a fit
    carryover_evidence: posterior.Evidence
    participants: int = 0
    lacks_rewards: int = 0  # not 0 if the version used rewards that have been erased since
    damaged: int = 0  # not 0 if the version's stored values could not be computed with

    @classmethod
    def none(cls, size: int) -> "Sums":
        """Return the sums over no participants, for a model with `size` weights."""
        none = posterior.Evidence.none
        return cls(none(size), none(size), none(len(TERMS)))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(value + vars(other)[name] for name, value in vars(self).items()))


class VersionCheck:
    """Checks one policy version.

    Each participant's posterior is checked against the stored population, and that against all the
    participants' rewards.
    """

    def __init__(
        self, learner: StudyLearner, policy: Policy, before: Hyperparameters, findings: Findings
    ) -> None:
        model = learner.model
        self._model = model
        self._findings = findings
        self._before = model.initial if policy.restarted else before
        self._place = Place(policy_version=policy.version, component=learner.shown_name)
        self.log_position = policy.log_position
        self.restarted = policy.restarted
        self._participants_used = policy.participants_used
        self._rewards_used = policy.rewards_used
        self._fit = policy.hyperparameter_fit
        self.hyperparameters = policy.hyperparameters
        self._population = policy.population
        self._carryover = policy.carryover
        self.sums = Sums.none(model.size)

    def take_sums(self) -> Sums:
        """Return the sums so far, to hand them to another process, and start again from none."""
        taken = self.sums
        self.sums = Sums.none(self._model.size)
        return taken

    def add(
        self, ids: Sequence[str], data: Statistics, stored: Mapping[str, StoredPosterior]
    ) -> None:
        """Check some participants' stored posteriors, and add their evidence to the sums.

        `ids` are the participants whose rewards this version used; `data` has their sums.
        """
        personal = ids if self._model.personalised else []
        for participant_id in sorted(stored.keys() ^ set(personal)):
            cause = "no reward accounts for it" if participant_id in stored else "it is missing"
            self._findings.add(self._place_of(participant_id), "posterior", cause)
        individuals = self.add_evidence(data)
        if individuals is None:
            return
        for participant_id, count, mean, covariance in zip(
            personal, data.counts, *individuals, strict=False
        ):
            if row := stored.get(participant_id):
                place = self._place_of(participant_id)
                self._findings.compare(place, vars(row), {"rewards_used": int(count)})
                expected = {"mean": mean, "advantage_covariance": covariance}
                self._findings.compare(place, vars(row), expected, LOOSE)

    def add_evidence(self, data: Statistics) -> tuple[Array, Array] | None:
        """Add some participants' evidence to the sums, and return their means and covariances.

        It gives None if the version's stored values cannot be computed with.
        """
        self.sums.participants += len(data.counts)
        try:
            if self._model.keys.wear:
                noise = self.hyperparameters.noise_variance
                self.sums.carryover_evidence += self._model.carryover_evidence(data, noise)
                data = self._model.without_carryover(data)
            self.sums.evidence += posterior.evidence(data, self.hyperparameters)
            if self._fit:
                self.sums.evidence_before += posterior.evidence(data, self._before)
            kept = self._model.advantage_weights
            return posterior.individual_posteriors(
                data, self.hyperparameters, self._population, kept
            )
        except DAMAGE_ERRORS:
            self.sums.damaged = True
            return None

    def beliefs(self, stored: Mapping[str, StoredPosterior]) -> dict[str | None, Gaussian]:
        """Return the posteriors that this version's decisions read, less any that is malformed.

        They are by participant, and under None is the one for people who have none of their own.
        """
        beliefs: dict[str | None, Gaussian] = {}
        with suppress(*DAMAGE_ERRORS):
            beliefs[None] = shared_belief(self._population, self.hyperparameters, self._model)
        for participant_id, row in stored.items():
            with suppress(*DAMAGE_ERRORS):
                beliefs[participant_id] = participant_belief(
                    row.mean, row.advantage_covariance, self._model
                )
        return beliefs

    def common_belief(self) -> Belief:
        """Return what all of this version's decisions read, less any part that is malformed."""
        costs = None
        with suppress(*DAMAGE_ERRORS):
            costs = later_costs(self._population, self._carryover)
        noise = self.hyperparameters.noise_variance
        return Belief(self._place.policy_version, self._participants_used, noise, None, costs)

    def finish(self) -> None:
        """Check the population and the hyperparameters, once every participant has been added."""
        try:
            if not self.sums.damaged:
                if not self.sums.lacks_rewards:
                    self._check_population()
                self._check_hyperparameters()
        except DAMAGE_ERRORS:
            self.sums.damaged = True
        if self.sums.damaged:
            self._findings.add(self._place, "policy", "its stored values describe no posterior")

    def _check_population(self) -> None:
        """Recompute the counts, the population's posterior and the carryover from the sums."""
        counts = {"rewards_used": self._rewards_used, "participants_used": self._participants_used}
        counted = {
            "rewards_used": self.sums.evidence.rows,
            "participants_used": self.sums.participants,
        }
        self._findings.compare(self._place, counts, counted)
        fields = ("population_mean", "population_covariance")
        recomputed = posterior.population(self._model.prior, self.sums.evidence)
        stored = dict(zip(fields, self._population, strict=True))
        expected = dict(zip(fields, recomputed, strict=True))
        self._findings.compare(self._place, stored, expected, LOOSE)
        carryover = self._model.carryover_from(
            self.sums.carryover_evidence, self.hyperparameters.noise_variance
        )
        self._findings.compare(
            self._place, _carryover_fields(self._carryover), _carryover_fields(carryover), LOOSE
        )

    def _check_hyperparameters(self) -> None:
        """Check that the hyperparameters were carried over, or that their fit is as it says.

        A fit is checked by its objective: a search on another machine would stop at another point.
        """
        if not (self._fit and self._fit["accepted"]):
            stored = self.hyperparameters._asdict()
            carried_over = self._before._asdict()
            self._findings.compare(self._place, stored, carried_over, 1e-15)
            return
        if self.sums.lacks_rewards:
            return
        before = self._objective(self.sums.evidence_before, self._before)
        after = self._objective(self.sums.evidence, self.hyperparameters)
        expected = {"objective_before": before, "objective_after": after}
        self._findings.compare(self._place, self._fit, expected, LOOSE)
        if not after <= before + LOOSE * (1.0 + math.fabs(before)):
            self._findings.add(self._place, "hyperparameter_fit", "it is worse than its start")

    def _objective(self, evidence: posterior.Evidence, hyperparameters: Hyperparameters) -> float:
        """Return the penalised deviance that a fit minimises, at these hyperparameters."""
        model = self._model
        value = posterior.deviance_from_evidence(
            model.prior, evidence, hyperparameters.noise_variance
        )
        factor = thin_factor(np.asarray(hyperparameters.random_effects_covariance))
        without_data = objective(model, summarise([], model.size))
        return value + without_data.penalty(factor, hyperparameters.noise_variance)[0]

    def _place_of(self, participant_id: str) -> Place:
        """Return the place of one participant's posterior in this version."""
        return self._place._replace(participant_id=participant_id)


def _carryover_fields(carryover: Carryover | None) -> dict[str, Array | None]:
    """Return the carryover's arrays by their names in a mismatch; all None without a carryover."""
    return {f"carryover.{name}": getattr(carryover, name, None) for name in Carryover._fields}
