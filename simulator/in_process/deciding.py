"""Make the decisions of one moment in memory, in a batch for each set of rules."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from app.trial.assignment.batches import Assignments, Batch, assign_batch
from app.trial.assignment.draw import uniform_for
from app.trial.assignment.rules import Rules
from app.trial.learning.beliefs import Belief
from app.trial.participants.history import History
from app.trial.participants.pacing import Pacing
from app.trial.schedule.points import Point
from app.trial.states.design import Report
from simulator.in_process.learning import RecordLearner
from simulator.in_process.members import Member
from simulator.in_process.record import ComponentRecord
from simulator.trial import Trial

# A point to decide: whose it is, the point, its step, the history that bears on it, its report,
# whether it is available, and its moment. It is a plain tuple, since there are millions.
ToDecide = tuple[Member, Point, int, History, Report, bool, datetime]
Decided = tuple[int, float | None]  # the action, and the probability if the point was available


class Decider:
    """Decides points by their members' rules and their learners' beliefs, and records them."""

    def __init__(
        self,
        trial: Trial,
        records: Mapping[str | None, ComponentRecord],
        learners: Mapping[str | None, RecordLearner],
    ) -> None:
        self._seed = trial.study_seed
        self._keeps_states = bool(trial.protocol.stages)
        self._records = records
        self._learners = learners

    def decide(self, points: Sequence[ToDecide]) -> list[Decided]:
        """Decide these points, of which no member has two, and return the results in order."""
        rules_ids = [id(member.rules[point.component]) for member, point, _, _, _, _, _ in points]
        if len(set(rules_ids)) == 1:
            return self._decide_batch(points)
        positions_by_rules = defaultdict(list)
        for position, rules_id in enumerate(rules_ids):
            positions_by_rules[rules_id].append(position)
        results: dict[int, Decided] = {}
        for positions in positions_by_rules.values():
            batch = [points[position] for position in positions]
            results.update(zip(positions, self._decide_batch(batch), strict=True))
        return [results[position] for position in range(len(points))]

    def _decide_batch(self, to_decide: Sequence[ToDecide]) -> list[Decided]:
        """Decide points that have the same rules."""
        members, points, steps, histories, reports, available, _ = zip(*to_decide, strict=True)
        component = points[0].component
        rules = members[0].rules[component]
        situations = []
        if rules.reads_situations or self._keeps_states:
            attributes = [member.attributes for member in members]
            situations = list(map(rules.situations.at, histories, points, reports, attributes))
        batch = Batch(
            situations=situations,
            available=available,
            uniforms=[
                member.draws[point.index] for member, point in zip(members, points, strict=True)
            ],
            days=[point.day for point in points],
            further_draw=lambda row, label: uniform_for(
                self._seed, members[row].id, points[row].index, label
            ),
            pacings=_pacings(rules, to_decide),
        )
        if self._keeps_states:
            for member, point, situation in zip(members, points, batch.situations, strict=True):
                member.states[point.index] = situation.state
        people = np.array([member.number for member in members])
        belief = self._learners[component].belief(people) if rules.keys.learns else Belief()
        assigned = assign_batch(rules, belief, batch)
        record = self._records[component]
        places = people, np.array(steps)
        record.indices[places] = [point.index for point in points]
        record.available[places] = available
        _record_assignments(record, places, rules, assigned)
        return [
            (action, probability if is_available else None)
            for action, probability, is_available in zip(
                assigned.actions, assigned.probabilities, available, strict=True
            )
        ]


def _pacings(rules: Rules, to_decide: Sequence[ToDecide]) -> list[Pacing | None]:
    """Return how far each available point's day has got, if a budget gives the probability."""
    budget = rules.budget
    if not budget:
        return [None] * len(to_decide)
    return [
        history.pacing(point, moment, budget, None) if is_available else None
        for _, point, _, history, _, is_available, moment in to_decide
    ]


def _record_assignments(
    record: ComponentRecord,
    places: tuple[np.ndarray, np.ndarray],
    rules: Rules,
    assigned: Assignments,
) -> None:
    """Write a batch's results into the record, at these participants and steps."""
    record.probabilities[places] = assigned.probabilities
    record.actions[places] = assigned.actions
    if rules.teaches:
        record.teaches[places] = record.available[places]
        record.features[places] = assigned.features(rules)
    people, steps = places
    for row, by_factor in assigned.drawn.items():
        record.factors[int(people[row]), int(steps[row])] = by_factor
