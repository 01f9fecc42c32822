"""The experiment's report: one HTML file that needs nothing else."""

from functools import partial
from pathlib import Path

from simulator.experiment.outcome import Outcome
from simulator.experiment.plan import Cell, Plan
from simulator.experiment.plots import plot_gains, plot_over_time
from simulator.experiment.results import Result, with_margin
from simulator.html_report import write_page
from simulator.recruitment import describe


def write_report(
    path: Path, plan: Plan, results: list[Result], outcomes: dict[Cell, list[Outcome]]
) -> None:
    """Write the table of results and the plots to `path`, as one HTML page."""
    over_time = partial(plot_over_time, plan, outcomes)
    images = {
        "gains": plot_gains(plan, results),
        "probabilities": over_time(lambda outcome: outcome.probability, "probability of a message"),
    }
    if plan.setup.component in plan.setup.protocol.learning_components:
        images["means"] = over_time(
            lambda outcome: outcome.intercept_mean, "posterior mean", shared_scale=False
        )
        images["variances"] = over_time(
            lambda outcome: outcome.intercept_variance, "posterior variance", logarithmic=True
        )
    by_cell = {(result.environment, result.policy): result for result in results}
    grades = {
        cell: _grade_against_blr(result, by_cell.get((result.environment, "blr")))
        for cell, result in by_cell.items()
    }
    write_page(
        path,
        __package__,
        images,
        plan=plan,
        people=describe(plan.setup.populations),
        results=by_cell,
        grades=grades,
        with_margin=with_margin,
    )


def _grade_against_blr(result: Result, blr: Result | None) -> str:
    """Return the paper's grade, as a CSS class; it is empty where there is nothing to compare.

    "clear" is ahead of BLR with no overlap of intervals, "mostly" is ahead in most trials, and
    "behind" is neither.
    """
    if blr is None or result.wins_over_blr is None or result.policy == "random":
        return ""
    lead = result.mean_total_reward - blr.mean_total_reward
    if result.ci95 is not None and lead > result.ci95 + (blr.ci95 or 0.0):
        return "clear"
    return "mostly" if 2 * result.wins_over_blr > result.trials else "behind"
