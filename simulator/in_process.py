"""Play one trial in memory, by the very rules that the service applies.

Time passes in slots: one for each time of day, from the study's first day on. A participant's step
counts their own points from 0, so a late starter's steps lag behind the slots.
"""

from datetime import datetime
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array, Statistics, summarise, summarise_stack
from app.trial.assignment.assigning import DecisionInputs, assign_all
from app.trial.assignment.availability import DecisionRequest
from app.trial.assignment.levels import Drawn
from app.trial.assignment.rules import rules_for
from app.trial.learning.learner import Learner
from app.trial.participants.history import History
from simulator.single_component import is_single_component
from simulator.trial import FIRST_DAY, Trial, moment_of
from simulator.worlds.interface import Levels, Turn

# A participant's number, their step, and their turn. It is a plain tuple for speed.
_DuePoint = tuple[int, int, Turn]


class TrialRecord(NamedTuple):
    """What was recorded of a trial in memory. Actions and rewards stay with its participants."""

    probabilities: Array  # by participant and point
    features: Array  # by participant, point and weight; 0 at an unavailable point
    action_intercept: Array  # by slot: the population's posterior mean and variance
    available: NDArray[np.bool_]  # by participant and point
    rewarded: NDArray[np.bool_]  # by participant and point: whether the reward was reported
    factors: list[list[dict[str, Drawn]]]  # by participant and message: the levels that were drawn


def play_in_process(trial: Trial) -> TrialRecord:
    """Play a single-component trial from start to end, with no service and no database."""
    if not is_single_component(trial.protocol):
        raise ValueError("in memory, a design is played as a `single_component_protocol`")
    player = _Player(trial)
    for slot in range(player.slot_count):
        player.play_slot(slot)
    player.collect_reports(player.slot_count)  # the closing reports bring the last rewards
    return player.record


