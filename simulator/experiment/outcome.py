"""One trial of an experiment: what identifies it, how it is played, and what is kept of it."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from simulator.in_process import TrialRecord, play_in_process
from simulator.in_process.rule_book import NO_CONSTANTS, Constants, is_under_comparison
from simulator.policies import CONSTANT_PROBABILITIES, POLICIES, with_changes
from simulator.recruitment import Populations, draw_trial
from simulator.trial import Trial


class Setup(NamedTuple):
    """What all trials of an experiment share."""

    populations: Populations
    protocol: Protocol
    participants: int
    component: str | None = None  # the one whose rewards are measured

    def task(self, run: "Run") -> Callable[[], "Outcome"]:
        """Return the call that plays this run."""
        return partial(play, self, run)

    def identity(self) -> dict[str, object]:
        """Return everything that must be the same for an experiment to be resumed."""
        people = "".join(population.identity() for population in self.populations.values())
        return {
            "user models": hashlib.sha256(people.encode()).hexdigest(),
            "number of participants": self.participants,
            "protocol": self.protocol.model_dump(mode="json"),
            "component": self.component,
        }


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
    # The rest are by day.
    probability: list[float]  # the mean over the available participants
    intercept_mean: list[float]  # the posterior mean of the advantage's first term
    intercept_variance: list[float]  # that term's posterior variance


def read_outcome(fields: list[Any]) -> Outcome:
    """Return the outcome in a line of the journal."""
    run, *measurements = fields
    return Outcome(Run(*run), *measurements)


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the numerical libraries' thread pools. Finding them takes a tenth of a trial."""
    return ThreadpoolController()


def play_on_one_thread(trial: Trial, constants: Constants = NO_CONSTANTS) -> TrialRecord:
    """Play a trial in memory, with the numerical libraries held to one thread."""
    with _thread_pools().limit(limits=1):  # or sums would depend on the number of jobs
        return play_in_process(trial, constants)


def compared_participants(trial: Trial, record: TrialRecord, component: str | None) -> list[int]:
    """Return the positions of those whose first arm can lead to the policy that is compared.

    Where no arm can, everyone counts.
    """
    protocol = trial.protocol
    arms = {
        path.arm for path in protocol.pathways if is_under_comparison(protocol, path, component)
    }
    numbers = [
        number for number, path in enumerate(record.pathways) if path.arm in arms or not arms
    ]
    if not numbers:
        raise Invalid("invalid_input", "--participants: too few for anyone to get the policy")
    return numbers


def play(setup: Setup, run: Run) -> Outcome:
    """Draw a run's participants, play its trial in memory, and return its measurements."""
    protocol = setup.protocol
    component = setup.component
    constants: Constants = {}
    if run.policy in CONSTANT_PROBABILITIES:
        learning = (keys.component for keys in protocol.learners if keys.learns_sending)
        constants = dict.fromkeys([component, *learning], CONSTANT_PROBABILITIES[run.policy])
    else:
        protocol = with_changes(protocol, **POLICIES[run.policy], action_cost=run.action_cost)
    trial = draw_trial(setup.populations, run.environment, setup.participants, protocol, run.seed)
    whole_record = play_on_one_thread(trial, constants)
    numbers = compared_participants(trial, whole_record, component)
    record = whole_record.of(component)
    people = trial.participants_in(component)
    days = record.days[numbers]

    def sums_by_day(values: NDArray[Any]) -> NDArray[Any]:
        """Sum the compared participants' values over the points of each study day."""
        return np.bincount(days.ravel(), values[numbers].ravel(), protocol.days + 1)[1:]

    with np.errstate(invalid="ignore"):  # a day without available points has no mean
        mean_probabilities = sums_by_day(record.probabilities) / sums_by_day(record.available)
    means, variances = record.action_intercept.T
    return Outcome(
        run=run,
        mean_total_reward=trial.mean_total_reward(component, numbers),
        send_rate=sum(sum(people[number].actions) for number in numbers) / int((days > 0).sum()),
        probability=mean_probabilities.round(4).tolist(),
        intercept_mean=means.round(4).tolist(),
        intercept_variance=variances.round(6).tolist(),
    )
