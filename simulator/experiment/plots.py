"""The experiment report's plots, as SVG."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simulator.experiment.outcome import Outcome
from simulator.experiment.plan import Cell, Plan
from simulator.experiment.results import Result
from simulator.html_report import as_svg
from simulator.policies import BEST_CONSTANT, POLICIES

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_PALETTE = ("#0072B2", "#56B4E9", "#009E73", "#000000", "#D55E00", "#E69F00", "#777777", "#CC79A7")
_COLOURS = dict(zip(POLICIES, _PALETTE, strict=True)) | {BEST_CONSTANT: "#F0E442"}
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
    return _svg_with_legend(figure, axes)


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
            values = np.mean([series(outcome) for outcome in outcomes[environment, policy]], axis=0)
            days = 1 + np.arange(len(values)) / len(plan.setup.protocol.times_of_day)
            axes.plot(days, values, color=_COLOURS[policy], label=policy, linewidth=1.2)
        axes.set_title(environment, fontsize="medium")
        axes.set_yscale("log" if logarithmic else "linear")
    for axes in panels[len(plan.environments) :]:
        axes.set_visible(False)
    figure.supxlabel("day", fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    return _svg_with_legend(figure, panels[0])


def _svg_with_legend(figure: Figure, labelled_axes: Axes) -> bytes:
    """Put a legend of these axes' labels above the figure, and return the figure as SVG."""
    handles, labels = labelled_axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
    return as_svg(figure)
