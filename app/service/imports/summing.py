"""Work out what a file's measurements give each point, without storing anything."""

import math
from collections import Counter
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from app.service.imports.answers import ImportedValue, WhyLeft
from app.service.imports.measurements import Measurements, Rows
from app.service.imports.options import ImportOptions, components_meant
from app.service.imports.problems import MAX_NAMED
from app.service.imports.revising import STORED, Reviser
from app.service.runtime import Study
from app.store import participants
from app.store.audit import staff_actions
from app.store.decisions import imports
from app.store.decisions.imports import DecidedPoint
from app.store.participants import ParticipantKey
from app.tabular.problems import CellProblem
from app.trial.schedule.calendar import with_offset
from app.trial.schedule.clocks import clock_doubt
from app.trial.schedule.series import Series, Span, Stay, instants_of, offset_on_record
from app.trial.wording import plain

_VALUES_SHOWN = 50
_ROWS_CONVERTED_AT_ONCE = 10_000  # from local time, which takes a dozen arrays of that length
_ROWS_IN_A_FINE_WINDOW = 4


class _Person(NamedTuple):
    """One participant's measurements, and the time that they cover."""

    id: str
    rows: Rows
    series: Series
    stays: list[Stay]  # empty unless some of their times are local
    first: float
    last: float


