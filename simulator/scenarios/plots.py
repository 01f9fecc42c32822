"""The scenarios' plots, as SVG."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from simulator.html_report import PALETTE, svg_with_legend
from simulator.scenarios.summaries import Summary
from simulator.scenarios.worlds import HOPED_FOR, TITLES

_WIDTH = 9.0  # inches
_COLOURS = dict(
    zip(TITLES, ("#777777", "#009E73", "#D55E00", "#E69F00", "#0072B2", "#CC79A7"), strict=True)
)
_LINE_STYLES = dict(zip(TITLES, (":", "-", "-", "--", "-.", ":"), strict=True))


def plot_messages(summaries: Mapping[str, Summary]) -> bytes:
    """Return a bar for each group's median week in each world, and a line to a heavy week."""
    groups = list(summaries[HOPED_FOR].all_messages)
    figure = Figure(
        figsize=(_WIDTH, 1.2 + 0.22 * len(summaries) * (len(groups) + 0.5)), layout="constrained"
    )
    axes = figure.subplots()
    thickness = 0.8 / len(groups)
    for number, group in enumerate(groups):
        weeks = [summary.all_messages[group] for summary in summaries.values()]
        medians = np.array([week.median if week else 0 for week in weeks])
        heavy = np.array([week.percentile_95 if week else 0 for week in weeks])
        positions = np.arange(len(weeks)) - 0.4 + (number + 0.5) * thickness
        colour = PALETTE[number % len(PALETTE)]
        errors = [np.zeros(len(weeks)), heavy - medians]
        axes.barh(positions, medians, thickness, xerr=errors, color=colour, label=group.label)
        for position in positions[heavy == 0]:
            axes.annotate(" none", (0, position), va="center", color=colour, fontsize="small")
    axes.set_yticks(range(len(summaries)), [TITLES[world] for world in summaries])
    axes.invert_yaxis()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("messages to one person in one week")
    return svg_with_legend(figure, axes, columns=4)


def plot_probabilities(summaries: Mapping[str, Summary], rows: list[int]) -> bytes:
    """Return a panel for each of these rows, with each world's mean probability by day."""
    figure, panels = _panels(len(rows))
    for axes, number in zip(panels, rows, strict=True):
        for world, summary in summaries.items():
            row = summary.rows[number]
            (days_before,) = np.nonzero(~np.isnan(row.probabilities))
            axes.plot(
                days_before + 1,
                row.probabilities[days_before],
                color=_COLOURS[world],
                linestyle=_LINE_STYLES[world],
                label=TITLES[world],
            )
        axes.set(title=row.label, xlabel="day", ylim=(0, 1))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.supylabel("chance of a message", fontsize="medium")
    return svg_with_legend(figure, panels[0], columns=3)


def plot_outcomes(summaries: Mapping[str, Summary], rows: list[int]) -> bytes:
    """Return a panel for each of these rows, with each world's outcome against the two others."""
    figure, panels = _panels(len(rows))
    comparisons = {"against_nothing": "against sending nothing", "against_a_coin": "against a coin"}
    for axes, number in zip(panels, rows, strict=True):
        for place, (name, label) in enumerate(comparisons.items()):
            means = [getattr(summary.rows[number], name) for summary in summaries.values()]
            values = [mean.value if mean else np.nan for mean in means]
            margins = [(mean and mean.margin) or 0.0 for mean in means]
            positions = np.arange(len(means)) - 0.2 + 0.4 * place
            axes.barh(positions, values, 0.4, xerr=margins, color=PALETTE[place], label=label)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.set(title=summaries[HOPED_FOR].rows[number].label, xlabel="gain in the mean outcome")
    panels[0].set_yticks(range(len(summaries)), [TITLES[world] for world in summaries])
    panels[0].invert_yaxis()
    return svg_with_legend(figure, panels[0])


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many panels, two in a row, that share their vertical axis."""
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(_WIDTH, 0.8 + 2.6 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharey=True, squeeze=False).ravel())
    for unused in panels[count:]:
        unused.set_visible(False)
    return figure, panels[:count]
