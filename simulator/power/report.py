"""The power curve, in one HTML file that needs nothing else."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from simulator.html_report import as_svg, write_page
from simulator.power.answer import PowerAnswer
from simulator.power.closed_form import Formula


def write_report(path: Path, formula: Formula, answer: PowerAnswer) -> None:
    """Write the answer's sentences and its power curve to `path`, as one HTML page."""
    write_page(
        path,
        __package__,
        {"power": _plot_power_curve(formula, answer)},
        formula=formula,
        sizes=answer.sizes,
        curve=answer.curve,
        sentences=answer.sentences,
    )


def _plot_power_curve(formula: Formula, answer: PowerAnswer) -> bytes:
    """Return an SVG plot of power by sample size: the formula's range, and any simulated values."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    sizes = np.unique(np.linspace(answer.sizes[0], answer.sizes[-1], 80).round().astype(int))
    best, worst = formula.best_and_worst_probabilities()
    best_powers = [formula.power(size, best) for size in sizes.tolist()]
    worst_powers = [formula.power(size, worst) for size in sizes.tolist()]
    axes.fill_between(sizes, worst_powers, best_powers, color="#0072B2", alpha=0.15, linewidth=0)
    axes.plot(sizes, best_powers, color="#0072B2", label="closed form")
    axes.plot(sizes, worst_powers, color="#0072B2")
    if answer.curve:
        powers, margins = zip(*answer.curve.values(), strict=True)
        axes.errorbar(
            list(answer.curve),
            powers,
            margins,
            fmt="o",
            color="#D55E00",
            capsize=4,
            label="simulated",
        )
    axes.axhline(formula.goal.power, color="black", linewidth=0.8, linestyle="--")
    axes.set(xlabel="participants enrolled", ylabel="power", ylim=(0, 1.02))
    axes.legend(frameon=False, loc="lower right")
    return as_svg(figure)
