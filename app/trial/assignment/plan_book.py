"""What each request does to one participant's plans, for the service and the simulator alike."""

from collections.abc import Collection, Iterable

from app.trial.assignment.availability import DecisionRequest
from app.trial.assignment.planning import Contact, Planner
from app.trial.participants.plans import NewPlan, Plan, PlannedPoint
from app.trial.schedule.points import Point


class PlanBook:
    """Changes the plans in a planner's history, and lists each change in `changes`."""

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.changes: list[NewPlan] = []

    def requests_for(self, points: Iterable[Point]) -> list[DecisionRequest]:
        """Return a request to decide each of these points ahead, in the order of their times."""
        planner = self.planner
        first_plans = {point: planner.first_plan(point) for point in points}
        in_time_order = sorted(
            first_plans,
            key=lambda point: planner.history.order_of(point.index, first_plans[point].moment),
        )
        return [
            DecisionRequest(point, planner.now, at=first_plans[point].at, origin="ahead")
            for point in in_time_order
        ]

    def add_drawn(
        self,
        request: DecisionRequest,
        action: int,
        probability: float | None,
        stages: Collection[str],
        sequence: int | None = None,
    ) -> None:
        """Add a point that was just decided ahead to the history, with its first plan.

        The probability is None if nothing was drawn. `stages` are those in which the participant
        has been drawn, and `sequence` is the number of the decision's record.
        """
        planner = self.planner
        history = planner.history
        point = request.point
        plan = planner.first_plan(point)
        was_drawn = probability is not None
        planned = PlannedPoint(action, was_drawn, planner.protocol_version, plan, stages)
        earlier = history.before(point.index, plan.moment, planner.now)
        plan = planner.with_caps(point, planned, earlier)
        history.add_decision(point, request.moment, action, probability)
        history.set_plan(point.index, planned)
        self._change(NewPlan(point.index, plan, planner.now, sequence))

    def confirm(self, point: Point, contact: Contact) -> None:
        """Settle the plan of a point that the phone now names, and review the others."""
        self.settle(point, contact)
        self.review(caused_by=point.index)

    def settle(self, point: Point, contact: Contact) -> None:
        """Settle the plan of a point that the phone now names, and of any that it has passed."""
        planner = self.planner
        self._change(NewPlan(point.index, planner.after_contact(point, contact), planner.now))
        self._pass_those_before(point, contact)

    def heed_decision(self, request: DecisionRequest, action: int) -> bool:
        """Settle the points before one that was just asked for, and cancel any that it rules out.

        The decision must be in the history already. Return whether the plans were reviewed.
        """
        needs_review = self._pass_those_before(request.point, Contact(request.at)) or action == 1
        if needs_review:
            self.review(caused_by=request.point.index)
        return needs_review

    def review(self, caused_by: int | None = None, planner: Planner | None = None) -> None:
        """Examine the coming points anew, by default under the settings that hold now.

        `caused_by` is the point whose message or request led to the review.
        """
        planner = planner or self.planner
        plans = planner.history.plans
        changed: list[tuple[int, Plan]] = list(planner.review())
        for index, plan in changed:
            is_newly_cancelled = plan.is_cancelled and not plans[index].plan.is_cancelled
            cause = caused_by if is_newly_cancelled else None
            self._change(NewPlan(index, plan, planner.now, caused_by=cause))

    def _pass_those_before(self, point: Point, contact: Contact) -> bool:
        """Settle the coming points before the one that the phone names; return True if any."""
        passed = list(self.planner.passed_by(point.index, contact.at))
        for index, plan in passed:
            self._change(NewPlan(index, plan, self.planner.now))
        return bool(passed)

    def _change(self, new: NewPlan) -> None:
        """Put a new plan into the history, and list it."""
        history = self.planner.history
        history.set_plan(new.point_index, history.plans[new.point_index]._replace(plan=new.plan))
        self.changes.append(new)
