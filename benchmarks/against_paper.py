"""An experiment's gains beside those that the paper published, as a table and a plot.

python -m benchmarks.against_paper RESULTS_FOLDER [PLOT.svg]
"""

import csv
import sys
from pathlib import Path
from statistics import fmean

import matplotlib
import numpy as np
from matplotlib.figure import Figure

POLICY = "rebandit-recommended"
# reBandit's gain over random, with λ tuned for each environment (Ghosh et al. 2024).
PAPER_GAINS = {
    "minimal": 0.71,
    "minimal-low50": 0.71,
    "minimal-low100": 0.79,
    "low": 0.47,
    "low-low50": 0.41,
    "low-low100": 0.35,
    "high": 1.2,
    "high-low50": 1.07,
    "high-low100": 1.0,
    "minimal-high50": 4.19,
    "minimal-high100": 9.26,
    "low-high50": 3.25,
    "low-high100": 8.06,
    "high-high50": 1.51,
    "high-high100": 5.8,
}


def main(folder, plot_path=None):
    """Print a Markdown table of the folder's gains beside the paper's, and plot them if asked."""
    with (Path(folder) / "results.csv").open(newline="", encoding="utf-8") as file:
        rows = {row["environment"]: row for row in csv.DictReader(file) if row["policy"] == POLICY}
    gains = {name: float(rows[name]["gain_over_random"]) for name in PAPER_GAINS}
    margins = {name: float(rows[name]["gain_ci95"]) for name in PAPER_GAINS}
    print("| environment | the preset | the paper | ratio | difference |\n" + "| --- " * 5 + "|")
    for name, paper in PAPER_GAINS.items():
        gain = gains[name]
        preset = f"{gain:+.2f} ± {margins[name]:.2f}"
        print(f"| `{name}` | {preset} | {paper:+.2f} | {gain / paper:.2f} | {gain - paper:+.2f} |")
    groups = {
        "no or low habituation": [name for name in PAPER_GAINS if "-high" not in name],
        "high habituation": [name for name in PAPER_GAINS if "-high" in name],
    }
    for title, names in groups.items():
        ratios = [gains[name] / PAPER_GAINS[name] for name in names]
        total = sum(gains[name] for name in names) / sum(PAPER_GAINS[name] for name in names)
        print(
            f"{title}: {total:.2f} times in all; mean {fmean(ratios):.2f}, least {min(ratios):.2f}"
        )
    if plot_path:
        _plot_gains(groups, gains, margins, plot_path)


def _plot_gains(groups, gains, margins, path):
    """Save a bar chart of our gains and the paper's, with a panel for each group."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (title, names) in zip(figure.subplots(1, 2), groups.items(), strict=True):
        positions = np.arange(len(names))
        preset = [gains[name] for name in names]
        errors = [margins[name] for name in names]
        paper = [PAPER_GAINS[name] for name in names]
        axes.barh(positions - 0.2, preset, 0.4, xerr=errors, color="#0072B2", label="the preset")
        axes.barh(positions + 0.2, paper, 0.4, color="#999999", label="the paper, tuned for each")
        axes.set_yticks(positions, names)
        axes.invert_yaxis()
        axes.set_title(title, fontsize="medium")
        axes.set_xlabel("gain in total reward over random")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    with matplotlib.rc_context({"svg.hashsalt": "rebandit", "svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})


if __name__ == "__main__":
    main(*sys.argv[1:])
