"""Which of a participant's points the service is to decide next, by their stored decisions."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.participants.locked import LockedParticipant
from app.service.participants.past_settings import PastSettings
from app.service.runtime import Runtime
from app.store.dispatch import progress
from app.store.dispatch.wakeups import Wakeup
from app.trial.dispatch.times import moment_of
from app.trial.schedule.points import Point


class TimedPoint(NamedTuple):
    """A point that the service decides, and its moment."""

    point: Point
    moment: datetime  # with the participant's offset


class Agenda:
    """A locked participant's coming points."""

    def __init__(
        self, runtime: Runtime, db: Connection, participant: LockedParticipant, wakeup: Wakeup
    ) -> None:
        self._participant = participant
        self._wakeup = wakeup
        self._past = PastSettings(runtime, db, participant)
        self._first_by_component: dict[str | None, TimedPoint | None] = {}
        is_over = participant.row.study.status == "closed"
        if not (is_over or participant.settings.status == "withdrawn"):
            components = participant.study.protocol.dispatched
            for name, index in progress.last_decided(db, participant.key, components).items():
                self._first_by_component[name] = self._first_after(name, index)

    @property
    def next(self) -> TimedPoint | None:
        """The point that comes first in time, or None if none is left."""
        order_of = self._participant.history.order_of
        coming = filter(None, self._first_by_component.values())
        return min(coming, key=lambda due: order_of(due.point.index, due.moment), default=None)

    def move_past(self, point: Point) -> None:
        """Take a point that has just been decided off the agenda."""
        self._first_by_component[point.component] = self._first_after(point.component, point.index)

    def _first_after(self, component: str | None, index: int) -> TimedPoint | None:
        """Return the component's first point after this index that is to be decided, if any."""
        participant = self._participant
        study = participant.study
        calendar = participant.calendar
        rules = study.rules_of(participant.pathway, component)
        schedule = rules.schedule.only(component)
        days = schedule.on_days(calendar.day_at(self._wakeup.enrolled_at), calendar.last_day)
        indices = range(max(days.start, index + 1), days.stop)
        for point in map(schedule.point, schedule.scheduled(indices, calendar.start_date)):
            if not calendar.has_consent(point.day):
                continue
            moment = moment_of(
                study.seed, participant.key.participant_id, point, calendar, rules.keys
            )
            if self._counts(point, moment):
                return TimedPoint(point, moment)
        return None

    def _counts(self, point: Point, moment: datetime) -> bool:
        """Whether the person was, or will be, in the trial at the point's moment.

        A later reinstatement, reopening or amendment does not bring a past point into it.
        """
        participant = self._participant
        if moment < self._wakeup.enrolled_at:
            return False
        # Each of those changes makes the wakeup forget its point.
        if moment >= participant.now or point.index == self._wakeup.next_index:
            return True
        then = self._past.at(moment)
        return (
            then.study.status != "closed"
            and then.participant.status != "withdrawn"
            and then.participant.start_date == participant.settings.start_date
            and point.day <= then.calendar.last_day
            and then.calendar.has_consent(point.day)
        )
