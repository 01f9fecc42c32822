"""Which nightly update is due. A night is named by its local date, so each exists once."""

from datetime import date, datetime, time, timedelta
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from app.trial.schedule.calendar import local_instant

UpdateKind = Literal["posterior", "hyperparameters"]


class DueUpdate(NamedTuple):
    night: date
    kind: UpdateKind


class Nights(NamedTuple):
    """When a study's updates are. They are counted from its start."""

    timezone: str
    update_time: str
    every_days: int
    fit_every_days: int

    def due(self, starts_at: datetime, last_done: date | None, now: datetime) -> DueUpdate | None:
        """The one run that covers every night after `last_done`, if there is such a night."""
        done, first = last_done or self._latest(starts_at), self._date_of(starts_at)
        night = self._scheduled_by(first, self._latest(now))
        if night <= done:
            return None
        fits = [max((day - first).days, 0) // self.fit_every_days for day in (done, night)]
        return DueUpdate(night, "hyperparameters" if fits[1] > fits[0] else "posterior")

    def next(self, starts_at: datetime, last_done: date | None) -> datetime:
        done = self._scheduled_by(self._date_of(starts_at), last_done or self._latest(starts_at))
        return self._moment_of(done + timedelta(days=self.every_days))

    def _scheduled_by(self, first: date, night: date) -> date:
        """The last night with an update, up to this one."""
        return night - timedelta(days=(night - first).days % self.every_days)

    def _latest(self, moment: datetime) -> date:
        # Begin with tomorrow: where clocks go back across midnight, the local date steps back too.
        night = self._date_of(moment) + timedelta(days=1)
        while self._moment_of(night) > moment:
            night -= timedelta(days=1)
        return night

    def _moment_of(self, night: date) -> datetime:
        return local_instant(night, time.fromisoformat(self.update_time), self.timezone)

    def _date_of(self, moment: datetime) -> date:
        return moment.astimezone(ZoneInfo(self.timezone)).date()
