"""Who reaches which point at each moment. Members with the same points go together, as a cohort."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from app.trial.schedule.points import Point
from simulator.in_process.members import Member
from simulator.planned_points import PlannedPoint, plan_points
from simulator.timetable import one_at_a_time, phone_streams
from simulator.trial import Trial


class Due(NamedTuple):
    """A point, and the members who reach it at one moment."""

    point: Point  # an event's index is a guess, as in a `PlannedPoint`
    step: int  # how many points of its component they have had before
    members: list[Member]


def timetable_of(trial: Trial, members: Sequence[Member]) -> dict[datetime, list[Due]]:
    """Return what is due at each moment, in order of time."""
    timetable = defaultdict(list)
    for cohort, planned_points in _cohorts(trial, members):
        calendar = cohort[0].calendar
        usual = ((point, calendar.moment_of(point.day, time)) for point, time in planned_points)
        steps = Counter[str | None]()
        moments = one_at_a_time(trial.protocol, usual)
        for (point, _), now in zip(planned_points, moments, strict=True):
            timetable[now].append(Due(point, steps[point.component], cohort))
            steps[point.component] += 1
    return {now: timetable[now] for now in sorted(timetable)}


def _cohorts(
    trial: Trial, members: Sequence[Member]
) -> Iterator[tuple[list[Member], list[PlannedPoint]]]:
    """Yield those who start on one day, with their points. With events, each goes alone."""
    protocol = trial.protocol
    if protocol.schedule.triggered:
        for member, rng in zip(members, phone_streams(trial), strict=True):
            yield [member], plan_points(protocol, member.settings.start_date, rng)
        return
    by_start_date = defaultdict(list)
    for member in members:
        by_start_date[member.settings.start_date].append(member)
    for start_date, cohort in by_start_date.items():
        yield cohort, plan_points(protocol, start_date)
