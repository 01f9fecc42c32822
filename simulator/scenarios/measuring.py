"""Play one trial of a world, and keep what the report needs of it."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from app.bandit.model import Array
from app.trial.assignment.arms import stage_stratum_values
from app.trial.protocol.protocol import Protocol
from simulator.experiment.outcome import play_on_one_thread
from simulator.in_process import TrialRecord
from simulator.planned_analyses import Mask, arm_p_values, effect_p_value, rewards_of
from simulator.policies import CONSTANT_PROBABILITIES
from simulator.recruitment import draw_trial
from simulator.scenarios.groups import Group, groups_of, pairs_of
from simulator.scenarios.worlds import World
from simulator.trial import Trial
from simulator.worlds.modelled_participant import ModelledParticipant

Rewards = Mapping[str | None, Array]  # by component, and then by participant and step


class Setup(NamedTuple):
    """What all trials of one world share."""

    world: World
    protocol: Protocol
    participants: int


class Run(NamedTuple):
    """What identifies one trial."""

    world: str
    seed: int
    is_compared: bool  # whether it is also played under a coin, and with no messages


class Cell(NamedTuple):
    """One group's measurements in one component. NaN stands for what nobody had."""

    person_weeks: list[int]  # how many had 0 messages, 1 message, and so on
    probabilities: list[float]  # by day: the mean over the available points
    capped: float  # of the points that could have been available, the share that a limit blocked
    outcome: float  # the mean of people's mean rewards
    outcome_sd: float  # between those means
    under_a_coin: float  # the same people's outcome
    with_nothing_sent: float
    p_value: float  # of the test of a message's effect within the group


class Measured(NamedTuple):
    """What is kept of one trial. The lists follow the components, `groups_of` and `pairs_of`."""

    run: Run
    cells: list[list[Cell]]  # by group and component
    person_weeks: list[list[int]]  # by group: as in a cell, for all components together
    effect_p_values: list[float]  # by component, in all arms together
    pair_p_values: list[list[float]]  # by pair of groups, and component


def read_measured(fields: list[Any]) -> Measured:
    """Return the measurements in a line of the journal."""
    run, cells, *others = fields
    return Measured(Run(*run), [[Cell(*cell) for cell in row] for row in cells], *others)


def measure(setup: Setup, run: Run) -> Measured:
    """Play a run's trial by the design and, if it is compared, under a coin and with none sent."""
    protocol = setup.protocol
    components = list(protocol.schedule.components)
    new_trial = partial(draw_trial, setup.world, "minimal", setup.participants, protocol, run.seed)
    trial = new_trial()
    record = play_on_one_thread(trial)
    rewards = _rewards(trial, record)
    alternatives: list[Rewards] = []
    if run.is_compared:
        under_a_coin = new_trial()
        coins = dict.fromkeys(components, CONSTANT_PROBABILITIES["random"])
        play_on_one_thread(under_a_coin, coins)
        alternatives = [_rewards(under_a_coin, record), _with_nothing_sent(new_trial(), record)]
    played = _Played(trial, record, rewards, alternatives)
    groups = groups_of(protocol)
    return Measured(
        run=run,
        cells=[[played.cell(group, name) for name in components] for group in groups],
        person_weeks=[played.person_weeks(group, components) for group in groups],
        effect_p_values=[
            effect_p_value(record.of(name), rewards[name], record.of(name).available)
            for name in components
        ],
        pair_p_values=[
            [played.pair_p_value(pair, name) for name in components] for pair in pairs_of(protocol)
        ],
    )


def _rewards(trial: Trial, record: TrialRecord) -> Rewards:
    """Return what the trial's people earned in each component."""
    return {
        name: rewards_of(trial.participants_in(name), of_component)
        for name, of_component in record.components.items()
    }


def _with_nothing_sent(trial: Trial, record: TrialRecord) -> Rewards:
    """Let new people live through the record's points without any message, and return rewards."""
    for name, of_component in record.components.items():
        step_counts = (of_component.days > 0).sum(axis=1).tolist()
        for person, step_count in zip(trial.participants_in(name), step_counts, strict=True):
            for _ in range(step_count):
                person.respond(0)
    return _rewards(trial, record)