class Summing:
    """Sums one person's windows at a time, and keeps count of what became of all their points."""

    def __init__(
        self,
        db: Connection,
        study: Study,
        now: datetime,
        measurements: Measurements,
        options: ImportOptions,
    ) -> None:
        self._db = db
        self._study = study
        self._now = now.timestamp()
        self._options = options
        self._seconds = 60 * options.minutes
        self._headings = measurements.headings
        self.components = components_meant(study.protocol, options)
        self.problems = measurements.problems.copy()
        self.counts = Counter[str]()  # of points by what became of them, and of what is noted
        self.shown: dict[str, list[ImportedValue]] = {"corrected": [], "new": []}
        self.first_unclear_row = math.inf

    def values_of(self, participant_id: str, rows: Rows) -> list[ImportedValue]:
        """Return the values to store for this person. There are none if they have a problem."""
        key = ParticipantKey(self._study.id, participant_id)
        person = self._person(key, rows)
        for first, second in rows["row"][person.series.conflicts[:MAX_NAMED]].tolist():
            cause = f"row {first} gives this person another value for the same time"
            self.problems.add(participant_id, CellProblem(second, self._headings["value"], cause))
        if participant_id in self.problems.participants:
            return []
        counts = self._count_rows(person)
        values = self._sum_windows(key, person, counts)
        if participant_id in self.problems.participants:
            return []
        self.counts += counts
        for value in values:
            shown = self.shown["new" if value.replaces is None else "corrected"]
            if len(shown) < _VALUES_SHOWN:
                shown.append(value)
        return values

    def _person(self, key: ParticipantKey, rows: Rows) -> _Person:
        """Put a person's rows in order of time, by their own zones where the times are local."""
        span = Span(rows["time"].copy(), rows["time"].copy())
        stays = _stays_of(self._db, key) if rows["is_local"].any() else []
        for start in range(0, len(rows), _ROWS_CONVERTED_AT_ONCE):
            local = start + np.flatnonzero(rows["is_local"][start:][:_ROWS_CONVERTED_AT_ONCE])
            if len(local):
                span.earliest[local], span.latest[local] = instants_of(rows["time"][local], stays)
        series = Series(span, rows["value"])
        # In a live trial, a row from the future shows a wrong clock, and not that all has come.
        times = series.times if self._study.simulated else series.times[series.times <= self._now]
        first, last = (times[0], times[-1]) if len(times) else (math.inf, -math.inf)
        return _Person(key.participant_id, rows, series, stays, float(first), float(last))

    def _count_rows(self, person: _Person) -> Counter[str]:
        """Return the counts of what is remarkable in a person's rows."""
        series = person.series
        if len(series.unclear):
            row = int(person.rows["row"][series.unclear[0]])
            self.first_unclear_row = min(self.first_unclear_row, row)
        gaps = np.diff(series.times)
        is_coarse = len(gaps) > 1 and gaps.min() * _ROWS_IN_A_FINE_WINDOW > self._seconds
        return Counter(
            participants=1,
            repeated_rows=series.repeats,
            unclear_rows=len(series.unclear),
            future_rows=int((series.times > self._now).sum()),
            coarse=int(is_coarse and np.median(gaps) == gaps.min()),
        )

    def _sum_windows(
        self, key: ParticipantKey, person: _Person, counts: Counter[str]
    ) -> list[ImportedValue]:
        """Return the person's values that are to be stored, and count each point in `counts`."""
        outcome = self._options.outcome
        points = imports.points_of(self._db, key, outcome)
        points = [point for point in points if point.component in self.components]
        moments = [_moment_of(point) for point in points]
        valued = (moment for moment, point in zip(moments, points, strict=True) if point.revisions)
        first_valued = min((moment.timestamp() for moment in valued if moment), default=math.inf)
        reviser = Reviser(self._db, key, outcome)
        values = []
        for point, moment in zip(points, moments, strict=True):
            if moment is None:
                counts["no_moment"] += 1
                continue
            if cause := self._why_left(person, point, moment):
                counts[cause] += 1
                continue
            start = moment.timestamp()
            within = person.series.within(start, start + self._seconds)
            total = person.series.total(within)
            revision = reviser.judge(point, total)
            if revision in STORED and start < person.first and not self._options.complete:
                if first_valued <= start:  # an earlier file had rows, and may have had this start
                    counts["cut_off"] += 1
                    continue
                counts["began_late"] += 1
            counts[revision] += 1
            if revision in STORED:
                counts["without_at"] += point.at is None
                counts["clipped"] += self._check_range(person, point, within, total)
                values.append(
                    ImportedValue(
                        participant_id=person.id,
                        index=point.point_index,
                        moment=moment,
                        rows=within.stop - within.start,
                        value=total,
                        replaces=point.revisions[-1] if point.revisions else None,
                    )
                )
        return values

    def _why_left(self, person: _Person, point: DecidedPoint, moment: datetime) -> WhyLeft | None:
        """Return why the file gives no sum for the point's window, or None if it gives one."""
        start = moment.timestamp()
        end = start + self._seconds
        if end > self._now or (end > person.last and not self._options.complete):
            return "not_over"
        if person.series.is_unclear(start, end):
            return "unclear_time"
        if end <= person.first:
            return "earlier"
        if person.stays and point.utc_offset not in (None, offset_on_record(moment, person.stays)):
            return "unclear_time"  # by their phone, they were not in the zone on record
        within = person.series.within(start, end)
        return "no_rows" if within.start == within.stop else None

    def _check_range(
        self, person: _Person, point: DecidedPoint, within: slice, total: float
    ) -> bool:
        """Return whether the sum is out of range. Unless the protocol clips, that is a problem."""
        keys = self.components[point.component]
        outcome = self._options.outcome
        allowed = keys.outcomes[outcome] if outcome else keys.reward
        if allowed.min <= total <= allowed.max:
            return False
        if keys.out_of_range == "refuse":
            cause = (
                f"the window of {person.id!r} at point {point.point_index}, which begins with this "
                f"row, sums to {plain(total)}, and the protocol allows {allowed}"
            )
            row = int(person.rows["row"][person.series.positions[within.start]])
            self.problems.add(person.id, CellProblem(row, self._headings["value"], cause))
        return True


def _moment_of(point: DecidedPoint) -> datetime | None:
    """Return when the point's message was or would have been shown, or None if that is unknown."""
    if point.origin != "ahead":
        if point.at is None:
            return point.decided_at.astimezone(UTC)
        if clock_doubt(point.at, point.decided_at, may_be_late=True):
            return None
    return with_offset(point.at, point.utc_offset)


def _stays_of(db: Connection, key: ParticipantKey) -> list[Stay]:
    """Return each time zone that has been on record for the participant, in order."""
    participant = participants.find(db, key)
    assert participant, "nobody who was enrolled is ever removed"
    zones = []
    moves = []
    for change in staff_actions.changes_to(db, key.study_id, [key.participant_id]):
        if change.before and change.changed_at and "timezone" in change.before:
            zones.append(change.before["timezone"])
            moves.append(change.changed_at.timestamp())
    periods = pairwise([-math.inf, *moves, math.inf])
    return [
        Stay(zone, *period)
        for zone, period in zip([*zones, participant.timezone], periods, strict=True)
    ]
