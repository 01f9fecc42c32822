"""The trials of each world as figures, each with its simulation error."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest

from app.bandit.model import Array
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from simulator.experiment.results import mean_and_margin
from simulator.scenarios.groups import Group, groups_of, pairs_of
from simulator.scenarios.measuring import Cell, Measured
from simulator.scenarios.questions import Questions, questions_a_week

_DAYS_HELD = 7  # a dip that is shorter is no backing off


class Mean(NamedTuple):
    """A mean over trials, with half the width of its 95% interval. One trial gives none."""

    value: float
    margin: float | None

    @property
    def interval(self) -> tuple[float | None, float | None]:
        """The ends of the 95% interval, if there is one."""
        if self.margin is None:
            return None, None
        return self.value - self.margin, self.value + self.margin


class Share(NamedTuple):
    """A share of the trials, with the ends of its 95% interval by Wilson's rule."""

    value: float
    interval: tuple[float, float]

    @classmethod
    def of(cls, count: int, trials: int) -> "Share":
        """Return the share that so many of so many trials are."""
        low, high = binomtest(count, trials).proportion_ci(method="wilson")
        return cls(count / trials, (float(low), float(high)))

    def __str__(self) -> str:
        low, high = self.interval
        return f"{self.value:.0%} ({100 * low:.0f}–{high:.0%})"


class Messages(NamedTuple):
    """The messages that one person gets in one week, over all weeks, people and trials."""

    median: int
    percentile_95: int
    most: int
    mean: Mean


class BackingOff(NamedTuple):
    """When a learner's mean probability falls to a quarter of its range or lower, and stays."""

    threshold: float
    median_day: int | None  # None if under half of the trials get there
    trials: Share  # those that get there
    starts_low: bool  # the priors alone put it there, so harm has nothing to bring down


class Row(NamedTuple):
    """One group's figures in one component. None stands for what does not apply, or nobody had."""

    group: Group
    component: str | None
    messages: Messages | None
    probabilities: Array  # by day, averaged over the trials; NaN on a day without any
    backing_off: BackingOff | None  # None unless the probability is learned
    capped: Mean | None  # the share of points that a limit on messages blocked
    outcome: Mean | None
    outcome_sd: Mean | None
    against_a_coin: Mean | None
    against_nothing: Mean | None
    effect_found: Share | None  # within the group; None unless its messages are randomised

    @property
    def label(self) -> str:
        """The group's and the component's names, without what the design does not have."""
        group = self.group.label if self.group.arm or not self.component else None
        return ", ".join(filter(None, [group, self.component]))


class Test(NamedTuple):
    """How often one planned test is significant."""

    component: str | None
    pair: tuple[Group, Group] | None  # None for a message's effect, in all arms together
    significant: Share

    @property
    def label(self) -> str:
        """What the test looks for, as the subject of a sentence."""
        if not self.pair:
            return (
                f"The effect of a {self.component} message"
                if self.component
                else "A message's effect"
            )
        first, second = self.pair
        stage = f" (stage {first.stage})" if first.stage else ""
        outcome = f" in the {self.component} outcome" if self.component else ""
        return f"A difference between {first.arm} and {second.arm}{stage}{outcome}"


class Summary(NamedTuple):
    """All that is reported of one world."""

    rows: list[Row]
    all_messages: dict[Group, Messages | None]  # of all components together
    tests: list[Test]
    questions: dict[Group, Questions]  # empty if the protocol has none


def summarise(protocol: Protocol, trials: Sequence[Measured], alpha: float) -> Summary:
    """Return the figures of one world's trials."""
    groups = groups_of(protocol)
    rows = [
        _row(protocol, group, name, [trial.cells[number][place] for trial in trials], alpha)
        for number, group in enumerate(groups)
        for place, name in enumerate(protocol.schedule.components)
    ]
    all_messages = {
        group: _messages([trial.person_weeks[number] for trial in trials])
        for number, group in enumerate(groups)
    }
    tests = []
    for place, name in enumerate(protocol.schedule.components):
        if any(row.effect_found for row in rows if row.component == name):
            p_values = [trial.effect_p_values[place] for trial in trials]
            tests.append(Test(name, None, _significant(p_values, alpha)))
        for number, pair in enumerate(pairs_of(protocol)):
            p_values = [trial.pair_p_values[number][place] for trial in trials]
            tests.append(Test(name, pair, _significant(p_values, alpha)))
    questions = {group: asked for group in groups if (asked := questions_a_week(protocol, group))}
    return Summary(rows, all_messages, tests, questions)


