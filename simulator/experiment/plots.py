"""The report's plots, as SVG."""

import io
import math
from base64 import b64encode
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.cli.shared.files import write_text
from simulator.experiment.outcome import Outcome
from simulator.experiment.plan import Cell, Plan
from simulator.experiment.results import Result
from simulator.policies import BEST_CONSTANT, POLICIES

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_PALETTE = ("#0072B2", "#56B4E9", "#009E73", "#000000", "#D55E00", "#E69F00", "#777777", "#CC79A7")
_COLOURS = dict(zip(POLICIES, _PALETTE, strict=True)) | {BEST_CONSTANT: "#F0E442"}
_PANELS_IN_A_ROW = 5


def gains(plan: Plan, results: list[Result]) -> bytes:
    policies = [policy for policy in plan.policies if policy != "random"] or ["random"]
    figure = Figure(figsize=(11, 1.4 + 0.42 * len(plan.environments)), layout="constrained")
    axes, thickness = figure.subplots(), 0.8 / len(policies)
    places = np.arange(len(plan.environments))
    for number, policy in enumerate(policies):
        own = [result for result in results if result.policy == policy]
        axes.barh(
            places - 0.4 + (number + 0.5) * thickness,
            [result.gain_over_random for result in own],
            thickness,
            xerr=[result.gain_ci95 or 0.0 for result in own],
            color=_COLOURS[policy],
            label=policy,
        )
    axes.set_yticks(places, plan.environments)
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel("gain in total reward over random")
    return _finish(figure, axes)


def over_time(
    plan: Plan,
    outcomes: dict[Cell, list[Outcome]],
    series: Callable[[Outcome], list[float]],
    label: str,
    logarithmic: bool = False,
    one_scale: bool = True,
) -> bytes:
    """A panel for each environment, and a line for each policy's average over its trials."""
    columns = min(len(plan.environments), _PANELS_IN_A_ROW)
    rows = math.ceil(len(plan.environments) / columns)
    figure = Figure(figsize=(11, 1.2 + 2 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=one_scale, squeeze=False).ravel()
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
    return _finish(figure, panels[0])


def _finish(figure: Figure, labelled: Axes) -> bytes:
    entries = labelled.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=5, frameon=False)
    return as_svg(figure)


def as_svg(figure: Figure) -> bytes:
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "rebandit"}):  # the same bytes every time
        figure.savefig(image, format="svg", metadata={"Date": None})
    return image.getvalue()


def write_page(path: Path, package: str, images: dict[str, bytes], **context: object) -> None:
    """From the package's `report.html`. It holds its images, and needs nothing else."""
    loader, held = (
        PackageLoader(package, "."),
        {n: b64encode(i).decode() for n, i in images.items()},
    )
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    write_text(path, templates.get_template("report.html").render(context, images=held))
