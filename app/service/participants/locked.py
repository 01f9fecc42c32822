"""All that a use case knows of a participant while it holds their lock."""

from collections.abc import Iterator
from datetime import datetime, time
from typing import NamedTuple

from app.service.runtime import Study
from app.store.decisions.participant_lock import LockedParticipantRow, PolicyInForce
from app.store.participants import ParticipantKey
from app.trial.assignment.rules import Rules
from app.trial.participants.changes import ParticipantSettings
from app.trial.participants.history import History
from app.trial.participants.stops import SettingsInForce
from app.trial.protocol.stages import Pathway
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import Point


class LockedParticipant(NamedTuple):
    """A participant whom no other transaction can touch until ours ends."""

    key: ParticipantKey
    study: Study  # under the protocol in force, which cannot change meanwhile either
    row: LockedParticipantRow  # what was read as the lock was taken
    now: datetime  # on the study's clock
    history: History  # as much as is needed at the point that they were locked for
    sequence: Iterator[int]  # yields the numbers of their next records
    policies: dict[str, PolicyInForce]  # those that have been read so far, by `learner`

    @property
    def settings(self) -> ParticipantSettings:
        return self.row.settings

    @property
    def calendar(self) -> Calendar:
        """The participant's calendar, which maps times to their study days."""
        return self.settings.calendar(self.study.rules.schedule)

    @property
    def day_starts_at(self) -> time:
        """The local time at which a study day begins."""
        return self.study.rules.schedule.day_starts_at

    @property
    def in_force(self) -> SettingsInForce:
        """The study's and the participant's present settings, which tell whether a stop holds."""
        return self.study.in_force(self.row.study, self.settings, self.pathway)

    @property
    def pathway(self) -> Pathway:
        """The participant's first arm, and the arms that they have been drawn into since."""
        return Pathway.of(self.row.arm, self.row.stages)

    def rules_at(self, point: Point) -> Rules:
        """Return the rules for the participant's pathway and this point's component."""
        return self.study.rules_of(self.pathway, point.component)

    def check_taking_records(self, is_late: bool = False) -> None:
        """Refuse a new record if the study is closed, or the participant has withdrawn.

        Data that `is_late`, for an earlier point, is still taken if their withdrawal allows it.
        """
        self.row.study.check_open()
        self.settings.check_takes_data(is_late)
