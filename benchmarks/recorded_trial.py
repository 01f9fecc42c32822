"""Play a trial with one component in memory, and keep it in the form that an evaluation reads."""

from datetime import UTC, datetime

import numpy as np

from app.bandit.model import summarise
from app.service.evaluation.record import Record, RecordedPoint, RecordedReward, RecordedUpdate
from app.trial.assignment.availability import reason_when_asked
from app.trial.assignment.batches import Batch, assign_batch
from app.trial.assignment.rules import rules_for
from app.trial.learning.learner import Learner
from app.trial.participants.history import History
from app.trial.protocol.stages import Pathway

MOMENT = datetime(2027, 1, 4, tzinfo=UTC)  # no cap here goes by the clock


class RecordedTrial:
    """A trial of simulated people, each of whom enters so many days after the first."""

    def __init__(self, protocol, people, entry_days, rng):
        self.protocol = protocol
        self.people = people
        self.entry_days = entry_days
        self.rng = rng
        self.rules = rules_for(protocol)
        self.learner = Learner(self.rules.model)
        self.histories = [History(protocol, start_date=person.start_date) for person in people]
        self.points = [{} for _ in people]  # by person and index, as are the next
        self.features = [{} for _ in people]
        self.updates = {}
        self.rows = np.full(len(people), len(people))  # of each person, in the latest update

    def play(self):
        """Play to the end, with an update each night, and return the record."""
        per_day = len(self.protocol.times_of_day)
        for day in range(max(self.entry_days) + self.protocol.days):
            self.update(refit=day % self.protocol.hyperparameter_every_days == 0)
            for slot in range(1, per_day + 1):
                self.decide(
                    {
                        number: (day - entry) * per_day + slot
                        for number, entry in enumerate(self.entry_days)
                        if 0 <= day - entry < self.protocol.days
                    }
                )
        points = [point for by_index in self.points for point in by_index.values()]
        return Record(None, {1: self.protocol}, points, self.updates)

    def update(self, refit):
        """Learn from every reward so far, and mark the new ones with this version."""
        version = len(self.updates) + 1
        histories = {}
        for number, by_index in enumerate(self.points):
            rewarded = [index for index, point in by_index.items() if point.reward]
            for index in rewarded:
                point = by_index[index]
                if point.reward.first_version is None:
                    reward = point.reward._replace(first_version=version)
                    by_index[index] = point._replace(reward=reward)
            if rewarded:
                histories[number] = (
                    np.array([self.features[number][index] for index in rewarded]),
                    np.array([by_index[index].reward.engineered for index in rewarded]),
                )
        if histories:
            model = self.rules.model
            self.learner.update(model, summarise(histories.values(), model.width), refit)
            self.rows[list(histories)] = range(len(histories))
            self.updates[version] = RecordedUpdate(1, refit, False)

    def decide(self, indices):
        """Decide one point of each of these people, given by their number, and let them respond."""
        if not indices:
            return
        points = list(map(self.protocol.schedule.point, indices.values()))
        situations = []
        available = []
        for number, point in zip(indices, points, strict=True):
            history = self.histories[number]
            turn = self.people[number].turn()
            self.keep(number, history.add_report(point.index, turn.report))
            situations.append(self.rules.situations.at(history, point, turn.report, {}))
            reason = reason_when_asked(self.rules, history, point, MOMENT, turn.available)
            available.append(reason is None)
        uniforms = self.rng.random(len(points))
        days = [point.day for point in points]
        batch = Batch(situations, available, uniforms, days, None, [None] * len(points))
        assigned = assign_batch(self.rules, self.learner.belief(self.rows[list(indices)]), batch)
        features = assigned.features(self.rules)
        for row, (number, point) in enumerate(zip(indices, points, strict=True)):
            history = self.histories[number]
            action = assigned.actions[row]
            history.add_decision(point, MOMENT, action, None)
            if available[row]:
                self.features[number][point.index] = features[row]
                self.points[number][point.index] = RecordedPoint(
                    person=number,
                    step=point.index,
                    day=point.day,
                    protocol_version=1,
                    pathway=Pathway(None),
                    policy_version=len(self.updates),
                    situation=situations[row],
                    pacing=None,
                    fallback=False,
                    probability=assigned.probabilities[row],
                    action=action,
                    levels={},
                    reward=None,
                )
            if (value := self.people[number].respond(action)) is not None:
                self.keep(number, history.add_reward(point.index, value))

    def keep(self, number, reward):
        """Put a person's reward beside its point, if that was available."""
        by_index = self.points[number]
        if reward and reward.decision_index in by_index:
            kept = RecordedReward(reward.reward, reward.engineered_reward, reward.reward_sd, None)
            by_index[reward.decision_index] = by_index[reward.decision_index]._replace(reward=kept)
