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
from simulator.in_process import Course
from simulator.policies import POLICIES, with_changes
from simulator.trial import Trial
from simulator.worlds.modelled import ModelledPopulation, varied

_BATCH = 10  # trials to a task, so that sending the models costs little


class Played(NamedTuple):
    p_value: float
    mean_total_reward: float


class Analysis(NamedTuple):
    """How each trial is tested."""

    terms: int  # of the polynomial in the day
    relative: bool
    alpha: float


class Share(NamedTuple):
    value: float
    margin: float  # half the width of its 95% interval, by Agresti and Coull's rule

    def __str__(self) -> str:
        return f"{self.value:.1%} ± {self.margin:.1%}"


class Simulation:
    """Trial k has the same seed at every size, with or without an effect, and under a coin."""

    def __init__(
        self,
        population: ModelledPopulation,
        protocol: Protocol,
        analysis: Analysis,
        seeds: range,
        on_trials: Callable[[int], None],
    ) -> None:
        self._population, self._protocol, self._analysis = population, protocol, analysis
        self._seeds, self._on_trials = seeds, on_trials
        self._with_effect: dict[int, list[Played]] = {}

    def power(self, participants: int) -> Share:
        return self._rejected(self._as_written(participants))

    def type_one_error(self, participants: int) -> Share:
        """Where no message has any effect on anyone's reward at that point."""
        none = self._population.variation._replace(effect=0.0, heterogeneity=0.0)
        population = varied(self._population.models, none, self._protocol)
        return self._rejected(self._play(population, self._protocol, participants))

    def gain(self, participants: int) -> tuple[float, float | None]:
        """In total reward per participant, over a fair coin; with half its 95% interval."""
        coin = with_changes(self._protocol, **POLICIES["random"])
        ours, theirs = (
            self._as_written(participants),
            self._play(self._population, coin, participants),
        )
        gains = [
            a.mean_total_reward - b.mean_total_reward for a, b in zip(ours, theirs, strict=True)
        ]
        return mean_and_margin(np.array(gains))

    def _as_written(self, participants: int) -> list[Played]:
        if participants not in self._with_effect:
            self._with_effect[participants] = self._play(
                self._population, self._protocol, participants
            )
        return self._with_effect[participants]

    def _play(self, population: ModelledPopulation, protocol: Protocol, count: int) -> list[Played]:
        batches = (self._seeds[at : at + _BATCH] for at in range(0, len(self._seeds), _BATCH))
        tasks = (
            delayed(_play_all)(population, protocol, count, self._analysis, own) for own in batches
        )
        played = []
        for batch in Parallel(return_as="generator", batch_size=1)(tasks):
            played += batch
            self._on_trials(len(batch))
        return played

    def _rejected(self, played: list[Played]) -> Share:
        rejected = sum(one.p_value < self._analysis.alpha for one in played)
        centre = (rejected + 2) / (len(played) + 4)
        return Share(
            rejected / len(played), 1.96 * math.sqrt(centre * (1 - centre) / (len(played) + 4))
        )


def _play_all(
    population: ModelledPopulation, protocol: Protocol, count: int, analysis: Analysis, seeds: range
) -> list[Played]:
    trials = (
        Trial(protocol, seed, population.draw("minimal", count, protocol, seed)) for seed in seeds
    )
    return [
        Played(_p_value(t, play_on_one_thread(t), analysis), t.mean_total_reward()) for t in trials
    ]


def _p_value(trial: Trial, course: Course, analysis: Analysis) -> float:
    """Of `analyze`, with a polynomial in the day as both controls and moderators."""
    chances, protocol = course.probabilities, trial.protocol
    is_random = np.minimum(chances, 1 - chances) > SMALLEST_PROBABILITY
    usable = course.available & course.rewarded & is_random
    if not usable.any():
        return 1.0
    people, steps = np.nonzero(usable)
    days = steps // len(protocol.times_of_day) / protocol.days
    powers = {f"day^{power}": days**power for power in range(1, analysis.terms)}
    rewards = np.array([one.rewards for one in trial.participants])[usable]
    actions = np.array([one.actions for one in trial.participants], np.float64)[usable]
    data = Observations(people, rewards, actions, chances[usable], powers, powers)
    try:
        found = excursion_effect(data, float(data.probabilities.mean()), analysis.relative)
        return found.of_effects.joint_p_value()
    except Invalid:  # a trial that cannot be analysed finds nothing
        return 1.0
