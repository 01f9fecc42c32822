"""Find which point a request is for: by its day and time of day, or by the phone's clock."""

from datetime import datetime
from typing import Self

from pydantic import Field, model_validator
from sqlalchemy import Connection

from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.runtime import Runtime
from app.store.decisions import further_history
from app.store.participants import ParticipantKey
from app.trial.errors import Conflict, Invalid
from app.trial.fields import Input, Instant, LocalInstant, Whole
from app.trial.schedule.clocks import check_clock
from app.trial.schedule.points import EVENT, Point, Schedule


class NamedPoint(Input):
    """The fields by which a request names its decision point."""

    day: Whole | None = Field(
        default=None, ge=1, description="1 on the participant's start date. `at` can replace it."
    )
    time_of_day: str | None = Field(
        default=None, description="`morning` or `evening`, or a design's own. An event has none."
    )
    component: str | None = Field(default=None, description="Where more than one could be meant.")
    at: LocalInstant | None = Field(
        default=None, description="When the phone made the request, with its offset."
    )
    sent_at: Instant | None = Field(
        default=None, description="The phone's clock as it sends this, which shows a slow clock."
    )

    @model_validator(mode="after")
    def _names_a_point(self) -> Self:
        """Refuse a request that has neither `at`, nor both a day and a time of day."""
        if self.at is None:
            missing = [name for name in ("day", "time_of_day") if getattr(self, name) is None]
            if missing:
                raise ValueError(
                    "; ".join(f"{name}: required, unless `at` tells it" for name in missing)
                )
        return self


def locate(
    runtime: Runtime, db: Connection, key: ParticipantKey, schedule: Schedule, named: NamedPoint
) -> Point:
    """Return the point that the request names. A new event gets its day's next free slot.

    `schedule` may be any protocol version's: they all number the points alike. If the point depends
    on `at`, the participant is locked.
    """
    if named.time_of_day is None:
        component = schedule.triggered_component(named.component)
        time_of_day = EVENT
    else:
        point = schedule.point_at(named.day or 1, named.time_of_day, named.component)
        if named.day:
            return point
        component = point.component
        time_of_day = point.time_of_day
    assert named.at, "without it, the request has a day and a time of day"
    participant = lock(runtime, db, key)  # first, or two events could take one slot
    # A repeat is its first request's point, even if the time zone has changed since.
    if index := further_history.point_asked_at(db, key, component, time_of_day, named.at):
        return schedule.point(index)
    day = _day_of(participant, named.at)
    if named.time_of_day:
        return schedule.point_at(day, time_of_day, component)
    if named.day not in (None, day):
        raise Invalid(
            "invalid_input", f"day: by its `at`, this event is on day {day}; leave it out"
        )
    last_day = participant.study.protocol.days
    slots = schedule.event_slots(min(day, last_day + 1), component)
    index = further_history.first_free_slot(db, key, slots)
    if index is None and day > last_day:  # the trial was shortened after those slots were taken
        raise Conflict("past_last_day", f"day {day} is past the last day, {last_day}")
    if index is None:
        detail = f"day {day} already has its {len(slots)} events, which is `max_points_per_day`"
        raise Conflict("too_many_points", detail)
    return schedule.point(index)


def _day_of(participant: LockedParticipant, phone_time: datetime) -> int:
    """Return the study day of a phone's time. Refuse a wrong clock, or a time before day 1."""
    at = participant.calendar.on_the_phone(phone_time)
    schedule = participant.study.rules.schedule
    calendar = participant.settings.calendar(schedule, at)
    day = calendar.day_at(at)
    check_clock(at, participant.now, may_be_late=day >= 1)
    if day < 1:
        raise Conflict("too_early", f"`at` lies before day 1, which is {calendar.start_date}")
    return day
