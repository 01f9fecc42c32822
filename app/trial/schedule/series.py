"""One person's measurements over time, and their sum in the window after a point's moment.

Times are seconds since 1970. A window includes its start, and not its end.
"""

import math
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_EPOCH = datetime.combine(date(1970, 1, 1), time())  # by a clock that has no zone
_QUARTER_HOUR = 900  # clocks change only at whole quarters of an hour


class Stay(NamedTuple):
    """A time zone that was on record for a person, from one instant up to another."""

    zone: str
    since: float = -math.inf
    until: float = math.inf


class Span(NamedTuple):
    """For each of some local times, the earliest and the latest instant that it can mean."""

    earliest: Floats
    latest: Floats


def instants_of(local_times: Floats, stays: Sequence[Stay]) -> Span:
    """Return the instants at which a person's clock showed these times.

    The two differ where the clock showed a time twice, or skipped it: at a change of clocks, or at
    a move to another zone.
    """
    quarters, quarter_of = np.unique(local_times // _QUARTER_HOUR, return_inverse=True)
    sure = Span(np.full(len(local_times), np.inf), np.full(len(local_times), -np.inf))
    possible = Span(sure.earliest.copy(), sure.latest.copy())
    for stay in stays:
        offsets = np.array([_offsets(stay.zone, quarter) for quarter in quarters.tolist()])
        for offset in offsets.T:
            instants = local_times - offset[quarter_of]
            is_within = (stay.since <= instants) & (instants < stay.until)
            np.minimum(sure.earliest, instants, out=sure.earliest, where=is_within)
            np.maximum(sure.latest, instants, out=sure.latest, where=is_within)
            np.minimum(possible.earliest, instants, out=possible.earliest)
            np.maximum(possible.latest, instants, out=possible.latest)
    was_skipped = np.isinf(sure.earliest)  # by a move eastwards
    return Span(
        np.where(was_skipped, possible.earliest, sure.earliest),
        np.where(was_skipped, possible.latest, sure.latest),
    )


def offset_on_record(moment: datetime, stays: Sequence[Stay]) -> float:
    """Return the seconds by which a person's clock was ahead of UTC, by their zone on record."""
    zone = next(stay.zone for stay in stays if stay.since <= moment.timestamp() < stay.until)
    return (moment.astimezone(ZoneInfo(zone)).utcoffset() or timedelta()).total_seconds()


@lru_cache(maxsize=50_000)
def _offsets(zone: str, quarter: float) -> tuple[float, ...]:
    """Return a zone's offset in a local quarter of an hour, before and after a change of clocks."""
    local = _EPOCH + timedelta(seconds=quarter * _QUARTER_HOUR)
    offsets = (ZoneInfo(zone).utcoffset(local.replace(fold=fold)) for fold in (0, 1))
    return tuple((offset or timedelta()).total_seconds() for offset in offsets)


class Series:
    """A person's measurements in order of time, each counted once.

    A position is an index into the arrays that the series was made from.
    """

    def __init__(self, span: Span, values: Floats) -> None:
        is_clear = span.earliest == span.latest
        self.unclear = np.flatnonzero(~is_clear)  # the positions of those with no one instant
        self._unclear_span = Span(*(np.sort(bound[self.unclear]) for bound in span))
        order = np.flatnonzero(is_clear)
        order = order[np.argsort(span.earliest[order], kind="stable")]
        is_repeat = np.zeros(len(order), dtype=bool)
        is_repeat[1:] = np.diff(span.earliest[order]) == 0
        differs = np.flatnonzero(is_repeat[1:] & (np.diff(values[order]) != 0))
        # Pairs of positions that give different values to one instant.
        self.conflicts = np.column_stack([order[differs], order[differs + 1]])
        self.repeats = int(is_repeat.sum()) - len(differs)
        self.positions = order[~is_repeat]
        self.times = span.earliest[self.positions]
        self._values = values[self.positions]

    def within(self, start: float, end: float) -> slice:
        """Return where the window's measurements lie in `times` and `positions`."""
        return slice(int(self.times.searchsorted(start)), int(self.times.searchsorted(end)))

    def total(self, within: slice) -> float:
        """Return the sum of these measurements, such that 0.1 and 0.2 make 0.3."""
        return float(f"{math.fsum(self._values[within]):.15g}") + 0.0

    def is_unclear(self, start: float, end: float) -> bool:
        """Whether a measurement that has no one instant may lie in the window."""
        if not len(self.unclear):
            return False
        earliest, latest = self._unclear_span
        return bool(earliest.searchsorted(end) > latest.searchsorted(start))
