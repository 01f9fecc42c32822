"""Chart geometry for the templates' `plot` macro. Inline SVG needs no script and no library."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from app.service.evaluation.answers import ResamplingTest
from app.service.results.effects import MessageEffect
from app.trial.learning.reward_model import Estimate
from app.trial.protocol.tables import Allocation
from app.trial.states.design import Range
from app.trial.wording import plain, words

_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 14, 10, 38  # the margins around the plot, in pixels

_PERCENT = "{:.0%}".format
Span = tuple[float, float]  # an axis's lowest and highest value


@dataclass
class Chart:
    """A chart's axes and shapes. Its methods take the data's units, and it keeps pixels."""

    description: str
    x_label: str
    x: Span
    y: Span
    width: int = 420
    height: int = 220
    y_format: Callable[[float], str] = plain
    whole_x: bool = False  # whether the x axis has ticks only at whole numbers
    x_names: Sequence[str] = ()  # for categories, which lie at 0, 1, …
    paths: list[tuple[str, str]] = field(default_factory=list)  # a CSS class, and the outline
    dots: list[tuple[str, float, float]] = field(default_factory=list)  # a CSS class, x and y

    def line(self, css_class: str, xs: Iterable[float], ys: Iterable[float]) -> None:
        """Add a line through these points."""
        points = (f"{self._x_pixel(x)},{self._y_pixel(y)}" for x, y in zip(xs, ys, strict=True))
        self.paths.append((css_class, "M" + " ".join(points)))

    def band(
        self, css_class: str, xs: Sequence[float], low: Sequence[float], high: Sequence[float]
    ) -> None:
        """Add the area between a lower and an upper line."""
        self.line(css_class, [*xs, *reversed(xs)], [*low, *reversed(high)])

    def dot(self, css_class: str, x: float, y: float) -> None:
        """Add a dot at this point."""
        self.dots.append((css_class, self._x_pixel(x), self._y_pixel(y)))

    @property
    def frame(self) -> tuple[int, int, int]:
        """The plot's left, right and bottom edge, in pixels."""
        return _LEFT, self.width - _RIGHT, self.height - _BOTTOM

    def x_ticks(self) -> list[tuple[float, str]]:
        """Return the pixel and the label of each tick on the x axis."""
        if self.x_names:
            return [(self._x_pixel(position), name) for position, name in enumerate(self.x_names)]
        ticks = [tick for tick in _ticks(self.x) if tick.is_integer() or not self.whole_x]
        return [(self._x_pixel(tick), plain(tick)) for tick in ticks]

    def y_ticks(self) -> list[tuple[float, str]]:
        """Return the pixel and the label of each tick on the y axis."""
        return [(self._y_pixel(tick), self.y_format(tick)) for tick in _ticks(self.y)]

    def _x_pixel(self, x: float) -> float:
        """Convert an x value to pixels from the left."""
        return round(_LEFT + _fraction(x, self.x) * (self.width - _LEFT - _RIGHT), 1)

    def _y_pixel(self, y: float) -> float:
        """Convert a y value to pixels from the top. A value beyond the axis stays at its edge."""
        fraction = min(max(_fraction(y, self.y), 0), 1)
        return round(_TOP + (1 - fraction) * (self.height - _TOP - _BOTTOM), 1)


def allocation_chart(curve: Allocation, mean: float, variance: float, probability: float) -> Chart:
    """Chart the curve, the posterior of a message's benefit, and the probability they gave."""
    sd = max(math.sqrt(variance), 1e-6)
    middle = math.log(curve.c) / curve.b  # where the curve is halfway between its bounds
    span = min(mean - 3 * sd, middle - 6 / curve.b), max(mean + 3 * sd, middle + 6 / curve.b)
    chart = Chart("The allocation curve", "benefit of a message", span, (0, 1), y_format=_PERCENT)
    z_scores = np.linspace(-3, 3, 41)
    heights = (0.95 * np.exp(-(z_scores**2) / 2)).tolist()
    chart.band("band", (mean + sd * z_scores).tolist(), [0.0] * len(z_scores), heights)
    xs = np.union1d(np.linspace(*span, 60), middle + np.linspace(-6, 6, 40) / curve.b)
    chart.line(
        "line", xs, curve.lower + (curve.upper - curve.lower) * expit(curve.b * (xs - middle))
    )
    chart.line("guide", span, [probability] * 2)
    chart.dot("sent", mean, probability)
    return chart


def effect_chart(by_version: dict[int, Estimate], y: Span) -> Chart:
    """Chart an estimated effect and its interval over the policy's versions, on the axis `y`."""
    versions = list(by_version)
    means, lows, highs = zip(*by_version.values(), strict=True)
    x = (0, versions[-1])
    chart = Chart(
        "The effect over time", "policy version", x, y, width=280, height=170, whole_x=True
    )
    chart.band("band", versions, lows, highs)
    chart.line("guide", chart.x, (0, 0))
    chart.line("line", versions, means)
    return chart


