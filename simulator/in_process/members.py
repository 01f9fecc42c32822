"""What the service would know of each simulated participant."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from app.trial.assignment.draw import draw_for
from app.trial.assignment.rules import Rules
from app.trial.participants.changes import ParticipantSettings, StudySettings
from app.trial.participants.history import History
from app.trial.participants.stops import SettingsInForce
from app.trial.protocol.stages import Pathway
from app.trial.states.design import State
from simulator.in_process.rule_book import RuleBook
from simulator.timetable import notification_times
from simulator.trial import Trial

_PARTICIPANTS_WITH_KEPT_DRAWS = 2_000


class _Draws(dict[int, float]):
    """One participant's uniform draws by index, each made when it is first needed."""

    def __init__(self, study_seed: str, participant_id: str) -> None:
        self._key = study_seed, participant_id

    def __missing__(self, index: int) -> float:
        self[index] = draw_for(*self._key, index).uniform
        return self[index]


# Trials that are compared in pairs have the same seeds, and so the same draws.
_draws_of = lru_cache(_PARTICIPANTS_WITH_KEPT_DRAWS)(_Draws)


class Member:
    """An enrolled participant: their settings, their pathway, and their history."""

    def __init__(self, trial: Trial, number: int, arm: str | None, rule_book: RuleBook) -> None:
        """Enrol the trial's participant at this position, in the arm that was drawn for them."""
        protocol = trial.protocol
        person = trial.participants[number]
        self.number = number
        self.id = person.id
        self.attributes = person.attributes
        self.by_component = trial.participant_by_component(number)
        self.draws = _draws_of(trial.study_seed, person.id)
        self.settings = ParticipantSettings(
            person.start_date, protocol.timezone, notification_times=notification_times(protocol)
        )
        self.calendar = self.settings.calendar(protocol.schedule)
        self.history = History(
            protocol,
            start_date=person.start_date,
            calendar=self.calendar,
            needing_spread=rule_book.with_assumed_cost,
        )
        # Only stages and deciding ahead read these three.
        self.reports: dict[int, Mapping[str, Any]] = {}  # by index
        self.states: dict[int, State] = {}  # of the decisions, by index
        self.last_reported: dict[str | None, int] = {}  # an index, by component
        self.stages: dict[str, str | None] = {}  # None where they did not qualify
        self._rule_book = rule_book
        self._follow(Pathway(arm))

    def settle_stage(self, stage: str, arm: str | None) -> None:
        """Record the arm that they drew in a stage or, with None, that they did not qualify."""
        self.stages[stage] = arm
        self._follow(Pathway.of(self.pathway.arm, self.stages))

    def _follow(self, pathway: Pathway) -> None:
        """Put them on this pathway, under its rules."""
        protocol = self.history.protocol
        self.pathway = pathway
        self.rules: dict[str | None, Rules] = {
            component: self._rule_book.of(pathway, component) for component in self.by_component
        }
        self.in_force = SettingsInForce(
            StudySettings(), self.settings, protocol.schedule, protocol.stages_with_rules(pathway)
        )
