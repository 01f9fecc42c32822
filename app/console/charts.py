"""Chart geometry for the `chart` macro. Inline SVG needs no script, and no plotting library."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from app.service.results.effects import Effects
from app.trial.learning.reward_model import Estimate
from app.trial.protocol.tables import Allocation
from app.trial.states.design import Range
from app.trial.wording import plain, words

_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 14, 10, 38

_PERCENT = "{:.0%}".format
Span = tuple[float, float]


@dataclass
class Chart:
    description: str
    x_label: str
    x: Span
    y: Span
    width: int = 420
    height: int = 220
    y_format: Callable[[float], str] = "{:g}".format
    whole_x: bool = False
    x_names: Sequence[str] = ()  # for categories, which lie at 0, 1, …
    paths: list[tuple[str, str]] = field(default_factory=list)  # a CSS class, and the outline
    dots: list[tuple[str, float, float]] = field(default_factory=list)

    def line(self, kind: str, xs: Iterable[float], ys: Iterable[float]) -> None:
        points = (f"{self._across(x)},{self._down(y)}" for x, y in zip(xs, ys, strict=True))
        self.paths.append((kind, "M" + " ".join(points)))

    def band(
        self, kind: str, xs: Sequence[float], low: Sequence[float], high: Sequence[float]
    ) -> None:
        self.line(kind, [*xs, *reversed(xs)], [*low, *reversed(high)])

    def dot(self, kind: str, x: float, y: float) -> None:
        self.dots.append((kind, self._across(x), self._down(y)))

    @property
    def frame(self) -> tuple[int, int, int]:
        """The left, right and bottom edge."""
        return _LEFT, self.width - _RIGHT, self.height - _BOTTOM

    def x_ticks(self) -> list[tuple[float, str]]:
        if self.x_names:
            return [(self._across(at), name) for at, name in enumerate(self.x_names)]
        ticks = [tick for tick in _ticks(self.x) if tick.is_integer() or not self.whole_x]
        return [(self._across(tick), f"{tick:g}") for tick in ticks]

    def y_ticks(self) -> list[tuple[float, str]]:
        return [(self._down(tick), self.y_format(tick)) for tick in _ticks(self.y)]

    def _across(self, x: float) -> float:
        return round(_LEFT + _fraction(x, self.x) * (self.width - _LEFT - _RIGHT), 1)

    def _down(self, y: float) -> float:
        return round(
            _TOP + (1 - min(max(_fraction(y, self.y), 0), 1)) * (self.height - _TOP - _BOTTOM), 1
        )


def allocation_chart(curve: Allocation, mean: float, variance: float, probability: float) -> Chart:
    sd, middle = max(math.sqrt(variance), 1e-6), math.log(curve.c) / curve.b
    span = min(mean - 3 * sd, middle - 6 / curve.b), max(mean + 3 * sd, middle + 6 / curve.b)
    chart = Chart("The allocation curve", "benefit of a message", span, (0, 1), y_format=_PERCENT)
    bell = np.linspace(-3, 3, 41)
    heights = (0.95 * np.exp(-(bell**2) / 2)).tolist()
    chart.band("band", (mean + sd * bell).tolist(), [0.0] * len(bell), heights)
    xs = np.union1d(np.linspace(*span, 60), middle + np.linspace(-6, 6, 40) / curve.b)
    chart.line(
        "line", xs, curve.lower + (curve.upper - curve.lower) * expit(curve.b * (xs - middle))
    )
    chart.line("guide", span, [probability] * 2)
    chart.dot("sent", mean, probability)
    return chart


def effect_chart(by_version: dict[int, Estimate], y: Span) -> Chart:
    versions, (means, lows, highs) = list(by_version), zip(*by_version.values(), strict=True)
    chart = Chart(
        "The effect over time", "policy version", (0, versions[-1]), y, 280, 170, whole_x=True
    )
    chart.band("band", versions, lows, highs)
    chart.line("guide", chart.x, (0, 0))
    chart.line("line", versions, means)
    return chart


def results_chart(found: Effects) -> Chart:
    """The average effect with its interval; beside it, or along it, that by the moderator."""
    by = found.moderated
    effects = [found.marginal, *(by.effects if by else ())]
    lows, highs = [effect.ci_low for effect in effects], [effect.ci_high for effect in effects]
    low, high = min(0.0, *lows), max(0.0, *highs)
    y = low - (high - low) / 12, high + (high - low) / 12
    description, label = "The effect, with its 95% interval", words(by.moderator) if by else ""
    numbers = [value for value in (by.values if by else ()) if isinstance(value, float)]
    if len(numbers) > 2:
        chart = Chart(description, label, (numbers[0], numbers[-1]), y)
        chart.band("band", numbers, lows[1:], highs[1:])
        chart.line("line", numbers, [effect.estimate for effect in effects[1:]])
    else:
        names = ["average", *map(plain, by.values if by else ())]
        span, width = (-0.5, len(names) - 0.5), max(420, 70 * len(names))
        chart = Chart(description, label, span, y, width, x_names=names)
        for at, effect in enumerate(effects):
            chart.line("line", (at, at), (effect.ci_low, effect.ci_high))
            chart.dot("sent", at, effect.estimate)
    chart.line("guide", chart.x, (0, 0))
    return chart


def histogram(values: Sequence[float], description: str, x_label: str) -> Chart:
    counts, edges = np.histogram(np.round(values, 6), bins=min(24, max(len(values) // 3, 3)))
    chart = Chart(description, x_label, (edges[0], edges[-1]), (0, max(counts.max(), 4)))
    for count, left, right in zip(counts, edges, edges[1:], strict=False):
        chart.band("bar", (left, right), (0, 0), (count, count))
    return chart


def timeline_chart(points: Sequence[tuple[int, float, int]], are_events: bool) -> Chart:
    """Of (index, probability, action), in order. Events' numbers have gaps, so they are counted."""
    if are_events:
        points = [(count, *point[1:]) for count, point in enumerate(points, start=1)]
    label = "events, in the order of their arrival" if are_events else "decision point"
    indices, probabilities, _ = zip(*points, strict=True)
    description, span = "Probabilities and messages", (indices[0] - 0.5, indices[-1] + 0.5)
    chart = Chart(description, label, span, (0, 1), 760, 200, _PERCENT, whole_x=True)
    chart.line("thread", indices, probabilities)
    for index, probability, action in points:
        chart.dot("sent" if action else "unsent", index, probability)
    return chart


def mean_reward_chart(means: Sequence[tuple[int, float, int]], limits: Range) -> Chart:
    """Of (day, mean, count), in order."""
    days, values, _ = zip(*means, strict=True)
    span, y = (days[0] - 0.5, days[-1] + 0.5), (min(limits.min, *values), max(limits.max, *values))
    chart = Chart("The mean reward by day", "day in the study", span, y, whole_x=True)
    chart.line("line", days, values)
    chart.dot("sent", days[-1], values[-1])
    return chart


def _fraction(value: float, span: Span) -> float:
    return float((value - span[0]) / ((span[1] - span[0]) or 1.0))


def _ticks(span: Span) -> list[float]:
    rough = ((span[1] - span[0]) or 1.0) / 5
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
    first, last = math.ceil(span[0] / step - 1e-9), math.floor(span[1] / step + 1e-9)
    return [round(step * number, 12) for number in range(first, last + 1)]
