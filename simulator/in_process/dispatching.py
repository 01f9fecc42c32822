"""The service's own clock in memory, and the people who read its texts and answer them."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from app.trial.assignment.availability import reason_when_asked
from app.trial.dispatch import questions
from app.trial.dispatch.times import moment_of
from app.trial.protocol.dispatch_tables import Question
from app.trial.schedule.points import Point
from app.trial.states import custom
from app.trial.states.design import State
from simulator.in_process.cohorts import Due
from simulator.in_process.deciding import Decider, ToDecide
from simulator.in_process.members import Member
from simulator.in_process.record import ComponentRecord
from simulator.timetable import looks_at
from simulator.trial import Trial


@dataclass(slots=True)
class _DispatchedPoint:
    """One member's point that the service makes, and what has become of it."""

    member: Member
    point: Point
    step: int
    moment: datetime
    question: Question | None
    action: int | None = None  # None until it is decided, and for ever in an arm that lacks it
    has_responded: bool = False
    reward: float | None = None  # the one that the member will give
    is_open: bool = False  # whether its question is asked, or will be, and has no answer yet


class _Task(NamedTuple):
    """Something that the service does by itself. The first three fields give its turn."""

    moment: datetime
    is_decision: bool  # or else it closes the question, which at one moment comes first
    order: tuple[object, ...]
    dispatched: _DispatchedPoint


class Dispatcher:
    """Decides the dispatched points at their moments, and closes their questions."""

    def __init__(
        self,
        trial: Trial,
        timetable: Mapping[datetime, Sequence[Due]],
        records: Mapping[str | None, ComponentRecord],
        decider: Decider,
    ) -> None:
        """Work out when the service, and each member, will come to each dispatched point."""
        self._protocol = trial.protocol
        self._seed = trial.study_seed
        self._records = records
        self._decider = decider
        self._latest: dict[Member, tuple[State, bool]] = {}  # their state, and availability
        # By moment, the points that people then look at, and whether they can answer then.
        self.looks: dict[datetime, list[tuple[_DispatchedPoint, bool]]] = defaultdict(list)
        tasks: list[_Task] = []
        for now, at_once in timetable.items():
            for due in at_once:
                if due.point.component in self._protocol.dispatched:
                    tasks += self._plan(due, now)
        self._tasks = deque(sorted(tasks, key=lambda task: task[:3]))

    def _plan(self, due: Due, prepared_at: datetime) -> list[_Task]:
        """Note a cohort's looks at a point that matter, and return the service's tasks for it."""
        point, step, members = due
        keys = self._protocol.keys_for(None, point.component)
        looks = looks_at(self._protocol, point, members[0].calendar, prepared_at)
        tasks = []
        for member in members:
            moment = moment_of(self._seed, member.id, point, member.calendar, keys)
            dispatched = _DispatchedPoint(member, point, step, moment, keys.question)
            if not self._protocol.exists_in(member.pathway.arm, point.component):
                self.looks[looks.certain].append((dispatched, False))
                continue
            order = member.history.order_of(point.index, moment)
            tasks.append(_Task(moment, True, order, dispatched))
            self.looks[looks.first_from(moment) or looks.certain].append((dispatched, False))
            if keys.question:
                asked_at, closes_at = questions.window(keys.question, moment)
                if look := looks.first_from(asked_at):
                    self.looks[look].append((dispatched, look < closes_at))
                tasks.append(_Task(closes_at, False, (), dispatched))
        return tasks

    def run_before(self, now: datetime) -> None:
        """Do all that is due before this moment."""
        self.run_through(now - timedelta.resolution)

    def run_through(self, now: datetime) -> None:
        """Do all that is due by this moment, in order. No update may lie in between.

        People do not affect each other between updates, so their points are decided in batches.
        """
        batch: dict[Member, _DispatchedPoint] = {}
        while self._tasks and self._tasks[0].moment <= now:
            _, is_decision, _, dispatched = self._tasks.popleft()
            if dispatched.member in batch:
                self._decide(list(batch.values()))
                batch.clear()
            if is_decision:
                batch[dispatched.member] = dispatched
            else:
                self._close(dispatched)
        self._decide(list(batch.values()))

    def finish(self) -> None:
        """Close the questions that are still open."""
        self.run_through(datetime.max.replace(tzinfo=UTC))

    def _decide(self, batch: Sequence[_DispatchedPoint]) -> None:
        """Decide these points, of which no member has two, by their members' latest values."""
        results = self._decider.decide(list(map(self._to_decide, batch)))
        for dispatched, (action, probability) in zip(batch, results, strict=True):
            member = dispatched.member
            member.history.add_decision(dispatched.point, dispatched.moment, action, probability)
            dispatched.action = action
            if dispatched.question:
                asked_at, _ = questions.window(dispatched.question, dispatched.moment)
                dispatched.is_open = not member.in_force.stop_at(asked_at)

    def _to_decide(self, dispatched: _DispatchedPoint) -> ToDecide:
        """Make a point's report, and find out whether it is available."""
        member, point, moment = dispatched.member, dispatched.point, dispatched.moment
        rules = member.rules[point.component]
        state, is_willing = self._latest.get(member, ({}, True))
        if self._protocol.stages:
            member.reports[point.index] = {"state": state}
        is_known = all(
            name in state or rule.default is not None or name not in rules.needed_states
            for name, rule in self._protocol.reported_states.items()
        )
        reason = reason_when_asked(rules, member.history, point, moment, is_willing)
        report = custom.Report(state, None)
        is_available = is_known and reason is None
        return member, point, dispatched.step, member.history, report, is_available, moment

    def _close(self, dispatched: _DispatchedPoint) -> None:
        """Close a point's question. If it went and had no answer, the reward is `unanswered`."""
        if dispatched.is_open and dispatched.question:
            self._add_reward(dispatched, dispatched.question.unanswered)

    def take_states(self, due: Due) -> None:
        """Take the values that a cohort posts before a point. Whoever is silent posts none."""
        for member in due.members:
            turn = member.by_component[due.point.component].turn()
            if not turn.silent:
                earlier, _ = self._latest.get(member, ({}, True))
                self._latest[member] = {**earlier, **turn.report.given()}, turn.available

    def take_looks(self, now: datetime) -> None:
        """Let those who look at their phones now respond to a point, and give its reward."""
        for dispatched, can_answer in self.looks.get(now, ()):
            if not dispatched.has_responded:
                self._respond(dispatched)
            if can_answer and dispatched.is_open and dispatched.reward is not None:
                self._add_reward(dispatched, dispatched.reward)

    def _respond(self, dispatched: _DispatchedPoint) -> None:
        """Let a member respond to a point's message, or its lack. Without a question, report it."""
        member, component = dispatched.member, dispatched.point.component
        person = member.by_component[component]
        action = dispatched.action or 0
        levels = self._records[component].levels(member.number, dispatched.step) if action else None
        reward = person.respond(action, levels)
        dispatched.has_responded = True
        dispatched.reward = person.turn().reward if reward is None else reward
        if dispatched.action is not None and not dispatched.question:
            self._add_reward(dispatched, dispatched.reward)

    def _add_reward(self, dispatched: _DispatchedPoint, value: float | None) -> None:
        """Store a point's reward, if it has one. No other can follow."""
        dispatched.is_open = False
        if value is not None:
            member, point = dispatched.member, dispatched.point
            reward = member.history.add_reward(point.index, value)
            self._records[point.component].add_reward(member.number, dispatched.step, reward)
