"""One trial of an experiment: what identifies it, how it is played, and what is kept of it."""

from functools import cache
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

from app.trial.protocol.protocol import Protocol
from simulator.in_process import TrialRecord, play_in_process
from simulator.policies import PLAYABLE_POLICIES, with_changes
from simulator.trial import Trial
from simulator.worlds.interface import Population


class Setup(NamedTuple):
    """What all trials of an experiment share."""

    population: Population
    protocol: Protocol
    participants: int


class Run(NamedTuple):
    """What identifies one trial within an experiment."""

    environment: str
    policy: str
    action_cost: float | None  # None where the policy has no use for one
    seed: int


class Outcome(NamedTuple):
    """The measurements that are kept of one finished trial."""

    run: Run
    mean_total_reward: float
    send_rate: float
    # The rest are by decision point.
    probability: list[float]  # the mean over the available participants
    intercept_mean: list[float]  # the posterior mean of the advantage's first term
    intercept_variance: list[float]  # that term's posterior variance


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the numerical libraries' thread pools. Finding them takes a tenth of a trial."""
    return ThreadpoolController()


def play_on_one_thread(trial: Trial) -> TrialRecord:
    """Play a trial in memory, with the numerical libraries held to one thread."""
    with _thread_pools().limit(limits=1):  # or sums would depend on the number of jobs
        return play_in_process(trial)


def play(setup: Setup, run: Run) -> Outcome:
    """Draw a run's participants, play its trial in memory, and return its measurements."""
    changes = PLAYABLE_POLICIES[run.policy]
    protocol = with_changes(setup.protocol, **changes, action_cost=run.action_cost)
    participants = setup.population.draw(run.environment, setup.participants, protocol, run.seed)
    trial = Trial(protocol, run.seed, participants)
    record = play_on_one_thread(trial)
    sent = sum(sum(participant.actions) for participant in participants)
    mean_probabilities = record.probabilities.sum(axis=0) / record.available.sum(axis=0).clip(1)
    means, variances = record.action_intercept.T
    return Outcome(
        run=run,
        mean_total_reward=trial.mean_total_reward(),
        send_rate=sent / record.probabilities.size,
        probability=mean_probabilities.round(4).tolist(),
        intercept_mean=means.round(4).tolist(),
        intercept_variance=variances.round(6).tolist(),
    )