class _Player:
    """A trial in progress in memory: its learner, its participants' histories, and its record."""

    def __init__(self, trial: Trial) -> None:
        """Set up a learner at its prior, empty histories and an empty record."""
        rules = rules_for(trial.protocol)
        participants = trial.participants
        point_count = rules.schedule.last_index
        shape = (len(participants), point_count)
        days_late = np.array([(person.start_date - FIRST_DAY).days for person in participants])
        self._trial = trial
        self._rules = rules
        self._learner = Learner(rules.model, trial.starts_at)
        self._histories = [
            History(trial.protocol, start_date=person.start_date) for person in participants
        ]
        self._first_slots = days_late * len(rules.schedule.times_of_day)
        self._points = [rules.schedule.point(step + 1) for step in range(point_count)]
        self.slot_count = int(self._first_slots.max()) + point_count
        self._rewards = np.zeros(shape)
        self._points_ahead = trial.protocol.ahead_days * rules.schedule.slots_per_day
        # By participant and step, the levels of messages that are decided but not yet shown.
        self._levels: dict[tuple[int, int], Levels] = {}
        self.record = TrialRecord(
            probabilities=np.zeros(shape),
            features=np.zeros((*shape, rules.model.width)),
            action_intercept=np.zeros((self.slot_count, 2)),
            available=np.zeros(shape, np.bool_),
            rewarded=np.zeros(shape, np.bool_),
            factors=[[] for _ in participants],
        )

    def play_slot(self, slot: int) -> None:
        """Run any update that is due, decide the slot's points, and let participants respond."""
        protocol = self._trial.protocol
        point = self._rules.schedule.point(slot + 1)
        now = moment_of(protocol, point, FIRST_DAY, protocol.timezone)
        self._learner.run_due_update(now, self._sufficient_statistics)
        mean, covariance = self._learner.population
        intercept = self._rules.model.advantage_weights[0]
        self.record.action_intercept[slot] = mean[intercept], covariance[intercept, intercept]
        due = self.collect_reports(slot)
        if not due:
            return
        # With `ahead_days`, the phone asks for its point, and then fills its store of decisions.
        for ahead in range(1 + self._points_ahead):
            undecided = [
                (person, step + ahead, turn)
                for person, step, turn in due
                if step + ahead < len(self._points)
                and step + ahead + 1 not in self._histories[person].actions
            ]
            if undecided:
                self._decide(undecided, now, is_ahead=ahead > 0)
        for person, step, turn in due:
            action = self._histories[person].actions[step + 1]
            levels = self._levels.pop((person, step), None)
            shown = action if turn.available else 0
            reward = self._trial.participants[person].respond(shown, levels)
            if reward is not None:
                self._record_reward(person, step, reward)

    def _decide(self, due: list[_DuePoint], now: datetime, is_ahead: bool) -> None:
        """Decide these points in one batch, and add them to the histories and the record."""
        protocol = self._trial.protocol
        seed = self._trial.study_seed
        rules = self._rules
        record = self.record
        requests = []
        occasions = []
        for person, step, turn in due:
            participant = self._trial.participants[person]
            history = self._histories[person]
            point = self._points[step]
            shown_at = None
            if is_ahead:
                shown_at = moment_of(protocol, point, participant.start_date, protocol.timezone)
            request = DecisionRequest(point, now, at=shown_at)
            situation = history.situation(point, turn.report, participant.attributes)
            willing = turn.available or is_ahead
            available = willing and not rules.cap_reached(history, point, request.moment)
            requests.append(request)
            occasions.append(
                DecisionInputs.of(
                    seed, participant.id, rules, history, request, situation, available
                )
            )

        people, steps = np.array([(person, step) for person, step, _ in due]).T
        assignments = assign_all(rules, self._learner.belief(people), occasions)
        for (person, step, _), request, assignment in zip(due, requests, assignments, strict=True):
            # Only a budget reads earlier probabilities from the history.
            probability = (
                assignment.probability if assignment.budget or assignment.warm_up else None
            )
            history = self._histories[person]
            history.add_decision(request.point, request.moment, assignment.action, probability)
            if assignment.factors:
                record.factors[person].append(assignment.factors)
                self._levels[person, step] = {
                    factor: drawn["level"] for factor, drawn in assignment.factors.items()
                }

        is_available = np.array([occasion.available for occasion in occasions])
        rows = (
            assignment.features + (assignment.carryover_features or [])
            for assignment in assignments
        )
        features = np.fromiter(chain.from_iterable(compress(rows, is_available)), np.float64)
        available_points = people[is_available], steps[is_available]
        record.features[available_points] = features.reshape(-1, rules.model.width)
        record.probabilities[people, steps] = [assignment.probability for assignment in assignments]
        record.available[people, steps] = is_available

    def collect_reports(self, slot: int) -> list[_DuePoint]:
        """Take each active participant's report, with any reward. Return the points to decide."""
        due = []
        for person, step in enumerate((slot - self._first_slots).tolist()):
            if 0 <= step <= len(self._points):  # the step after the last is the closing report
                turn = self._trial.participants[person].turn()
                if step and turn.reward is not None:
                    self._record_reward(person, step - 1, turn.reward)
                if step < len(self._points):
                    due.append((person, step, turn))
        return due

    def _record_reward(self, person: int, step: int, reward: float) -> None:
        """Add a reward to the participant's history, and keep the value that updates learn from."""
        history = self._histories[person]
        if history.protocol.delayed_cost == "learned":
            # No cost is taken off, so the history need not track the rewards' spread.
            history.rewards[step + 1] = reward
            self._rewards[person, step] = reward
        else:
            self._rewards[person, step] = history.add_reward(step + 1, reward).engineered_reward
        self.record.rewarded[person, step] = True

    def _sufficient_statistics(self) -> Statistics | None:
        """Return an update's data, for everyone up to the last with a reward; None without any."""
        usable = self.record.available & self.record.rewarded
        if not usable.any():
            return None
        people = np.flatnonzero(usable.any(axis=1))[-1] + 1
        steps = np.flatnonzero(usable.any(axis=0))[-1] + 1
        features = self.record.features[:people, :steps]
        rewards = self._rewards[:people, :steps]
        usable = usable[:people, :steps]
        if usable.all():
            return summarise_stack(features, rewards)
        by_person = (
            (features[person][rows], rewards[person][rows]) for person, rows in enumerate(usable)
        )
        return summarise(by_person, features.shape[-1])
