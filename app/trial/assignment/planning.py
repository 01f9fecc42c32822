"""Keep the plans of points decided ahead true to all that happens before them.

No function here reads the action that a point drew in order to say what becomes of that point.
"""

from collections.abc import Callable, Iterator
from datetime import datetime
from typing import NamedTuple

from app.trial.assignment.rules import Rules
from app.trial.participants.history import History
from app.trial.participants.plans import NEW_STAGE, Plan, PlannedPoint
from app.trial.participants.stops import SettingsInForce
from app.trial.schedule.points import Point


class Contact(NamedTuple):
    """A phone's report on a point that was decided ahead, or its request for that point."""

    at: datetime | None
    available: bool | None = None  # None for a report alone
    stop_then: str | None = None  # the stop that was in force at `at`


class Planner(NamedTuple):
    """Works out one participant's plans, under the settings that are in force at `now`."""

    history: History
    in_force: SettingsInForce
    now: datetime
    protocol_version: int
    rules_of: Callable[[int, str | None], Rules]  # by protocol version and component

    def first_plan(self, point: Point) -> Plan:
        """Plan a point for its notification time, or else for the start of its day."""
        calendar = self.in_force.calendar
        at = calendar.notification_time(point)
        return Plan(at or calendar.start_of(point.day), at)

    def with_caps(self, point: Point, planned: PlannedPoint, earlier: History) -> Plan:
        """Return the point's plan, as the caps leave it given the `earlier` messages.

        If a cap forbids a message, a point that a phone may already hold is cancelled. Any other
        gets the cap as its reason for being unavailable.
        """
        plan = planned.plan
        cap = self._cap_reached(point, planned, plan.moment, earlier)
        if cap is None:
            return plan._replace(unavailable_reason=None, cause=None)
        was_offered = point.index in self.history.plans and (plan.stands or plan.is_cancelled)
        return plan.cancelled(cap) if was_offered else plan._replace(unavailable_reason=cap)

    def review(self) -> Iterator[tuple[int, Plan]]:
        """Examine the points still to come in time order, and yield each changed plan by index."""
        history = self.history
        coming = []
        for index, planned in history.plans.items():
            if planned.plan.is_to_come(self.now):
                point = self.in_force.schedule.point(index)
                coming.append((point, planned._replace(plan=self._rescheduled(point, planned))))
        coming.sort(key=lambda pair: history.order_of(pair[0].index, pair[1].plan.moment))
        earlier = history.without(point.index for point, _ in coming)
        for point, planned in coming:
            plan = self._reviewed_plan(point, planned, earlier)
            earlier.set_plan(point.index, planned._replace(plan=plan))
            if plan != history.plans[point.index].plan:
                yield point.index, plan

    def passed_by(self, index: int, at: datetime | None) -> Iterator[tuple[int, Plan]]:
        """Yield plans that mark as passed the coming points before one that the phone names now.

        `at` is the phone's time for the named point. That point takes their draws into account,
        so it must not cancel them in its turn.
        """
        history = self.history
        named_order = history.order_of(index, max(at or self.now, self.now))
        for planned_index, planned in history.plans.items():
            plan = planned.plan
            if planned_index == index or not plan.is_to_come(self.now):
                continue
            if history.order_of(planned_index, plan.moment) < named_order:
                yield planned_index, plan._replace(stage="passed")

    def after_contact(self, point: Point, contact: Contact) -> Plan:
        """Return the point's plan, once the phone has first reported on it or asked for it."""
        planned = self.history.plans[point.index]
        is_request = contact.available is not None
        plan = self._at_its_real_moment(point, planned, contact)._replace(
            stage="asked" if is_request else "reported", requested_available=contact.available
        )
        if plan.is_cancelled or not planned.available:
            return plan
        if contact.available is False:
            return plan._replace(unavailable_reason="requested")
        if not plan.stands:
            return plan
        shown_at = self._told_at(point, contact) or plan.shown_at
        obstacle = self._cap_reached(
            point, planned, shown_at, self._history_before(point, shown_at)
        )
        if is_request:
            obstacle = self.in_force.stop_at(self.now) or obstacle
        return plan._replace(withheld=is_request) if obstacle else plan._replace(told_at=shown_at)

    def _at_its_real_moment(self, point: Point, planned: PlannedPoint, contact: Contact) -> Plan:
        """Return the plan at the moment that a contact shows, with stops and caps as of then.

        A contact tells a moment that was unknown, and brings forward one that was still to come.
        """
        plan = planned.plan
        if plan.at is None and contact.at and not plan.has_had_contact:
            plan = plan._replace(moment=contact.at)
            return plan.cancelled(contact.stop_then) if plan.stands and contact.stop_then else plan
        if not (plan.is_to_come(self.now) and plan.moment > self.now):
            return plan
        plan = plan._replace(moment=min(plan.moment, max(contact.at or self.now, self.now)))
        if stop := self.in_force.stop_at(self.now) or self.in_force.stop_of(point, plan.moment):
            return plan.cancelled(stop)
        # The points that it has overtaken no longer bear on it.
        return self.with_caps(
            point, planned._replace(plan=plan), self._history_before(point, plan.moment)
        )

    def _history_before(self, point: Point, moment: datetime) -> History:
        """Return the history as it bears on the point at that moment, without the point itself."""
        earlier = self.history.before(point.index, max(moment, self.now), self.now)
        return earlier.without([point.index])

    def _told_at(self, point: Point, contact: Contact) -> datetime | None:
        """Return when the phone was told of the point's message, or None if that is unknown.

        Without `at`, a request is taken for an offline phone's upload once its day has closed.
        """
        is_request = contact.available is not None
        is_live = is_request and not self.in_force.has_closed(point.day, self.now)
        return contact.at or (self.now if is_live else None)

    def _rescheduled(self, point: Point, planned: PlannedPoint) -> Plan:
        """Return the plan at the time that the zone and the notification times now give it."""
        fresh = self.first_plan(point)
        may_fall_now = fresh.at is None and self.in_force.calendar.day_at(self.now) == point.day
        moment = self.now if may_fall_now else fresh.moment
        return planned.plan._replace(moment=moment, at=fresh.at)

    def _reviewed_plan(self, point: Point, planned: PlannedPoint, earlier: History) -> Plan:
        """Return a coming point's plan, after any stop, move or cap that now bears on it."""
        plan = planned.plan
        if stop := self.in_force.stop_of(point, max(plan.moment, self.now)):
            return plan.cancelled(stop)
        has_lost_its_time = plan.at is None and any(
            rules.counts_minutes for rules in self._rules_then_and_now(point, planned)
        )
        if plan.moment < self.now or has_lost_its_time:
            return plan.cancelled("moved")
        return self.with_caps(point, planned, earlier)

    def _cap_reached(
        self, point: Point, planned: PlannedPoint, moment: datetime, earlier: History
    ) -> str | None:
        """Return the first cap that forbids a message then, or `new_stage` if a stage does.

        It is None too if the point had no draw.
        """
        if not planned.available:
            return None
        if self.in_force.supersedes(planned):
            return NEW_STAGE
        reached = (
            rules.cap_reached(earlier, point, moment)
            for rules in self._rules_then_and_now(point, planned)
        )
        return next(filter(None, reached), None)

    def _rules_then_and_now(self, point: Point, planned: PlannedPoint) -> list[Rules]:
        """Return the rules that the point was drawn under, and today's: the caps of both hold."""
        versions = dict.fromkeys([planned.protocol_version, self.protocol_version])
        return [self.rules_of(version, point.component) for version in versions]