def _row(
    protocol: Protocol, group: Group, component: str | None, cells: Sequence[Cell], alpha: float
) -> Row:
    """Summarise one group's cells in one component."""
    all_keys = list(_keys_in(protocol, group, component))
    by_trial = np.array([cell.probabilities for cell in cells])
    is_randomised = bool(((by_trial > 0) & (by_trial < 1)).any()) and any(
        keys.send == "randomised" for keys in all_keys
    )
    learning = next((keys for keys in all_keys if keys.learns_sending), None)
    return Row(
        group=group,
        component=component,
        messages=_messages([cell.person_weeks for cell in cells]),
        probabilities=np.ma.masked_invalid(by_trial).mean(axis=0).filled(math.nan),
        backing_off=_backing_off(learning, by_trial) if learning else None,
        capped=_mean(cell.capped for cell in cells),
        outcome=_mean(cell.outcome for cell in cells),
        outcome_sd=_mean(cell.outcome_sd for cell in cells),
        against_a_coin=_mean(cell.outcome - cell.under_a_coin for cell in cells),
        against_nothing=_mean(cell.outcome - cell.with_nothing_sent for cell in cells),
        effect_found=_significant([cell.p_value for cell in cells], alpha)
        if is_randomised
        else None,
    )


def _keys_in(protocol: Protocol, group: Group, component: str | None) -> Iterator[ResolvedKeys]:
    """Yield the component's keys on each pathway of the group. A stage's arm has only its own."""
    pathways = [pathway for pathway in protocol.pathways if group.has(pathway)]
    for pathway in pathways:
        if len(pathway.stages) == len(pathways[0].stages):  # the shortest come first
            yield protocol.keys_for(pathway, component)


def _messages(person_weeks: Sequence[list[int]]) -> Messages | None:
    """Summarise each trial's counts of weeks by their number of messages."""
    by_trial = np.array(list(zip_longest(*person_weeks, fillvalue=0))).T
    if not by_trial.size:
        return None
    cumulative = by_trial.sum(axis=0).cumsum()
    median, percentile_95 = np.searchsorted(cumulative, np.array([0.5, 0.95]) * cumulative[-1])
    numbers = np.arange(len(cumulative))
    mean = _mean(counts @ numbers / counts.sum() for counts in by_trial if counts.any())
    assert mean, "some trial has a week"
    return Messages(int(median), int(percentile_95), int(numbers[-1]), mean)


def _backing_off(keys: ResolvedKeys, probabilities_by_trial: Array) -> BackingOff:
    """Find when the trials' mean probabilities have come down, and in how many they do."""
    curve = keys.allocation
    threshold = curve.lower + (curve.upper - curve.lower) / 4
    days = sorted(day_of_backing_off(by_day, threshold) for by_day in probabilities_by_trial)
    known = [value for value in probabilities_by_trial[0].tolist() if not math.isnan(value)]
    median = days[(len(days) - 1) // 2]
    return BackingOff(
        threshold=threshold,
        median_day=int(median) if math.isfinite(median) else None,
        trials=Share.of(sum(map(math.isfinite, days)), len(days)),
        starts_low=bool(known) and known[0] <= threshold,
    )


def day_of_backing_off(probabilities: Array, threshold: float) -> float:
    """Return the first day from which the probability stays at the threshold or below.

    That must hold on each day of a whole week, and on average over the rest of the trial. Days
    without points have NaN. The result is infinite if there is no such day.
    """
    last_start = max(len(probabilities) - _DAYS_HELD, 0)
    for start in np.flatnonzero(probabilities[: last_start + 1] <= threshold).tolist():
        rest = probabilities[start:]
        if np.nanmax(rest[:_DAYS_HELD]) <= threshold and np.nanmean(rest) <= threshold:
            return float(start + 1)
    return math.inf


def _significant(p_values: Sequence[float], alpha: float) -> Share:
    """Return the share of the trials in which a test's p-value is below alpha."""
    return Share.of(sum(p_value < alpha for p_value in p_values), len(p_values))


def _mean(values: Iterable[float]) -> Mean | None:
    """Return the mean of the values that are not NaN, or None if there are none."""
    known = np.array([value for value in values if not math.isnan(value)])
    return Mean(*mean_and_margin(known)) if len(known) else None
