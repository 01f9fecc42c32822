"""The experiment report's plots, as SVG."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from simulator.experiment.outcome import Outcome
from simulator.experiment.plan import Cell, Plan
from simulator.experiment.results import Result
from simulator.html_report import PALETTE, svg_with_legend
from simulator.policies import BEST_CONSTANT, POLICIES

_COLOURS = dict(zip(POLICIES, PALETTE, strict=True)) | {BEST_CONSTANT: "#F0E442"}
_PANELS_IN_A_ROW = 5


def plot_gains(plan: Plan, results: list[Result]) -> bytes:
    """Return an SVG bar chart of each policy's gain over random, by environment."""
    policies = [policy for policy in plan.policies if policy != "random"] or ["random"]
    figure = Figure(figsize=(11, 1.4 + 0.42 * len(plan.environments)), layout="constrained")
    axes = figure.subplots()
    thickness = 0.8 / len(policies)
    positions = np.arange(len(plan.environments))
    for number, policy in enumerate(policies):
        policy_results = [result for result in results if result.policy == policy]
        axes.barh(
            positions - 0.4 + (number + 0.5) * thickness,
            [result.gain_over_random for result in policy_results],
            thickness,
            xerr=[result.gain_ci95 or 0.0 for result in policy_results],
            color=_COLOURS[policy],
            label=policy,
        )
    axes.set_yticks(positions, plan.environments)
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel("gain in total reward over random")
    return svg_with_legend(figure, axes)


def plot_over_time(
    plan: Plan,
    outcomes: dict[Cell, list[Outcome]],
    series: Callable[[Outcome], list[float]],
    label: str,
    logarithmic: bool = False,
    shared_scale: bool = True,
) -> bytes:
    """Return an SVG plot, by day, of the values that `series` takes from each outcome.

    It has a panel for each environment, and a line for each policy's average over its trials.
    """
    columns = min(len(plan.environments), _PANELS_IN_A_ROW)
    rows = math.ceil(len(plan.environments) / columns)
    figure = Figure(figsize=(11, 1.2 + 2 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=shared_scale, squeeze=False).ravel()
    for axes, environment in zip(panels, plan.environments, strict=False):
        for policy in plan.policies:
            by_trial = np.ma.masked_invalid(list(map(series, outcomes[environment, policy])))
            means = by_trial.mean(axis=0)
            days = 1 + np.flatnonzero(~np.ma.getmaskarray(means))  # those with available points
            values = means.compressed()
            axes.plot(days, values, color=_COLOURS[policy], label=policy, linewidth=1.2)
        axes.set_title(environment, fontsize="medium")
        axes.set_yscale("log" if logarithmic else "linear")
    for axes in panels[len(plan.environments) :]:
        axes.set_visible(False)
    figure.supxlabel("day", fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    return svg_with_legend(figure, panels[0])
