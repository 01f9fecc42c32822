"""The experiment's report: one HTML file that needs nothing else."""

from functools import partial
from pathlib import Path

from simulator.experiment import plots
from simulator.experiment.outcome import Outcome
from simulator.experiment.plan import Cell, Plan
from simulator.experiment.results import Result, with_margin


def write_report(
    path: Path, plan: Plan, results: list[Result], outcomes: dict[Cell, list[Outcome]]
) -> None:
    over_time = partial(plots.over_time, plan, outcomes)
    images = {
        "gains": plots.gains(plan, results),
        "probabilities": over_time(lambda o: o.probability, "probability of a message"),
        "means": over_time(lambda o: o.intercept_mean, "posterior mean", one_scale=False),
        "variances": over_time(lambda o: o.intercept_variance, "posterior variance", True),
    }
    by_cell = {(result.environment, result.policy): result for result in results}
    standings = {
        cell: _standing(own, by_cell.get((cell[0], "blr"))) for cell, own in by_cell.items()
    }
    page = {"plan": plan, "results": by_cell, "standings": standings, "with_margin": with_margin}
    plots.write_page(path, __package__, images, **page)


def _standing(result: Result, blr: Result | None) -> str:
    """The paper's three grades against BLR."""
    if blr is None or result.wins_over_blr is None or result.policy == "random":
        return ""
    lead = result.mean_total_reward - blr.mean_total_reward
    if result.ci95 is not None and lead > result.ci95 + (blr.ci95 or 0.0):
        return "clear"
    return "mostly" if 2 * result.wins_over_blr > result.trials else "behind"