def results_chart(results: MessageEffect) -> Chart:
    """Chart the average effect and those at the moderator's values, with their intervals.

    A moderator with more than two numeric values gets a line and a band, without the average.
    """
    moderated = results.moderated
    effects = [results.marginal, *(moderated.effects if moderated else ())]
    lows = [effect.ci_low for effect in effects]
    highs = [effect.ci_high for effect in effects]
    low, high = min(0.0, *lows), max(0.0, *highs)
    y = low - (high - low) / 12, high + (high - low) / 12
    description = "The effect, with its 95% interval"
    label = words(moderated.moderator) if moderated else ""
    numbers = [
        value for value in (moderated.values if moderated else ()) if isinstance(value, float)
    ]
    if len(numbers) > 2:
        chart = Chart(description, label, (numbers[0], numbers[-1]), y)
        chart.band("band", numbers, lows[1:], highs[1:])
        chart.line("line", numbers, [effect.estimate for effect in effects[1:]])
    else:
        names = ["average", *map(plain, moderated.values if moderated else ())]
        span = (-0.5, len(names) - 0.5)
        width = max(420, 70 * len(names))
        chart = Chart(description, label, span, y, width, x_names=names)
        for position, effect in enumerate(effects):
            chart.line("line", (position, position), (effect.ci_low, effect.ci_high))
            chart.dot("sent", position, effect.estimate)
    chart.line("guide", chart.x, (0, 0))
    return chart


def histogram(
    values: Sequence[float], description: str, x_label: str, span: Span | None = None
) -> Chart:
    """Chart how many of the values fall in each of 3 to 24 equal bins, over any `span`."""
    bins = min(24, max(len(values) // 3, 3))
    counts, edges = np.histogram(values if span else np.round(values, 6), bins, span)
    chart = Chart(description, x_label, (edges[0], edges[-1]), (0, max(counts.max(), 4)))
    for count, left, right in zip(counts, edges, edges[1:], strict=False):
        chart.band("bar", (left, right), (0, 0), (count, count))
    return chart


def resampling_chart(test: ResamplingTest) -> Chart:
    """Chart the scores of a test's reruns, and mark the real trial's."""
    chart = histogram(
        test.in_reruns,
        f"{test.title}: the reruns and this trial",
        "mean difference in the estimated effect",
        span=(0, 1.05 * max(test.score, *test.in_reruns) or 1.0),
    )
    chart.line("marker", (test.score, test.score), chart.y)
    return chart


def timeline_chart(points: Sequence[tuple[int, float, int]], are_counted: bool) -> Chart:
    """Chart a participant's decisions, each given as (index, probability, action), in order.

    Events and other components leave gaps in the indices. With `are_counted`, the points are
    therefore counted from 1 instead.
    """
    if are_counted:
        points = [(count, *point[1:]) for count, point in enumerate(points, start=1)]
    indices, probabilities, _ = zip(*sorted(points), strict=True)
    chart = Chart(
        description="Probabilities and messages",
        x_label="available points, in the order of time" if are_counted else "decision point",
        x=(indices[0] - 0.5, indices[-1] + 0.5),
        y=(0, 1),
        width=760,
        height=200,
        y_format=_PERCENT,
        whole_x=True,
    )
    chart.line("thread", indices, probabilities)
    for index, probability, action in points:
        chart.dot("sent" if action else "unsent", index, probability)
    return chart


def mean_reward_chart(means: Sequence[tuple[int, float, int]], limits: Range) -> Chart:
    """Chart the mean reward by day, from (day, mean, count) in order, over the reward's range."""
    days, values, _ = zip(*means, strict=True)
    span = (days[0] - 0.5, days[-1] + 0.5)
    y = (min(limits.min, *values), max(limits.max, *values))
    chart = Chart("The mean reward by day", "day in the study", span, y, whole_x=True)
    chart.line("line", days, values)
    chart.dot("sent", days[-1], values[-1])
    return chart


def _fraction(value: float, span: Span) -> float:
    """Return how far along the span a value lies: 0 at its start, and 1 at its end."""
    return float((value - span[0]) / ((span[1] - span[0]) or 1.0))


def _ticks(span: Span) -> list[float]:
    """Return a few round values within the span, in steps of 1, 2 or 5 times a power of 10."""
    rough = ((span[1] - span[0]) or 1.0) / 5
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
    first, last = math.ceil(span[0] / step - 1e-9), math.floor(span[1] / step + 1e-9)
    return [round(step * number, 12) for number in range(first, last + 1)]
