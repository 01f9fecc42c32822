"""Power, type I error and gain, from playing the whole design and analysing each trial."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from app.trial.protocol.protocol import Protocol
from simulator.experiment.outcome import compared_participants, play_on_one_thread
from simulator.experiment.results import mean_and_margin
from simulator.in_process.rule_book import NO_CONSTANTS, Constants
from simulator.modelled_protocol import modelled_protocol
from simulator.pilot.building import from_priors
from simulator.pilot.models import Models
from simulator.planned_analyses import effect_p_value, rewards_of
from simulator.policies import CONSTANT_PROBABILITIES
from simulator.power.answer import Proportion
from simulator.recruitment import Populations, draw_trial
from simulator.worlds.modelled import Variation, population_in

_TRIALS_PER_TASK = 10  # so that sending the models to a worker costs little


class _TrialResult(NamedTuple):
    """What is kept of one simulated and analysed trial."""

    p_value: float
    mean_total_reward: float


class Analysis(NamedTuple):
    """How each trial is tested."""

    component: str | None
    terms: int  # the number of terms of the effect's polynomial in the day
    relative_risk: bool
    alpha: float


class Worlds(NamedTuple):
    """Who takes part if the tested component's messages have the effect, and if they have none."""

    with_effect: Populations
    without_effect: Populations


def worlds_for(
    design: Protocol, tested: str | None, pilots: Mapping[str | None, Models], variation: Variation
) -> Worlds:
    """Return the people of each component, with the variation in the tested one.

    The others bear on it only through shared limits, and keep their models but for availability.
    """
    as_modelled = Variation(availability=variation.availability)
    populations = {
        name: population_in(
            design,
            name,
            pilots.get(name) or from_priors(modelled_protocol(design, name)),
            variation if name == tested else as_modelled,
        )
        for name in design.schedule.components
    }
    no_effect = variation._replace(effect=0.0, heterogeneity=0.0)
    unaffected = population_in(design, tested, populations[tested].models, no_effect)
    return Worlds(populations, populations | {tested: unaffected})


class Simulation:
    """Repeated trials of one protocol, played in parallel.

    Trial k has the same seed at every size, with or without an effect, and under a coin.
    """

    def __init__(
        self,
        worlds: Worlds,
        protocol: Protocol,
        analysis: Analysis,
        seeds: range,
        on_progress: Callable[[int], None],
    ) -> None:
        """Prepare a trial for each seed. `on_progress` is told how many have just finished."""
        self._worlds = worlds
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
        return self._rejection_rate(self._play_trials(self._worlds.without_effect, participants))

    def gain(self, participants: int) -> tuple[float, float | None]:
        """Return a participant's gain in total reward over a fair coin, and its 95% margin."""
        coin = {self._analysis.component: CONSTANT_PROBABILITIES["random"]}
        results = self._results_with_effect(participants)
        coin_results = self._play_trials(self._worlds.with_effect, participants, coin)
        gains = [
            result.mean_total_reward - coin_result.mean_total_reward
            for result, coin_result in zip(results, coin_results, strict=True)
        ]
        return mean_and_margin(np.array(gains))

    def _results_with_effect(self, participants: int) -> list[_TrialResult]:
        """Return the results of the protocol as it is written. Each size is played only once."""
        if participants not in self._results_by_size:
            results = self._play_trials(self._worlds.with_effect, participants)
            self._results_by_size[participants] = results
        return self._results_by_size[participants]

    def _play_trials(
        self, populations: Populations, participants: int, constants: Constants = NO_CONSTANTS
    ) -> list[_TrialResult]:
        """Play and analyse a trial for each seed, in parallel, and keep the seeds' order."""
        batches = (
            self._seeds[start : start + _TRIALS_PER_TASK]
            for start in range(0, len(self._seeds), _TRIALS_PER_TASK)
        )
        setting = populations, self._protocol, dict(constants), participants, self._analysis
        tasks = (delayed(_play_batch)(*setting, seeds) for seeds in batches)
        results = []
        for batch_results in Parallel(return_as="generator", batch_size=1)(tasks):
            results += batch_results
            self._on_progress(len(batch_results))
        return results

    def _rejection_rate(self, results: list[_TrialResult]) -> Proportion:
        """Return the share of these trials whose p-value is below alpha, with its margin."""
        rejected = sum(result.p_value < self._analysis.alpha for result in results)
        return Proportion.of(rejected, len(results))


def _play_batch(
    populations: Populations,
    protocol: Protocol,
    constants: Constants,
    participants: int,
    analysis: Analysis,
    seeds: range,
) -> list[_TrialResult]:
    """Play and analyse a trial for each of these seeds, as one worker's task."""
    component = analysis.component
    results = []
    for seed in seeds:
        trial = draw_trial(populations, "minimal", participants, protocol, seed)
        whole_record = play_on_one_thread(trial, constants)
        record = whole_record.of(component)
        rewards = rewards_of(trial.participants_in(component), record)
        p_value = effect_p_value(
            record, rewards, record.available, analysis.terms, analysis.relative_risk
        )
        compared = compared_participants(trial, whole_record, component)
        results.append(_TrialResult(p_value, trial.mean_total_reward(component, compared)))
    return results