class _Played(NamedTuple):
    """A finished trial, with what the same people earned under a coin and with nothing sent."""

    trial: Trial
    record: TrialRecord
    rewards: Rewards
    alternatives: Sequence[Rewards]  # empty unless the run is compared

    def cell(self, group: Group, component: str | None) -> Cell:
        """Measure one group in one component."""
        record = self.record.of(component)
        points = self._points_of(group, component)
        available = points & record.available
        capped_count = (points & record.capped).sum()
        days = record.days[available]
        day_count = self.trial.protocol.days + 1
        probabilities = _ratio(
            np.bincount(days, record.probabilities[available], day_count),
            np.bincount(days, minlength=day_count),
        )
        means = [
            _without_nan(self._person_means(rewards, group, component))
            for rewards in (self.rewards, *self.alternatives)
        ]
        outcome, *alternatives = (_ratio(values.sum(), len(values)) for values in means)
        under_a_coin, with_nothing_sent = alternatives or (math.nan, math.nan)
        return Cell(
            person_weeks=self.person_weeks(group, [component]),
            probabilities=probabilities[1:].round(4).tolist(),
            capped=float(_ratio(capped_count, capped_count + available.sum())),
            outcome=float(outcome),
            outcome_sd=float(means[0].std(ddof=1)) if len(means[0]) > 1 else math.nan,
            under_a_coin=float(under_a_coin),
            with_nothing_sent=float(with_nothing_sent),
            p_value=effect_p_value(record, self.rewards[component], points),
        )

    def person_weeks(self, group: Group, components: Sequence[str | None]) -> list[int]:
        """Count the group's weeks by their number of messages in these components.

        Only whole weeks count, before any leaving. If not one fits, all the days count as one.
        """
        protocol = self.trial.protocol
        first_day = group.first_day(protocol)
        week_days = group.days_in_a_week(protocol)
        messages = np.zeros((len(self.record.pathways), protocol.days + 1), np.intp)
        for name in components:
            record = self.record.of(name)
            people, steps = np.nonzero(record.actions)
            np.add.at(messages, (people, record.days[people, steps]), 1)
        week_ends = np.arange(first_day + week_days - 1, protocol.days + 1, week_days)
        so_far = messages.cumsum(axis=1)
        by_week = so_far[:, week_ends] - so_far[:, week_ends - week_days]
        last_days = protocol.days * np.array(list(map(_share_of_trial, self.trial.participants)))
        in_group = group.members(self.record.pathways)
        counted = in_group[:, np.newaxis] & (week_ends <= last_days[:, np.newaxis])
        counts: list[int] = np.bincount(by_week[counted]).tolist()
        return counts

    def pair_p_value(self, pair: tuple[Group, Group], component: str | None) -> float:
        """Test the difference between two groups, in one fit of all the arms of their draw."""
        protocol = self.trial.protocol
        stage = pair[0].stage
        means, arms, strata = [], [], []
        for group in (group for group in groups_of(protocol) if group.stage == stage):
            person_means = self._person_means(self.rewards, group, component)
            for number in np.flatnonzero(group.members(self.record.pathways)).tolist():
                first_arm = self.record.pathways[number].arm if stage else None
                attributes = self.trial.participants[number].attributes
                means.append(person_means[number])
                arms.append(group.label)
                strata.append(repr(stage_stratum_values(protocol, first_arm, attributes)))
        p_values = arm_p_values(np.array(means), arms, strata)
        return p_values.get(frozenset(group.label for group in pair), 1.0)

    def _points_of(self, group: Group, component: str | None) -> Mask:
        """Return which of a component's points are the group's."""
        is_late_enough = self.record.of(component).days >= group.first_day(self.trial.protocol)
        return is_late_enough & group.members(self.record.pathways)[:, np.newaxis]

    def _person_means(self, rewards: Rewards, group: Group, component: str | None) -> Array:
        """Return everyone's mean over the group's points that have a reported reward."""
        counted = self._points_of(group, component) & self.record.of(component).rewarded
        return _ratio((rewards[component] * counted).sum(axis=1), counted.sum(axis=1))


def _share_of_trial(person: object) -> float:
    """Return how much of the trial someone stays for. It is above 1 if they never leave."""
    assert isinstance(person, ModelledParticipant), "the scenarios' people are modelled"
    return person.leaving.share_of_trial


def _ratio(total: Any, count: Any) -> Array:
    """Divide, with NaN where the count is 0."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.divide(total, count))


def _without_nan(values: Array) -> Array:
    return values[~np.isnan(values)]
