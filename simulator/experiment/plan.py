"""Which trials an experiment plays: first those that choose λ, then those that it reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from simulator.experiment.outcome import Outcome, Run, Setup
from simulator.policies import (
    BEST_CONSTANT,
    CONSTANT_PROBABILITIES,
    PLAYABLE_POLICIES,
    uses_action_cost,
    with_changes,
)

ACTION_COSTS = (0.0, 0.05, 0.1, 0.2, 0.5, 1.0, 1.5, 2.0, 3.0)
MAX_TRIALS = 500_000
_FINALISTS = 3

# Takes a label for the progress bar and some runs, and plays those that have no outcome yet.
PlayAll = Callable[[str, list[Run]], Mapping[Run, Outcome]]
Cell = tuple[str, str]  # an environment and a policy: one cell of the results' table


class _Candidate(NamedTuple):
    """A policy and its λ, which tuning may choose to play for a cell."""

    policy: str
    action_cost: float | None

    def run(self, cell: Cell, seed: int) -> Run:
        """Return the run that plays this candidate in the cell's environment."""
        environment, _ = cell
        return Run(environment, self.policy, self.action_cost, seed)


@dataclass(frozen=True)
class Plan:
    """What an experiment compares, and with how many trials."""

    setup: Setup
    environments: list[str]
    policies: list[str]
    trials: int  # for each cell
    tuning_trials: int  # for each finalist
    seed: int
    action_cost: float | None  # None has λ tuned

    @property
    def reported_seeds(self) -> range:
        """The seeds of the trials that the results are computed from."""
        first = 2 * MAX_TRIALS * self.seed
        return range(first, first + self.trials)

    @property
    def tuning_seeds(self) -> range:
        """The seeds of the trials that choose λ or the best constant. None of them is reported."""
        first = 2 * MAX_TRIALS * self.seed + MAX_TRIALS
        return range(first, first + self.tuning_trials)


def run_plan(plan: Plan, play_all: PlayAll) -> dict[Cell, list[Outcome]]:
    """Tune each cell, play its reported trials, and return their outcomes.

    Gains are measured against `random`, so it is played whether or not it was asked for.
    """
    policies = dict.fromkeys([*plan.policies, "random"])
    candidates = {
        (environment, policy): _candidates(plan, policy)
        for environment in plan.environments
        for policy in policies
    }
    # Most candidates are plainly worse, so only the best few get all the tuning trials.
    first_round = plan.tuning_seeds[: max(plan.tuning_trials // 4, 1)]
    finalists = _keep_best(_FINALISTS, candidates, first_round, "Tuning", play_all)
    winners = _keep_best(1, finalists, plan.tuning_seeds, "Tuning, finalists", play_all)

    seeds = plan.reported_seeds
    runs = [winner.run(cell, seed) for seed in seeds for cell, (winner,) in winners.items()]
    outcomes = play_all("Trials", list(dict.fromkeys(runs)))
    return {
        cell: [outcomes[winner.run(cell, seed)] for seed in seeds]
        for cell, (winner,) in winners.items()
    }


def _candidates(plan: Plan, policy: str) -> list[_Candidate]:
    """Return what tuning chooses among for this policy. With one candidate, nothing is tuned."""
    if policy == BEST_CONSTANT:
        return [_Candidate(name, None) for name in CONSTANT_PROBABILITIES]
    protocol = with_changes(plan.setup.protocol, **PLAYABLE_POLICIES[policy])
    if not uses_action_cost(protocol):
        return [_Candidate(policy, None)]
    if plan.action_cost is not None:
        return [_Candidate(policy, plan.action_cost)]
    if policy == "protocol":
        return [_Candidate(policy, protocol.action_cost)]
    return [_Candidate(policy, action_cost) for action_cost in ACTION_COSTS]


def _keep_best(
    count: int,
    candidates: dict[Cell, list[_Candidate]],
    seeds: range,
    label: str,
    play_all: PlayAll,
) -> dict[Cell, list[_Candidate]]:
    """Narrow each cell to the `count` candidates with the highest mean reward on these seeds."""
    undecided = [cell for cell in candidates if len(candidates[cell]) > count]
    runs = []
    for cell in undecided:
        for candidate in candidates[cell]:
            runs += [candidate.run(cell, seed) for seed in seeds]
    outcomes = play_all(label, runs)

    def best_candidates(cell: Cell) -> list[_Candidate]:
        """Return the cell's `count` best candidates, the best first."""

        def mean_reward(candidate: _Candidate) -> float:
            """Return the candidate's mean total reward in this cell, over the seeds."""
            return fmean(outcomes[candidate.run(cell, seed)].mean_total_reward for seed in seeds)

        return sorted(candidates[cell], key=mean_reward, reverse=True)[:count]

    return candidates | {cell: best_candidates(cell) for cell in undecided}
