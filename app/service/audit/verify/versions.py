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
from app.service.runtime import Study
from app.store.learning.policies import Policy
from app.store.learning.posteriors import StoredPosterior
from app.trial.learning.beliefs import later_costs, own_belief, shared_belief
from app.trial.learning.carryover import TERMS, Carryover
from app.trial.learning.update import objective

_DAMAGE = (ValueError, IndexError, TypeError, KeyError, ArithmeticError)


@dataclass
class Sums:
    """Over the participants so far."""

    evidence: posterior.Evidence
    evidence_before: posterior.Evidence  # at the hyperparameters from before a fit
    of_carryover: posterior.Evidence
    participants: int = 0
    lacks_rewards: int = 0  # not 0 if the version used some that have been erased since
    damaged: int = 0

    @classmethod
    def none(cls, size: int) -> "Sums":
        none = posterior.Evidence.none
        return cls(none(size), none(size), none(len(TERMS)))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(mine + vars(other)[name] for name, mine in vars(self).items()))


class VersionCheck:
    """Participants are checked against the stored population, and that against them all."""

    def __init__(
        self, study: Study, policy: Policy, before: Hyperparameters, findings: Findings
    ) -> None:
        self._model, self._findings = (model := study.model), findings
        self._before = model.initial if policy.restarted else before
        self._place = Place(policy_version=policy.version)
        findings.check_seal(self._place, "policy", study.seed, policy, policy.seal_inputs)
        self.log_position, self.restarted = policy.log_position, policy.restarted
        self.participants_used = policy.participants_used
        self._rewards_used, self._fit = policy.rewards_used, policy.hyperparameter_fit
        self.hyperparameters = policy.hyperparameters
        self._population = policy.population
        self._carryover = policy.carryover
        self.sums = Sums.none(model.size)

    def take_sums(self) -> Sums:
        """To hand them to another process. Ours start again."""
        taken, self.sums = self.sums, Sums.none(self._model.size)
        return taken

    def add(
        self, ids: Sequence[str], data: Statistics, stored: Mapping[str, StoredPosterior]
    ) -> None:
        """`ids` are the participants whose rewards this version used; `data` has their sums."""
        self.sums.participants += len(ids)
        personal = ids if self._model.personalised else []
        for participant_id in sorted(stored.keys() ^ set(personal)):
            cause = "no reward accounts for it" if participant_id in stored else "it is missing"
            self._findings.add(self._of(participant_id), "posterior", cause)
        try:
            if self._model.protocol.wear:
                noise = self.hyperparameters.noise_variance
                self.sums.of_carryover += self._model.carryover_evidence(data, noise)
                data = self._model.own_part(data)
            self.sums.evidence += posterior.evidence(data, self.hyperparameters)
            if self._fit:
                self.sums.evidence_before += posterior.evidence(data, self._before)
            kept = self._model.advantage_weights
            own = posterior.individuals(data, self.hyperparameters, self._population, kept)
        except _DAMAGE:
            self.sums.damaged = True
            return
        for participant_id, count, mean, covariance in zip(
            personal, data.counts, *own, strict=False
        ):
            if row := stored.get(participant_id):
                place = self._of(participant_id)
                self._findings.compare(place, vars(row), {"rewards_used": int(count)})
                expected = {"mean": mean, "advantage_covariance": covariance}
                self._findings.compare(place, vars(row), expected, LOOSE)

    def beliefs(self, stored: Mapping[str, StoredPosterior]) -> dict[str | None, Gaussian]:
        """What its decisions read, less whatever is malformed."""
        found: dict[str | None, Gaussian] = {}
        with suppress(*_DAMAGE):
            found[None] = shared_belief(self._population, self.hyperparameters, self._model)
        for participant_id, row in stored.items():
            with suppress(*_DAMAGE):
                found[participant_id] = own_belief(row.mean, row.advantage_covariance, self._model)
        return found

    def costs(self) -> Gaussian | None:
        with suppress(*_DAMAGE):
            return later_costs(self._population, self._carryover)
        return None

    def finish(self) -> None:
        """Once every participant has been added."""
        try:
            if not self.sums.damaged:
                if not self.sums.lacks_rewards:
                    self._check_population()
                self._check_hyperparameters()
        except _DAMAGE:
            self.sums.damaged = True
        if self.sums.damaged:
            self._findings.add(self._place, "policy", "its stored values describe no posterior")

    def _check_population(self) -> None:
        counts = {"rewards_used": self._rewards_used, "participants_used": self.participants_used}
        counted = dict(zip(counts, (self.sums.evidence.rows, self.sums.participants), strict=True))
        self._findings.compare(self._place, counts, counted)
        fields = ("population_mean", "population_covariance")
        recomputed = posterior.population(self._model.prior, self.sums.evidence)
        stored, expected = (
            dict(zip(fields, v, strict=True)) for v in (self._population, recomputed)
        )
        self._findings.compare(self._place, stored, expected, LOOSE)
        later = self._model.carryover_from(
            self.sums.of_carryover, self.hyperparameters.noise_variance
        )
        self._findings.compare(self._place, _named(self._carryover), _named(later), LOOSE)

    def _check_hyperparameters(self) -> None:
        """By their objective: a search on another machine would stop at another point."""
        if not (self._fit and self._fit["accepted"]):
            stored, carried_over = self.hyperparameters._asdict(), self._before._asdict()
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

    def _objective(self, evidence: posterior.Evidence, at: Hyperparameters) -> float:
        model = self._model
        value = posterior.deviance_of(model.prior, evidence, at.noise_variance)
        factor = thin_factor(np.asarray(at.random_effects_covariance))
        without_data = objective(model, summarise([], model.size))
        return value + without_data.penalty(factor, at.noise_variance)[0]

    def _of(self, participant_id: str) -> Place:
        return self._place._replace(participant_id=participant_id)


def _named(carryover: Carryover | None) -> dict[str, Array | None]:
    return {f"carryover.{name}": getattr(carryover, name, None) for name in Carryover._fields}
