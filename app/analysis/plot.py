"""The excursion effect as a picture."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.analysis.excursion import Excursion
from app.analysis.observations import Selection
from app.analysis.terms import Variable

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")


def plot_effects(
    selection: Selection, result: Excursion, scale: str, path: Path, file_format: str
) -> None:
    """The coefficients; then the effect along each moderator, with the others typical."""
    with matplotlib.rc_context({"text.parse_math": False}):  # a "$" in a name is no formula
        variables = selection.moderators.variables
        panels = 1 + len(variables)
        figure = Figure(figsize=(7, 2.8 * panels), layout="constrained")
        first, *others = figure.subplots(panels, squeeze=False).ravel()
        terms, estimates, _, lows, _, _ = zip(*result.effects, strict=True)
        margins, places = np.subtract(estimates, lows), range(len(terms))
        first.errorbar(estimates, places, xerr=margins, fmt="o", color=_COLOURS[0], capsize=4)
        first.set_yticks(places, terms)
        first.set_ylim(len(terms) - 0.5, -0.5)
        first.axvline(0, color="black", linewidth=0.8)
        first.set(title="Causal excursion effect, with 95% intervals", xlabel=scale)
        for variable, axes in zip(variables, others, strict=True):
            _along_moderator(axes, selection, result, variable)
            axes.set(xlabel=variable.heading, ylabel=scale)
        figure.savefig(path, format=file_format, dpi=150)


def _along_moderator(axes: Axes, selection: Selection, result: Excursion, along: Variable) -> None:
    grid, settings = selection.moderators.settings(selection.values, along)
    names = list(result.by_kind)
    for number, (name, fitted) in enumerate(result.by_kind.items()):
        effects = [fitted.combination(name, row) for row in settings]
        _, estimates, _, lows, highs, _ = zip(*effects, strict=True)
        colour = _COLOURS[number % len(_COLOURS)]
        if grid.dtype == np.float64:
            axes.fill_between(grid, lows, highs, color=colour, alpha=0.2, linewidth=0)
            axes.plot(grid, estimates, color=colour, label=name)
        else:
            places = np.arange(len(grid)) + (number - (len(names) - 1) / 2) / (2 * len(names))
            margins = np.subtract(estimates, lows)
            axes.errorbar(places, estimates, margins, fmt="o", color=colour, capsize=4, label=name)
            axes.set_xticks(range(len(grid)), grid)
    axes.axhline(0, color="black", linewidth=0.8)
    if selection.observations.kinds:
        axes.legend(frameon=False)
