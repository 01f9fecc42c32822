"""Power, type I error and gain, from playing the protocol and analysing each trial."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from app.analysis.excursion import Observations, excursion_effect
from app.analysis.observations import SMALLEST_PROBABILITY
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from simulator.experiment.outcome import play_on_one_thread
from simulator.experiment.results import mean_and_margin
from simulator.in_process import TrialRecord
from simulator.policies import POLICIES, with_changes
from simulator.power.answer import Proportion
from simulator.trial import Trial
from simulator.worlds.modelled import ModelledPopulation, calibrated_population

_TRIALS_PER_TASK = 10  # so that sending the models to a worker costs little


class _TrialResult(NamedTuple):
    """What is kept of one simulated and analysed trial."""

    p_value: float
    mean_total_reward: float


class Analysis(NamedTuple):
    """How each trial is tested."""

    terms: int  # the number of terms of the effect's polynomial in the day
    relative_risk: bool
    alpha: float


class Simulation:
    """Repeated trials of one protocol, played in parallel.

    Trial k has the same seed at every size, with or without an effect, and under a coin.
    """

    def __init__(
        self,
        population: ModelledPopulation,
        protocol: Protocol,
        analysis: Analysis,
        seeds: range,
        on_progress: Callable[[int], None],
    ) -> None:
        """Prepare a trial for each seed. `on_progress` is told how many have just finished."""
        self._population = population
        self._protocol = protocol
        self._analysis = analysis
        self._seeds = seeds
        self._on_progress = on_progress
        self._results_by_size: dict[int, list[_TrialResult]] = {}

    def power(self, participants: int) -> Proportion:
        """Return the share of trials of this size that find the effect."""
        return self._rejection_rate(self._results_with_effect(participants))

    def type_one_error(self, participants: int) -> Proportion:
        """Return the share of trials that find an effect where no message has any on anyone."""
        no_effect = self._population.variation._replace(effect=0.0, heterogeneity=0.0)
        population = calibrated_population(self._population.models, no_effect, self._protocol)
        return self._rejection_rate(self._play_trials(population, self._protocol, participants))

    def gain(self, participants: int) -> tuple[float, float | None]:
        """Return a participant's gain in total reward over a fair coin, and its 95% margin."""
        coin_protocol = with_changes(self._protocol, **POLICIES["random"])
        results = self._results_with_effect(participants)
        coin_results = self._play_trials(self._population, coin_protocol, participants)
        gains = [
            result.mean_total_reward - coin_result.mean_total_reward
            for result, coin_result in zip(results, coin_results, strict=True)
        ]
        return mean_and_margin(np.array(gains))

    def _results_with_effect(self, participants: int) -> list[_TrialResult]:
        """Return the results of the protocol as it is written. Each size is played only once."""
        if participants not in self._results_by_size:
            results = self._play_trials(self._population, self._protocol, participants)
            self._results_by_size[participants] = results
        return self._results_by_size[participants]

    def _play_trials(
        self, population: ModelledPopulation, protocol: Protocol, participants: int
    ) -> list[_TrialResult]:
        """Play and analyse a trial for each seed, in parallel, and keep the seeds' order."""
        batches = (
            self._seeds[start : start + _TRIALS_PER_TASK]
            for start in range(0, len(self._seeds), _TRIALS_PER_TASK)
        )
        tasks = (
            delayed(_play_batch)(population, protocol, participants, self._analysis, seeds)
            for seeds in batches
        )
        results = []
        for batch_results in Parallel(return_as="generator", batch_size=1)(tasks):
            results += batch_results
            self._on_progress(len(batch_results))
        return results

    def _rejection_rate(self, results: list[_TrialResult]) -> Proportion:
        """Return the share of these trials whose p-value is below alpha, with its margin."""
        rejected = sum(result.p_value < self._analysis.alpha for result in results)
        adjusted_count = len(results) + 4
        adjusted_rate = (rejected + 2) / adjusted_count
        margin = 1.96 * math.sqrt(adjusted_rate * (1 - adjusted_rate) / adjusted_count)
        return Proportion(rejected / len(results), margin)


def _play_batch(
    population: ModelledPopulation,
    protocol: Protocol,
    participants: int,
    analysis: Analysis,
    seeds: range,
) -> list[_TrialResult]:
    """Play and analyse a trial for each of these seeds, as one worker's task."""
    results = []
    for seed in seeds:
        trial = Trial(protocol, seed, population.draw("minimal", participants, protocol, seed))
        record = play_on_one_thread(trial)
        results.append(_TrialResult(_p_value(trial, record, analysis), trial.mean_total_reward()))
    return results


def _p_value(trial: Trial, record: TrialRecord, analysis: Analysis) -> float:
    """Return the p-value of `analyze`, with a polynomial in the day as controls and moderators.

    A trial that cannot be analysed finds nothing, so its p-value is 1.
    """
    protocol = trial.protocol
    probabilities = record.probabilities
    is_randomised = np.minimum(probabilities, 1 - probabilities) > SMALLEST_PROBABILITY
    usable = record.available & record.rewarded & is_randomised
    if not usable.any():
        return 1.0
    people, steps = np.nonzero(usable)
    days = steps // len(protocol.times_of_day) / protocol.days
    polynomial = {f"day^{power}": days**power for power in range(1, analysis.terms)}
    data = Observations(
        participants=people,
        outcomes=np.array([person.rewards for person in trial.participants])[usable],
        actions=np.array([person.actions for person in trial.participants], np.float64)[usable],
        probabilities=probabilities[usable],
        controls=polynomial,
        moderators=polynomial,
    )
    try:
        fit = excursion_effect(data, float(data.probabilities.mean()), analysis.relative_risk)
        return fit.effects_fit.joint_p_value()
    except Invalid:
        return 1.0
