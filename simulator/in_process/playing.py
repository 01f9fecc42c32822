"""Play one trial in memory, as punctual phones would play it against the service."""

from collections import deque
from datetime import datetime, time, timedelta

from app.trial.assignment.availability import DecisionRequest, reason_when_asked
from app.trial.assignment.caps import CAPS
from app.trial.assignment.planning import Contact
from app.trial.schedule.calendar import local_instant
from app.trial.schedule.points import Point
from simulator.in_process.ahead import confirm, decide_ahead, plan_book
from simulator.in_process.allocating import Allocator
from simulator.in_process.cohorts import Due, timetable_of
from simulator.in_process.deciding import Decider, ToDecide
from simulator.in_process.dispatching import Dispatcher
from simulator.in_process.learning import RecordLearner
from simulator.in_process.members import Member
from simulator.in_process.record import ComponentRecord, TrialRecord
from simulator.in_process.rule_book import NO_CONSTANTS, Constants, RuleBook
from simulator.timetable import clock_moves, stages_on_request
from simulator.trial import FIRST_DAY, Trial
from simulator.worlds.interface import Turn


def play_in_process(
    trial: Trial,
    constants: Constants = NO_CONSTANTS,
    study_id: str = "simulation",
) -> TrialRecord:
    """Play a trial from start to end, with no service and no database.

    `constants` has, by component, a probability that stands in for its policy. The draws of arms
    depend on `study_id`, as in the service.
    """
    return _Player(trial, RuleBook(trial.protocol, constants), study_id).play()


