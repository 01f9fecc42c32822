"""Which trials an experiment plays: first those that choose λ, then those that it reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import fmean

from simulator.experiment.outcome import Outcome, Run, Setup
from simulator.policies import (
    BEST_CONSTANT,
    CONSTANTS,
    PLAYABLE,
    uses_action_cost,
    with_changes,
)

ACTION_COSTS = (0.0, 0.05, 0.1, 0.2, 0.5, 1.0, 1.5, 2.0, 3.0)
MAX_TRIALS = 500_000
_FINALISTS = 3

# Plays the runs that are not yet known, under a label for the progress bar.
PlayAll = Callable[[str, list[Run]], Mapping[Run, Outcome]]
Cell = tuple[str, str]  # an environment and a policy
Choice = tuple[str, float | None]  # what may be played for a cell: a policy, and its λ


@dataclass(frozen=True)
class Plan:
    setup: Setup
    environments: list[str]
    policies: list[str]
    trials: int
    tuning_trials: int
    seed: int
    action_cost: float | None  # None: tune it

    @property
    def reported_seeds(self) -> range:
        first = 2 * MAX_TRIALS * self.seed
        return range(first, first + self.trials)

    @property
    def tuning_seeds(self) -> range:
        first = 2 * MAX_TRIALS * self.seed + MAX_TRIALS
        return range(first, first + self.tuning_trials)


def carry_out(plan: Plan, play_all: PlayAll) -> dict[Cell, list[Outcome]]:
    """Gains need `random`, so it is played whether or not it was asked for."""
    policies = dict.fromkeys([*plan.policies, "random"])
    choices = {(e, p): _choices(plan, p) for e in plan.environments for p in policies}
    # Most values are plainly worse, so only the best few get all the tuning trials.
    first_round = plan.tuning_seeds[: max(plan.tuning_trials // 4, 1)]
    choices = _keep_best(_FINALISTS, choices, first_round, "Tuning", play_all)
    choices = _keep_best(1, choices, plan.tuning_seeds, "Tuning, finalists", play_all)

    seeds = plan.reported_seeds
    runs = [Run(cell[0], *best, seed) for seed in seeds for cell, (best,) in choices.items()]
    outcomes = play_all("Trials", list(dict.fromkeys(runs)))
    return {
        cell: [outcomes[Run(cell[0], *best, seed)] for seed in seeds]
        for cell, (best,) in choices.items()
    }


def _choices(plan: Plan, policy: str) -> list[Choice]:
    if policy == BEST_CONSTANT:
        return [(name, None) for name in CONSTANTS]
    protocol = with_changes(plan.setup.protocol, **PLAYABLE[policy])
    if not uses_action_cost(protocol):
        return [(policy, None)]
    if plan.action_cost is not None:
        return [(policy, plan.action_cost)]
    return [(policy, c) for c in ([protocol.action_cost] if policy == "protocol" else ACTION_COSTS)]


def _keep_best(
    count: int, choices: dict[Cell, list[Choice]], seeds: range, label: str, play_all: PlayAll
) -> dict[Cell, list[Choice]]:
    undecided = {cell: own for cell, own in choices.items() if len(own) > count}
    runs = [Run(e, *c, seed) for (e, _), own in undecided.items() for c in own for seed in seeds]
    outcomes = play_all(label, runs)

    def best(cell: Cell) -> list[Choice]:
        def reward(choice: Choice) -> float:
            return fmean(outcomes[Run(cell[0], *choice, seed)].mean_total_reward for seed in seeds)

        return sorted(undecided[cell], key=reward, reverse=True)[:count]

    return choices | {cell: best(cell) for cell in undecided}
