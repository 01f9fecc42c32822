"""An experiment's outcomes as a table, with paired intervals."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from app.bandit.model import Array
from app.cli.shared.files import replacing
from simulator.experiment.outcome import Outcome, Run
from simulator.experiment.plan import Cell, Plan
from simulator.policies import CONSTANT_PROBABILITIES


class Result(NamedTuple):
    """One policy's result in one environment. The fields are the columns of results.csv."""

    environment: str
    policy: str
    action_cost: float | None
    trials: int
    mean_total_reward: float
    ci95: float | None  # half the interval's width; None for a single trial
    gain_over_random: float
    gain_ci95: float | None
    wins_over_blr: int | None  # the number of trials in which the policy beat BLR
    constant: float | None  # a constant policy's probability


def tabulate(plan: Plan, outcomes: dict[Cell, list[Outcome]]) -> list[Result]:
    """Return a result for each of the plan's environments and policies, comparing seed by seed."""
    totals_by_cell = {
        cell: np.array([outcome.mean_total_reward for outcome in cell_outcomes])
        for cell, cell_outcomes in outcomes.items()
    }

    def cell_result(environment: str, policy: str) -> Result:
        """Summarise one policy's trials in one environment, against random's and BLR's."""
        totals = totals_by_cell[environment, policy]
        blr_totals = totals_by_cell.get((environment, "blr"))
        tuned_run = outcomes[environment, policy][0].run
        mean, margin = mean_and_margin(totals)
        gain, gain_margin = mean_and_margin(totals - totals_by_cell[environment, "random"])
        wins_over_blr = None
        if blr_totals is not None and policy != "blr":
            wins_over_blr = int((totals > blr_totals).sum())
        return Result(
            environment=environment,
            policy=policy,
            action_cost=tuned_run.action_cost,
            trials=len(totals),
            mean_total_reward=mean,
            ci95=margin,
            gain_over_random=gain,
            gain_ci95=gain_margin,
            wins_over_blr=wins_over_blr,
            constant=CONSTANT_PROBABILITIES.get(tuned_run.policy),
        )

    return [
        cell_result(environment, policy)
        for environment in plan.environments
        for policy in plan.policies
    ]


def write_tables(folder: Path, results: list[Result], outcomes: dict[Cell, list[Outcome]]) -> None:
    """Write results.csv, with a row for each cell, and trials.csv, with one for each trial."""
    _write_csv(folder / "results.csv", Result._fields, results)
    trial_rows = (
        (*outcome.run, outcome.mean_total_reward, outcome.send_rate)
        for cell_outcomes in outcomes.values()
        for outcome in cell_outcomes
    )
    _write_csv(folder / "trials.csv", (*Run._fields, "mean_total_reward", "send_rate"), trial_rows)


def with_margin(value: float, margin: float | None, sign: str = "") -> str:
    """Format a value as "1.23 ± 0.45", or without a margin. A `sign` of "+" always shows one."""
    return f"{value:{sign}.2f}" + ("" if margin is None else f" ± {margin:.2f}")


def mean_and_margin(values: Array) -> tuple[float, float | None]:
    """Return the mean and half the width of its 95% t interval, which one value does not have."""
    if len(values) == 1:
        return float(values[0]), None
    standard_error = values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean()), float(stdtrit(len(values) - 1, 0.975) * standard_error)


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file, which replaces any earlier one only once it is complete."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
