"""A tipping-point analysis as a picture: the conclusion, by the missing outcomes of both sides."""

import math
from pathlib import Path
from textwrap import fill

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from app.analysis.tipping import Sensitivity, Side
from app.bandit.model import Array
from app.trial.errors import Invalid

_HIGHER = "#A6CEE8"
_LOWER = "#F5C49F"
_LINES = "#555555"
_SHIFTS = 61  # along each axis
_MOST_PANELS = 28  # all pairs of eight arms
_PANELS_IN_A_ROW = 3
_LETTERS_IN_A_LINE = 48


def plot_tipping(
    sensitivities: list[Sensitivity], outcome: str, path: Path, file_format: str
) -> None:
    """Save a figure with a panel for each comparison."""
    count = len(sensitivities)
    if count > _MOST_PANELS:
        raise Invalid(
            "invalid_input",
            f"--plot: {count} comparisons do not fit in a picture; --json has each one's grid",
        )
    columns = min(count, _PANELS_IN_A_ROW)
    rows = math.ceil(count / columns)
    with matplotlib.rc_context({"text.parse_math": False}):  # a "$" in a name is no formula
        figure = Figure(figsize=(1 + 5 * columns, 0.8 + 4.7 * rows), layout="constrained")
        for number, sensitivity in enumerate(sensitivities, start=1):
            _plot_panel(figure.add_subplot(rows, columns, number), sensitivity, outcome)
        keys = [
            Patch(facecolor=_HIGHER, edgecolor="black", label="95% interval above 0"),
            Patch(facecolor="white", edgecolor="black", label="it includes 0"),
            Patch(facecolor=_LOWER, edgecolor="black", label="it is below 0"),
            Line2D([], [], color=_LINES, linestyle=":", label="estimate"),
            Line2D([], [], color="black", marker="o", linestyle="", label="main analysis"),
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
        figure.savefig(path, format=file_format, dpi=150)


def _plot_panel(axes: Axes, sensitivity: Sensitivity, outcome: str) -> None:
    """Shade where one comparison's interval leaves out 0, and draw its estimate's contours."""
    first, second = sensitivity.sides
    across, upward = sensitivity.shifts_to_show(_SHIFTS)
    grid = [[sensitivity.at(x, y) for x in across] for y in upward]
    estimates = np.array([[cell.estimate for cell in row] for row in grid])
    lows = np.array([[cell.ci_low for cell in row] for row in grid])
    highs = np.array([[cell.ci_high for cell in row] for row in grid])
    # A yes or no is shown as the share of yeses among the missing, and a number as its shift.
    origin = [side.assumed_mean if sensitivity.is_yes_or_no else 0.0 for side in (first, second)]
    places = across + origin[0], upward + origin[1]
    _shade_positive(axes, places, lows, _HIGHER)
    _shade_positive(axes, places, -highs, _LOWER)
    if np.ptp(estimates):
        contours = axes.contour(*places, estimates, 6, colors=_LINES, linestyles=":", linewidths=1)
        axes.clabel(contours, fmt="%g", fontsize=8)
    axes.plot(*origin, "o", color="black", clip_on=False)
    axes.set(
        title=fill(f"{outcome}: {first.name}, less {second.name}", _LETTERS_IN_A_LINE),
        xlabel=_axis_label(first, sensitivity.is_yes_or_no),
        ylabel=_axis_label(second, sensitivity.is_yes_or_no),
        xlim=places[0][[0, -1]],
        ylim=places[1][[0, -1]],
    )


def _shade_positive(axes: Axes, places: tuple[Array, Array], values: Array, colour: str) -> None:
    """Fill the region in which the values are above 0, and draw its border."""
    if values.max() > 0:
        axes.contourf(*places, values, [0, 2 * values.max()], colors=[colour])
    if values.min() < 0 < values.max():
        axes.contour(*places, values, [0], colors="black", linewidths=1.2)


def _axis_label(side: Side, is_yes_or_no: bool) -> str:
    """Say what an axis shows of one side's missing outcomes."""
    measure = "share of yeses among" if is_yes_or_no else "shift of"
    name = fill(side.name, _LETTERS_IN_A_LINE)
    return f"{name}:\n{measure} the {side.missing:,} missing, of {side.total:,}"
