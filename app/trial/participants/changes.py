"""What can change in a live trial, and how a change is written down."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from functools import cache
from typing import Any, Literal, NamedTuple, Self, TypeVar

from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python

from app.trial.errors import Conflict
from app.trial.schedule.calendar import Calendar, local_instant
from app.trial.schedule.points import Schedule

Status = Literal["active", "paused", "withdrawn"]
StudyStatus = Literal["active", "paused", "closed"]


@dataclass(frozen=True)
class StudySettings:
    """A study's settings that staff can change. The defaults are how each study begins."""

    status: StudyStatus = "active"
    status_since: datetime | None = None
    protocol_version: int = 1
    # The time lost with the database: from its backup until the restore, and `ahead_days` more.
    lost_from: datetime | None = None
    lost_until: datetime | None = None
    # Days that ended by then stay closed, though an amendment has moved their closing time.
    closed_before: datetime | None = None

    def as_of(self, now: datetime, day_starts_at: time) -> Self:
        """Return the settings as they are, since none of a study's ends by itself."""
        return self

    def check_open(self) -> None:
        """Refuse the request if the study is closed."""
        if self.status == "closed":
            raise Conflict("study_closed", "the study is closed; an admin can reopen it")


@dataclass(frozen=True)
class ParticipantSettings:
    """A participant's settings that staff can change."""

    start_date: date
    timezone: str
    consent_start_date: date | None = None
    consent_end_date: date | None = None
    notification_times: dict[str, str] | None = None
    status: Status = "active"
    status_since: datetime | None = None
    paused_until: date | None = None
    excluded: bool = False
    erased: bool = False
    attributes_version: int = 0  # the values are kept apart, so that an erasure can delete them
    accept_late_data: bool = False  # earlier points' data is taken after a withdrawal
    # Days up to this date stay closed, though the participant has moved westwards.
    closed_through: date | None = None
    opted_out: bool = False  # their own wish, which no resumption or reinstatement ends

    def as_of(self, now: datetime, day_starts_at: time) -> Self:
        """Return the settings in force at `now`, when a pause may have run out.

        A pause ends by itself as the day of its `until` begins, with no record of its own.
        """
        if self.status != "paused" or self.paused_until is None:
            return self
        ends = local_instant(self.paused_until, day_starts_at, self.timezone)
        if now < ends:
            return self
        return replace(self, status="active", status_since=ends, paused_until=None)

    def calendar(self, schedule: Schedule, at: datetime | None = None) -> Calendar:
        """Return the participant's calendar. A phone's time `at` overrides the zone on record."""
        return Calendar(
            schedule=schedule,
            start_date=self.start_date,
            timezone=self.timezone,
            consent_start_date=self.consent_start_date,
            consent_end_date=self.consent_end_date,
            phone_zone=at.tzinfo if at else None,
            notification_times=self.notification_times,
        )

    def check_not_withdrawn(self) -> None:
        """Refuse the request if the participant has withdrawn."""
        if self.status == "withdrawn":
            detail = "the participant has withdrawn"
            if self.accept_late_data:
                detail += "; only the data of earlier points is still taken"
            raise Conflict("withdrawn", detail)

    def check_takes_data(self, is_late: bool) -> None:
        """Refuse a withdrawn participant's data, unless it is late data that they agreed to.

        Late data belongs to a point that is already decided or past.
        """
        if not (is_late and self.accept_late_data):
            self.check_not_withdrawn()

    def check_not_erased(self) -> None:
        """Refuse the request if the participant's data is erased."""
        if self.erased:
            raise Conflict("erased", "the participant's data is erased, which cannot be undone")


Settings = TypeVar("Settings", StudySettings, ParticipantSettings)


class Change(NamedTuple):
    """One change to some settings: their old and their new values, as JSON."""

    before: dict[str, Any]
    after: dict[str, Any]
    changed_at: datetime  # on the study's clock


def change_to(
    settings: Settings, new_values: Mapping[str, Any], now: datetime, day_starts_at: time = time()
) -> Change | None:
    """Return the change that gives the settings these values.

    It is None if they already have them, as they do when a request is repeated.
    """
    stored = vars(settings)
    in_force = vars(settings.as_of(now, day_starts_at))
    if new_values.items() <= stored.items() or new_values.items() <= in_force.items():
        return None
    after = {name: value for name, value in new_values.items() if value != stored[name]}
    if new_values.get("status", in_force["status"]) != in_force["status"]:
        after["status_since"] = now
    before = {name: stored[name] for name in after}
    return Change(to_jsonable_python(before), to_jsonable_python(after), now)


def with_values(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """Return the settings with a change's `before` or `after` applied. ValueError if malformed."""
    kind: type = type(settings)
    changed: Settings = _adapter(kind).validate_python({**vars(settings), **values})
    return changed


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    """Return the validator of a class of settings, which is slow to build and so is cached."""
    return TypeAdapter(kind)
