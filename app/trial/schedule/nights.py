"""Which nightly update is due. A night is named by its local date, so each exists once."""

from datetime import date, datetime, time, timedelta
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from app.trial.schedule.calendar import local_instant

UpdateKind = Literal["posterior", "hyperparameters"]


class DueUpdate(NamedTuple):
    """An update that should run now: the latest night that it covers, and what it fits."""

    night: date
    kind: UpdateKind


class Nights(NamedTuple):
    """When a study's updates are. They are counted from its start."""

    timezone: str
    update_time: str
    every_days: int  # between updates of the posterior
    fit_every_days: int  # between fits of the hyperparameters

    def due(self, starts_at: datetime, last_done: date | None, now: datetime) -> DueUpdate | None:
        """Return the one update that covers every night after `last_done`, if any night is due."""
        done = last_done or self._latest_night(starts_at)
        first = self._date_of(starts_at)
        night = self._scheduled_by(first, self._latest_night(now))
        if night <= done:
            return None

        def fit_count_by(day: date) -> int:
            return max((day - first).days, 0) // self.fit_every_days

        return DueUpdate(
            night, "hyperparameters" if fit_count_by(night) > fit_count_by(done) else "posterior"
        )

    def next(self, starts_at: datetime, last_done: date | None) -> datetime:
        """Return when the first update after the night `last_done` is due."""
        done = self._scheduled_by(
            self._date_of(starts_at), last_done or self._latest_night(starts_at)
        )
        return self._moment_of(done + timedelta(days=self.every_days))

    def _scheduled_by(self, first: date, night: date) -> date:
        """Return the last night with an update up to `night`, counting from the date `first`."""
        return night - timedelta(days=(night - first).days % self.every_days)

    def _latest_night(self, moment: datetime) -> date:
        """Return the last night whose update time has come by this moment."""
        # Begin with tomorrow: where clocks go back across midnight, the local date steps back too.
        night = self._date_of(moment) + timedelta(days=1)
        while self._moment_of(night) > moment:
            night -= timedelta(days=1)
        return night

    def _moment_of(self, night: date) -> datetime:
        """Return the instant of a night's update time."""
        return local_instant(night, time.fromisoformat(self.update_time), self.timezone)

    def _date_of(self, moment: datetime) -> date:
        """Return a moment's date in the study's time zone."""
        return moment.astimezone(ZoneInfo(self.timezone)).date()
