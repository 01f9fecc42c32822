"""scenarios.csv: every figure of the report, in a row of its own."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from simulator.scenarios.summaries import Mean, Messages, Row, Share, Summary

_Measure = tuple[str, float | None, float | None, float | None]  # a name, a value and an interval


class Figure(NamedTuple):
    """One figure. The fields are the file's columns, and an empty one stands for all together."""

    world: str
    stage: str | None
    arm: str | None
    versus: str | None  # the other arm, in a test of their difference
    component: str | None
    measure: str
    value: float | None
    ci_low: float | None  # the simulation's error, as a 95% interval
    ci_high: float | None


def figures(summaries: Mapping[str, Summary]) -> Iterator[Figure]:
    """Yield the figures of all worlds."""
    for world, summary in summaries.items():
        for row in summary.rows:
            for measure in _measures(row):
                yield Figure(world, row.group.stage, row.group.arm, None, row.component, *measure)
        if len(summary.rows) > len(summary.all_messages):  # there are several components
            for group, messages in summary.all_messages.items():
                for measure in _message_measures(messages):
                    yield Figure(world, group.stage, group.arm, None, None, *measure)
        for group, questions in summary.questions.items():
            for name, value in questions._asdict().items():
                measure = f"questions_per_week_{name}", value, None, None
                yield Figure(world, group.stage, group.arm, None, None, *measure)
        has_arms = any(group.arm and not group.stage for group in summary.all_messages)
        for component, pair, significant in summary.tests:
            if pair:
                first, second = pair
                measure = _estimated("difference_found", significant)
                yield Figure(world, first.stage, first.arm, second.arm, component, *measure)
            elif has_arms:  # otherwise everyone's row has it
                measure = _estimated("effect_found", significant)
                yield Figure(world, None, None, None, component, *measure)


def _measures(row: Row) -> Iterator[_Measure]:
    """Yield what applies to one group in one component."""
    yield from _message_measures(row.messages)
    if row.backing_off:
        yield "day_of_backing_off", row.backing_off.median_day, None, None
        yield _estimated("backed_off", row.backing_off.trials)
    for name in ("capped", "outcome", "against_a_coin", "against_nothing", "effect_found"):
        if estimate := getattr(row, name):
            yield _estimated(name, estimate)


def _message_measures(messages: Messages | None) -> Iterator[_Measure]:
    """Yield the figures on messages per person and week, if anyone had a week."""
    if messages:
        yield "messages_per_week_median", messages.median, None, None
        yield "messages_per_week_p95", messages.percentile_95, None, None
        yield "messages_per_week_most", messages.most, None, None
        yield _estimated("messages_per_week_mean", messages.mean)


def _estimated(name: str, estimate: Mean | Share) -> _Measure:
    """Return a figure that has a simulation error."""
    low, high = estimate.interval
    return name, estimate.value, low, high