class _Player:
    """A trial in progress: its members, its learners and its record."""

    def __init__(self, trial: Trial, rule_book: RuleBook, study_id: str) -> None:
        """Enrol everyone, and set up learners at their priors and an empty record."""
        protocol = trial.protocol
        self._protocol = protocol
        self._triggered = protocol.schedule.triggered
        self._allocator = Allocator(trial, study_id)
        self._members = [
            Member(trial, number, self._allocator.first_arm(person.attributes), rule_book)
            for number, person in enumerate(trial.participants)
        ]
        self._allocator.await_stages(self._members)
        self._timetable = timetable_of(trial, self._members)
        self._records = {
            name: self._empty_record(name, rule_book) for name in protocol.schedule.components
        }
        starts_at = min(trial.starts_at, *self._timetable)
        self._learners = {
            name: RecordLearner(rule_book.of_learner(name).model, self._records[name], starts_at)
            for name in protocol.learning_components
        }
        self._decider = Decider(trial, self._records, self._learners)
        self._dispatcher = Dispatcher(trial, self._timetable, self._records, self._decider)
        self._moments = sorted({*self._timetable, *self._dispatcher.looks})
        self._clock_steps = deque(
            self._nights_and_stage_days(starts_at) if protocol.dispatched else ()
        )
        self._keeps_reports = bool(protocol.stages or protocol.ahead_days)
        # Only a budget and the gap between events read which earlier points were available.
        self._keeping_probabilities = {
            name
            for name in protocol.schedule.components
            if name in self._triggered
            or any(rule_book.of(pathway, name).budget for pathway in protocol.pathways)
        }

    def _empty_record(self, component: str | None, rule_book: RuleBook) -> ComponentRecord:
        """Return a component's record, with the day of each member's each step filled in."""
        protocol = self._protocol
        all_due = [
            due
            for at_once in self._timetable.values()
            for due in at_once
            if due.point.component == component and due.point.day <= protocol.days
        ]
        learns = component in rule_book.learning
        record = ComponentRecord(
            participants=len(self._members),
            steps=max((due.step + 1 for due in all_due), default=0),
            feature_count=rule_book.of_learner(component).model.width if learns else 0,
            days=protocol.days,
        )
        for point, step, members in all_due:
            record.days[[member.number for member in members], step] = point.day
        return record

    def _nights_and_stage_days(self, starts_at: datetime) -> list[datetime]:
        """Return each moment at which an update or a stage may be due, in order.

        Where the service keeps the time, its clock halts at these between its own points.
        """
        protocol = self._protocol
        days = range(-1, (self._moments[-1] - starts_at).days + 3)
        dates = [starts_at.date() + timedelta(days=day) for day in days]
        update_times = {time.fromisoformat(keys.update_time) for keys in protocol.learners}
        moments = {
            local_instant(day, at, protocol.timezone) for day in dates for at in update_times
        }
        for day in filter(None, (stage.day for stage in protocol.stages.values())):
            moments.update(member.calendar.start_of(day) for member in self._members)
        return sorted(moment for moment in moments if moment >= starts_at)

    def play(self) -> TrialRecord:
        """Go through the timetable: at each moment the clock moves, staff act, and phones ask."""
        dispatched = self._protocol.dispatched
        advance = self._walk_clock if dispatched else self._move_clock
        previous = self._moments[0]
        for now in self._moments:
            for moment in clock_moves(previous, now):
                advance(moment)
            previous = now
            at_once = self._timetable.get(now, [])
            if stages_on_request(self._protocol):
                self._ask_for_stages(at_once, now)
            if dispatched:
                self._play_with_dispatch(at_once, now)
            else:
                self._play_moment(at_once, now)
        self._dispatcher.finish()
        pathways = [member.pathway for member in self._members]
        return TrialRecord(self._records, pathways, self._protocol.learning_component)

    def _walk_clock(self, now: datetime) -> None:
        """Do all that the service does by itself until now, each thing at its own moment."""
        while self._clock_steps and self._clock_steps[0] <= now:
            moment = self._clock_steps.popleft()
            self._dispatcher.run_before(moment)
            self._move_clock(moment)
        self._dispatcher.run_through(now)

    def _play_with_dispatch(self, at_once: list[Due], now: datetime) -> None:
        """Let people look at their texts, then phones ask for their points, then post states."""
        dispatched = self._protocol.dispatched
        self._dispatcher.take_looks(now)
        self._play_moment([due for due in at_once if due.point.component not in dispatched], now)
        for due in at_once:
            if due.point.component in dispatched:
                self._dispatcher.take_states(due)

    def _move_clock(self, now: datetime) -> None:
        """Draw the stages and run the updates that are due by now."""
        self._allocator.draw_due_stages(now)
        first_member = self._members[0]
        days_late = (first_member.settings.start_date - FIRST_DAY).days
        days_before = max(first_member.calendar.day_at(now) + days_late - 1, 0)
        for name, learner in self._learners.items():
            learner.run_due_update(now)
            self._records[name].action_intercept[days_before:] = learner.action_intercept

    def _ask_for_stages(self, at_once: list[Due], now: datetime) -> None:
        """Let staff ask for the stages without a day, in the order of enrolment."""
        days = {member: due.point.day for due in at_once for member in due.members}
        for member in sorted(days, key=lambda member: member.number):
            self._allocator.ask_for_stages(member, days[member], now)

    def _play_moment(self, at_once: list[Due], now: datetime) -> None:
        """Take everyone's reports, decide their points, and let them respond."""
        at = self._members[0].calendar.on_the_phone(now)  # everyone is in the study's zone
        to_decide: list[ToDecide] = []
        in_contact: list[Member] = []
        for due in at_once:
            self._take_turns(due, at, to_decide, in_contact)
        results = self._decider.decide(to_decide)
        for (member, point, step, _, _, _, _), (action, probability) in zip(
            to_decide, results, strict=True
        ):
            is_kept = point.component in self._keeping_probabilities
            member.history.add_decision(point, at, action, probability if is_kept else None)
            if member.history.plans:
                plan_book(member, now).heed_decision(DecisionRequest(point, now, at=at), action)
            self._respond(member, point, step, action)
        if self._protocol.ahead_days:
            decide_ahead(self._decider, in_contact, now)

    def _take_turns(
        self, due: Due, at: datetime, to_decide: list[ToDecide], in_contact: list[Member]
    ) -> None:
        """Take a cohort's reports on one point, and add to the two lists.

        Whoever needs no new decision responds at once.
        """
        point, step, members = due
        component = point.component
        record = self._records[component]
        is_event = component in self._triggered
        is_closing_report = point.day > self._protocol.days
        for member in members:
            history = member.history
            turn = member.by_component[component].turn()
            if is_event:
                point = _next_event(member, due.point)
            if turn.silent and not (is_closing_report and turn.reward is not None):
                if not is_closing_report:
                    self._pass_silently(member, point, step, turn)
                continue
            if reward := history.add_report(point.index, turn.report):
                record.add_reward(member.number, step - 1, reward)
            if is_closing_report:
                continue
            if self._keeps_reports:
                member.reports[point.index] = turn.body
                member.last_reported[component] = point.index
                in_contact.append(member)
            rules = member.rules[component]
            if history.plans:
                if point.index in history.plans:
                    self._ask_for_held_point(member, point, step, Contact(at, turn.available), at)
                    continue
                request = DecisionRequest(point, at, at=at)
                history = request.history_before(history, rules, member.settings)
            reason = reason_when_asked(rules, history, point, at, turn.available)
            is_available = reason is None
            if reason in CAPS:
                record.capped[member.number, step] = True
            to_decide.append((member, point, step, history, turn.report, is_available, at))

    def _ask_for_held_point(
        self, member: Member, point: Point, step: int, contact: Contact, now: datetime
    ) -> None:
        """Settle the plan of a point that was decided ahead, and show its message if it may be."""
        planned = confirm(member, point, contact, now)
        if not planned.plan.stands:
            record = self._records[point.component]
            record.cancel(member.number, step)
            record.capped[member.number, step] = (
                planned.plan.cause or planned.plan.unavailable_reason
            ) in CAPS
        is_shown = planned.plan.stands and not member.in_force.holds_back(planned, now)
        self._respond(member, point, step, planned.action if is_shown else 0)

    def _pass_silently(self, member: Member, point: Point, step: int, turn: Turn) -> None:
        """Let a point pass without a report. Only the reward of the point before is sent."""
        history = member.history
        record = self._records[point.component]
        previous = history.previous(point.index)
        if turn.reward is not None and previous in history.actions:
            reward = history.add_reward(previous, turn.reward)
            record.add_reward(member.number, step - 1, reward)
        if point.index in history.left_out:
            record.cancel(member.number, step)
        member.by_component[point.component].respond(0)

    def _respond(self, member: Member, point: Point, step: int, action: int) -> None:
        """Let the member respond to what is shown, and take any reward that is sent at once."""
        component = point.component
        person = member.by_component[component]
        record = self._records[component]
        value = person.respond(action, record.levels(member.number, step) if action else None)
        if value is None and component in self._triggered:
            value = person.turn().reward  # no report follows an event
        if value is not None:
            reward = member.history.add_reward(point.index, value)
            record.add_reward(member.number, step, reward)


def _next_event(member: Member, planned: Point) -> Point:
    """Return the point that an event takes: the first free one of its component on that day."""
    schedule = member.history.protocol.schedule
    slots = schedule.event_slots(planned.day, planned.component)
    return schedule.point(next(index for index in slots if index not in member.history.actions))
