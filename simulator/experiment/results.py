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
from simulator.policies import CONSTANTS


class Result(NamedTuple):
    environment: str
    policy: str
    action_cost: float | None
    trials: int
    mean_total_reward: float
    ci95: float | None  # half the interval's width; None for a single trial
    gain_over_random: float
    gain_ci95: float | None
    wins_over_blr: int | None
    constant: float | None  # the probability, of a policy that has only one


def tabulate(plan: Plan, outcomes: dict[Cell, list[Outcome]]) -> list[Result]:
    totals = {cell: np.array([o.mean_total_reward for o in own]) for cell, own in outcomes.items()}

    def result(environment: str, policy: str) -> Result:
        own, blr = totals[environment, policy], totals.get((environment, "blr"))
        return Result(
            environment,
            policy,
            outcomes[environment, policy][0].run.action_cost,
            len(own),
            *mean_and_margin(own),
            *mean_and_margin(own - totals[environment, "random"]),
            None if blr is None or policy == "blr" else int((own > blr).sum()),
            CONSTANTS.get(outcomes[environment, policy][0].run.policy),
        )

    return [result(e, policy) for e in plan.environments for policy in plan.policies]


def write_tables(folder: Path, results: list[Result], outcomes: dict[Cell, list[Outcome]]) -> None:
    _write(folder / "results.csv", Result._fields, results)
    _write(
        folder / "trials.csv",
        (*Run._fields, "mean_total_reward", "send_rate"),
        ((*o.run, o.mean_total_reward, o.send_rate) for own in outcomes.values() for o in own),
    )


def with_margin(value: float, margin: float | None, sign: str = "") -> str:
    return f"{value:{sign}.2f}" + ("" if margin is None else f" ± {margin:.2f}")


def mean_and_margin(values: Array) -> tuple[float, float | None]:
    if len(values) == 1:
        return float(values[0]), None
    error = values.std(ddof=1) / np.sqrt(len(values))
    return float(values.mean()), float(stdtrit(len(values) - 1, 0.975) * error)


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
