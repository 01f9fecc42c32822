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
    """All of a study that changes can set. The defaults are how each study begins."""

    status: StudyStatus = "active"
    status_since: datetime | None = None
    protocol_version: int = 1
    # After a loss of the database: from its backup until the restore, and `ahead_days` more.
    lost_from: datetime | None = None
    lost_until: datetime | None = None
    # Days that ended by then stay closed, though an amendment has moved their closing time.
    closed_before: datetime | None = None

    def as_of(self, now: datetime, day_starts_at: time) -> Self:
        return self

    def check_open(self) -> None:
        if self.status == "closed":
            raise Conflict("study_closed", "the study is closed; an admin can reopen it")


@dataclass(frozen=True)
class ParticipantSettings:
    """All of a participant that changes can set."""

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
    accept_late_data: bool = False  # though they have withdrawn
    closed_through: date | None = None  # days up to it stay closed, though they moved westwards

    def as_of(self, now: datetime, day_starts_at: time) -> Self:
        """A pause ends by itself as the day of its `until` begins, with no record of its own."""
        if self.status != "paused" or self.paused_until is None:
            return self
        ends = local_instant(self.paused_until, day_starts_at, self.timezone)
        if now < ends:
            return self
        return replace(self, status="active", status_since=ends, paused_until=None)

    def calendar(self, schedule: Schedule, at: datetime | None = None) -> Calendar:
        """With a phone's time, its offset counts and not the time zone on record."""
        consent = self.consent_start_date, self.consent_end_date
        phone_zone = at.tzinfo if at else None
        return Calendar(
            schedule, self.start_date, self.timezone, *consent, phone_zone, self.notification_times
        )

    def check_not_withdrawn(self) -> None:
        if self.status == "withdrawn":
            late = "; only the data of earlier points is still taken" * self.accept_late_data
            raise Conflict("withdrawn", f"the participant has withdrawn{late}")

    def check_takes_data(self, is_late: bool) -> None:
        """Late data belongs to a point that is already decided or past."""
        if not (is_late and self.accept_late_data):
            self.check_not_withdrawn()

    def check_not_erased(self) -> None:
        if self.erased:
            raise Conflict("erased", "the participant's data is erased, which cannot be undone")


Settings = TypeVar("Settings", StudySettings, ParticipantSettings)


class Change(NamedTuple):
    """The settings that differ, as JSON."""

    before: dict[str, Any]
    after: dict[str, Any]
    changed_at: datetime  # on the study's clock


def change_to(
    settings: Settings, wanted: Mapping[str, Any], now: datetime, day_starts_at: time = time()
) -> Change | None:
    """None if things already are as wanted, as they are when a request is repeated."""
    stored, in_force = vars(settings), vars(settings.as_of(now, day_starts_at))
    if wanted.items() <= stored.items() or wanted.items() <= in_force.items():
        return None
    after = {name: value for name, value in wanted.items() if value != stored[name]}
    if wanted.get("status", in_force["status"]) != in_force["status"]:
        after["status_since"] = now
    before = {name: stored[name] for name in after}
    return Change(to_jsonable_python(before), to_jsonable_python(after), now)


def with_values(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """`values` is one side of a change. ValueError if it is malformed."""
    kind: type = type(settings)
    changed: Settings = _adapter(kind).validate_python({**vars(settings), **values})
    return changed


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
