"""An evaluation as a picture: the gain with its interval, and each test's reruns."""

from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from app.service.evaluation.answers import EvaluationResult, Gain, ResamplingTest
from app.trial.wording import plain, rounded

_RERUNS = "#0072B2"
_REAL = "#D55E00"
_BINS = 30


def plot_evaluation(
    result: EvaluationResult, probability: float, path: Path, file_format: str
) -> None:
    """Save a figure with a panel for the gain over that probability, and one for each test."""
    tests = result.personalisation.tests
    heights = [1.5, *[2.3] * len(tests)]
    with matplotlib.rc_context({"text.parse_math": False}):  # a "$" in a name is no formula
        figure = Figure(figsize=(7, sum(heights)), layout="constrained")
        top, *others = figure.subplots(len(heights), squeeze=False, height_ratios=heights).ravel()
        top.set_title(f"Learning against a fixed probability of {plain(probability)}")
        _plot_gain(top, result.against_fixed.gain)
        for axes, test in zip(others, tests, strict=True):
            _plot_test(axes, test)
        if tests:
            handles, labels = others[0].get_legend_handles_labels()
            figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
        figure.savefig(path, format=file_format, dpi=150)


def _plot_gain(axes: Axes, gain: Gain | None) -> None:
    """Draw the gain with its interval, beside a line at zero."""
    if gain is None:
        axes.text(0.5, 0.5, "There is no estimate yet.", ha="center", va="center")
        axes.set_axis_off()
        return
    margin = gain.estimate - gain.ci_low
    axes.errorbar([gain.estimate], [0], xerr=[margin], fmt="o", color=_REAL, capsize=4)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(yticks=[], xlabel="difference in the mean reward of a point, with its 95% interval")


def _plot_test(axes: Axes, test: ResamplingTest) -> None:
    """Draw the reruns' scores, and a line for the real trial's."""
    end = 1.05 * max(test.score, *test.in_reruns) or 1.0
    label = "reruns with no real difference"
    axes.hist(test.in_reruns, _BINS, range=(0, end), color=_RERUNS, alpha=0.7, label=label)
    axes.axvline(test.score, color=_REAL, linewidth=2, label="this trial")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        title=f"{test.title} (p = {rounded(test.p_value, 2)})",
        xlabel="mean difference in the estimated effect of a message",
        ylabel="reruns",
    )
