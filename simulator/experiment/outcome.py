"""One trial of an experiment: what names it, and what is kept of it."""

import gc
from functools import cache
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

from app.trial.protocol.protocol import Protocol
from simulator.in_process import Course, play_in_process
from simulator.policies import PLAYABLE, with_changes
from simulator.trial import Trial
from simulator.worlds.interface import Population


class Setup(NamedTuple):
    """What all trials of an experiment share."""

    population: Population
    protocol: Protocol
    participants: int


class Run(NamedTuple):
    environment: str
    policy: str
    action_cost: float | None  # None where the policy has no use for one
    seed: int


class Outcome(NamedTuple):
    run: Run
    mean_total_reward: float
    send_rate: float
    # By decision point.
    probability: list[float]  # among the available
    intercept_mean: list[float]
    intercept_variance: list[float]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # finding them takes a tenth of a trial's time


def play_on_one_thread(trial: Trial) -> Course:
    gc.disable()  # a trial leaves no cycles, so looking for them only takes time
    try:
        with _thread_pools().limit(limits=1):  # or sums would depend on the number of jobs
            return play_in_process(trial)
    finally:
        gc.enable()


def play(setup: Setup, run: Run) -> Outcome:
    protocol = with_changes(setup.protocol, **PLAYABLE[run.policy], action_cost=run.action_cost)
    participants = setup.population.draw(run.environment, setup.participants, protocol, run.seed)
    trial = Trial(protocol, run.seed, participants)
    course = play_on_one_thread(trial)
    sent = sum(sum(participant.actions) for participant in participants)
    means, variances = course.action_intercept.T
    return Outcome(
        run,
        trial.mean_total_reward(),
        sent / course.probabilities.size,
        (course.probabilities.sum(axis=0) / course.available.sum(axis=0).clip(1)).round(4).tolist(),
        means.round(4).tolist(),
        variances.round(6).tolist(),
    )
