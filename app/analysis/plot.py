"""The excursion effect as a picture."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.analysis.distal import Distal
from app.analysis.excursion import Excursion
from app.analysis.observations import Selection
from app.analysis.terms import Variable

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")


def plot_effects(
    selection: Selection | Distal, result: Excursion, scale: str, path: Path, file_format: str
) -> None:
    """Save a figure of the effects' intervals, and of the effect along each moderator."""
    with matplotlib.rc_context({"text.parse_math": False}):  # a "$" in a name is no formula
        variables = selection.moderators.variables
        panels = 1 + len(variables)
        figure = Figure(figsize=(7, 2.8 * panels), layout="constrained")
        top, *moderator_axes = figure.subplots(panels, squeeze=False).ravel()
        terms = [effect.term for effect in result.effects]
        estimates = [effect.estimate for effect in result.effects]
        margins = [effect.estimate - effect.ci_low for effect in result.effects]
        places = range(len(terms))
        top.errorbar(estimates, places, xerr=margins, fmt="o", color=_COLOURS[0], capsize=4)
        top.set_yticks(places, terms)
        top.set_ylim(len(terms) - 0.5, -0.5)
        top.axvline(0, color="black", linewidth=0.8)
        top.set(title="Causal excursion effect, with 95% intervals", xlabel=scale)
        for variable, axes in zip(variables, moderator_axes, strict=True):
            _plot_along_moderator(axes, selection, result, variable)
            axes.set(xlabel=variable.heading, ylabel=scale)
        figure.savefig(path, format=file_format, dpi=150)


def _plot_along_moderator(
    axes: Axes, selection: Selection | Distal, result: Excursion, along: Variable
) -> None:
    """Draw each kind's effect over one moderator's values, with the other moderators typical."""
    grid, design = selection.moderators.design_along(selection.values, along)
    names = list(result.by_kind)
    for number, (name, fitted) in enumerate(result.by_kind.items()):
        effects = [fitted.combination(name, row) for row in design]
        estimates = [effect.estimate for effect in effects]
        lows = [effect.ci_low for effect in effects]
        highs = [effect.ci_high for effect in effects]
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
    if any(names):
        axes.legend(frameon=False)
