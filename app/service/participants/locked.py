"""A participant while they are locked."""

from collections.abc import Iterator
from datetime import datetime, time
from typing import NamedTuple

from app.service.runtime import Study
from app.store.decisions.standings import Standing
from app.store.participants import ParticipantKey
from app.trial.assignment.rules import Rules
from app.trial.participants.changes import ParticipantSettings
from app.trial.participants.history import History
from app.trial.participants.stops import InForce
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import Point


class Locked(NamedTuple):
    """A participant whom no other transaction can touch until ours ends."""

    key: ParticipantKey
    study: Study  # under the protocol in force, which cannot change meanwhile either
    standing: Standing
    now: datetime  # on the study's clock
    history: History  # as much of it as the point that was named needs
    sequence: Iterator[int]  # numbers their next records

    @property
    def settings(self) -> ParticipantSettings:
        return self.standing.settings

    @property
    def calendar(self) -> Calendar:
        return self.settings.calendar(self.study.rules.schedule)

    @property
    def day_starts_at(self) -> time:
        return self.study.rules.schedule.day_starts_at

    @property
    def in_force(self) -> InForce:
        return InForce(self.standing.study, self.settings, self.study.rules.schedule)

    def rules_at(self, point: Point) -> Rules:
        return self.study.parts[self.standing.arm, point.component]

    def check_taking_records(self, is_late: bool = False) -> None:
        self.standing.study.check_open()
        self.settings.check_takes_data(is_late)
