"""What became of each of a participant's decision points.

This is the definition. Counts read the view `audit.points`, and a test holds that view to it.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

from app.trial.participants.losses import Loss
from app.trial.participants.stops import SettingsInForce
from app.trial.schedule.points import Point

PointStatus = Literal[
    "decided", "unconfirmed", "cancelled", "reported", "pending", "missed", "withdrawn",
    "outside_consent", "closed", "not_scheduled", "lost",
]  # fmt: skip


class ReportFacts(NamedTuple):
    """When a report came: by the study's clock, and by its position in the study's log."""

    received_at: datetime
    log_position: int


class DecisionFacts(NamedTuple):
    """What a point's status needs to know of its decision."""

    is_ahead: bool = False
    is_cancelled: bool = False
    is_lost: bool = False


class Interruption(NamedTuple):
    """A time, now over, in which no decision was due. A day that ended in it was not missed."""

    status: Literal["withdrawn", "closed", "not_scheduled"]
    began: datetime | None  # None for days that an amendment added
    ended: datetime
    first_day: int = 1


@dataclass(frozen=True)
class Participation:
    """All that the statuses of one participant's points follow from."""

    in_force: SettingsInForce
    study_time: datetime
    reports: Mapping[int, ReportFacts]  # by index
    decisions: Mapping[int, DecisionFacts]  # by index
    interruptions: Collection[Interruption] = ()
    losses: Sequence[Loss] = ()

    @property
    def now(self) -> datetime:
        """The study's time, or when it was closed, since no day begins or closes after that."""
        return self.study_closed_at or self.study_time

    @property
    def study_closed_at(self) -> datetime | None:
        """When the study was closed, or None if it is open."""
        study = self.in_force.study
        return study.status_since if study.status == "closed" else None

    @property
    def withdrawn_at(self) -> datetime | None:
        """When the participant withdrew, or None if they are not withdrawn."""
        participant = self.in_force.participant
        return participant.status_since if participant.status == "withdrawn" else None

    @property
    def last_reported(self) -> int:
        """The highest index of a point with a report, or 0 if there is none."""
        return max(self.reports, default=0)

    def had_withdrawn_by(self, day: int) -> bool:
        """Whether the participant withdrew before that day ended."""
        ends = self.in_force.calendar.start_of(day + 1)
        return self.withdrawn_at is not None and self.withdrawn_at < ends

    def reports_after(self, point: Point) -> list[ReportFacts]:
        """Return the reports on the component's later points, which rule out deciding this one."""
        schedule = self.in_force.schedule
        if point.component in schedule.triggered:  # events may arrive in any order
            return []
        return [
            report
            for index, report in self.reports.items()
            if index > point.index and schedule.component_of(index) == point.component
        ]


def listed_points(participation: Participation) -> Iterator[Point]:
    """Yield the points that have a status: those of the days so far, and of days decided ahead."""
    in_force = participation.in_force
    now = participation.now
    schedule = in_force.schedule
    calendar = in_force.calendar
    if in_force.participant.erased:
        return
    # What is recorded or missed stays, also after a move westwards or a shortening of the trial.
    last_reported_day = schedule.day_of(participation.last_reported)
    last_decided_day = schedule.day_of(max(participation.decisions, default=0))
    reached = max(calendar.day_at(now), in_force.last_closed_day(now), last_reported_day)
    last_day = max(min(reached, schedule.days), last_decided_day)
    for point in map(schedule.point, schedule.on_days(1, last_day)):
        is_due = calendar.is_scheduled(point) and point.component not in schedule.triggered
        if is_due or point.index in participation.reports:
            yield point


def point_status(point: Point, participation: Participation) -> PointStatus:
    """Return the first status that applies to a listed point."""
    if not participation.in_force.calendar.is_scheduled(point):
        return "not_scheduled"
    if (decision := participation.decisions.get(point.index)) is not None:
        return _status_of_decided(decision, is_reported=point.index in participation.reports)
    if any(_is_lost(point, participation, loss) for loss in participation.losses):
        return "lost"
    if report := participation.reports.get(point.index):
        return "withdrawn" if _is_late_data(point, participation, report) else "reported"
    return _status_without_records(point, participation)


def _status_of_decided(decision: DecisionFacts, is_reported: bool) -> PointStatus:
    """Return the status of a point that has a decision."""
    if decision.is_lost:
        return "lost"
    if decision.is_cancelled:
        return "cancelled"
    return "unconfirmed" if decision.is_ahead and not is_reported else "decided"


def _is_lost(point: Point, participation: Participation, loss: Loss) -> bool:
    """Whether a phone may have had an answer for the point that the restored backup lacks."""
    closed_at = participation.study_closed_at
    later_reports = participation.reports_after(point)
    return (
        loss.covers(point)
        and participation.in_force.calendar.has_consent(point.day)
        and not participation.had_withdrawn_by(point.day)
        and not (closed_at and closed_at <= loss.since)
        and not any(report.log_position < loss.log_number for report in later_reports)
    )


def _is_late_data(point: Point, participation: Participation, report: ReportFacts) -> bool:
    """Whether the report came after a withdrawal, only to bring the last reward."""
    withdrawn_at = participation.withdrawn_at
    return (
        participation.in_force.participant.accept_late_data
        and participation.had_withdrawn_by(point.day)
        and withdrawn_at is not None
        and withdrawn_at <= report.received_at
    )


def _status_without_records(point: Point, participation: Participation) -> PointStatus:
    """Return the status of a point that has neither a decision nor a report."""
    in_force = participation.in_force
    if not in_force.calendar.has_consent(point.day):
        return "outside_consent"
    if participation.had_withdrawn_by(point.day):
        return "withdrawn"
    if point.day > in_force.schedule.days and point.index > participation.last_reported:
        return "not_scheduled"
    if not (
        in_force.has_closed(point.day, participation.now) or participation.reports_after(point)
    ):
        return "closed" if participation.study_closed_at else "pending"
    day_end = in_force.calendar.start_of(point.day + 1)
    excuses: list[PointStatus] = [
        status
        for status, began, ended, first_day in participation.interruptions
        if point.day >= first_day and (began is None or began < day_end) and day_end <= ended
    ]
    return min(excuses, default="missed")
