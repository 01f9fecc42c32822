"""The power curve, in one HTML file that needs nothing else."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from simulator.experiment.plots import as_svg, write_page
from simulator.power.closed_form import Formula
from simulator.power.simulation import Share


def write_report(
    path: Path,
    formula: Formula,
    target: float,
    sizes: list[int],
    curve: dict[int, Share],
    sentences: list[str],
) -> None:
    page = {"formula": formula, "sizes": sizes, "curve": curve, "sentences": sentences}
    write_page(path, __package__, {"power": _plot(formula, target, sizes, curve)}, **page)


def _plot(formula: Formula, target: float, sizes: list[int], curve: dict[int, Share]) -> bytes:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    grid = np.unique(np.linspace(sizes[0], sizes[-1], 80).round().astype(int))
    best, worst = (
        [formula.power(size, p) for size in grid.tolist()] for p in formula.probabilities()
    )
    axes.fill_between(grid, worst, best, color="#0072B2", alpha=0.15, linewidth=0)
    axes.plot(grid, best, color="#0072B2", label="closed form")
    axes.plot(grid, worst, color="#0072B2")
    if curve:
        values, margins = zip(*curve.values(), strict=True)
        axes.errorbar(
            list(curve), values, margins, fmt="o", color="#D55E00", capsize=4, label="simulated"
        )
    axes.axhline(target, color="black", linewidth=0.8, linestyle="--")
    axes.set(xlabel="participants", ylabel="power", ylim=(0, 1.02))
    axes.legend(frameon=False, loc="lower right")
    return as_svg(figure)
