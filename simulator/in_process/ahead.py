"""Decide ahead in memory, as the service does when a phone fills its store of decisions.

The service reviews all coming points after each request, since anything may have happened. Phones
in memory are punctual and nobody is stopped, so a review is left out where no cap can have changed.
"""

from collections.abc import Sequence
from datetime import datetime
from itertools import zip_longest
from typing import NamedTuple

from app.trial.assignment.availability import DecisionRequest
from app.trial.assignment.coming_points import REPORTS_SEARCHED, coming_points
from app.trial.assignment.plan_book import PlanBook
from app.trial.assignment.planning import Contact, Planner
from app.trial.participants.plans import PlannedPoint
from app.trial.protocol.keys import DESIGNS
from app.trial.schedule.points import Point
from app.trial.states.design import Report
from simulator.in_process.deciding import Decider, ToDecide
from simulator.in_process.members import Member


class _Fetch(NamedTuple):
    """One member's request to decide a point ahead."""

    member: Member
    book: PlanBook
    assumed_report: Report
    request: DecisionRequest


def plan_book(member: Member, now: datetime) -> PlanBook:
    """Return the member's plans as of now. A trial in memory has only one protocol version."""
    planner = Planner(
        member.history, member.in_force, now, 1, lambda _version, name: member.rules[name]
    )
    return PlanBook(planner)


def decide_ahead(decider: Decider, members: Sequence[Member], now: datetime) -> None:
    """Decide these members' coming points: everyone's first together, then their second, …"""
    points_by_standing: dict[object, list[Point]] = {}  # most members stand alike
    queues = []
    for member in members:
        standing = member.pathway.arm, member.settings.start_date, *member.last_reported.values()
        if standing not in points_by_standing:
            points_by_standing[standing] = _coming_points(member, now)
        if queue := _fetches(member, points_by_standing[standing], now):
            queues.append(queue)
    for same_place in zip_longest(*queues):
        fetches: list[_Fetch] = list(filter(None, same_place))
        results = decider.decide(list(map(_to_decide, fetches)))
        for fetch, (action, probability) in zip(fetches, results, strict=True):
            stages = dict(fetch.member.pathway.stages)
            fetch.book.add_drawn(fetch.request, action, probability, stages)
    for queue in queues:
        if _falls_before_a_held_point(queue):
            queue[0].book.review()


def confirm(member: Member, point: Point, contact: Contact, now: datetime) -> PlannedPoint:
    """Settle the plan of a held point that the phone now asks for, and return what became of it."""
    _forget_old_plans(member, point.day)
    plans = member.history.plans
    before = plans[point.index].plan
    book = plan_book(member, now)
    book.settle(point, contact)
    after = plans[point.index].plan
    counts_minutes = any(rules.counts_minutes for rules in member.rules.values())
    has_moved = counts_minutes and after.shown_at != before.shown_at
    has_passed_others = len(book.changes) > 1
    if after.stands != before.stands or after.withheld or has_moved or has_passed_others:
        book.review()
    return plans[point.index]


def _falls_before_a_held_point(queue: list[_Fetch]) -> bool:
    """Whether the first of a member's new points comes before one that was decided earlier."""
    history = queue[0].member.history
    first = queue[0].request
    first_order = history.order_of(first.point.index, first.moment)
    new = {fetch.request.point.index for fetch in queue}
    return any(
        history.order_of(index, planned.plan.moment) > first_order
        for index, planned in history.plans.items()
        if planned.plan.moment >= first.moment and index not in new
    )


def _forget_old_plans(member: Member, day: int) -> None:
    """Drop the plans from before yesterday that no rule reads any more, to keep reviews short."""
    history = member.history
    schedule = history.protocol.schedule
    for index, planned in list(history.plans.items()):
        if schedule.day_of(index) < day - 1 and not planned.plan.withheld:
            del history.plans[index]


def _coming_points(member: Member, now: datetime) -> list[Point]:
    """Return the points that the member's phone would be given, decided already or not."""
    protocol = member.history.protocol
    schedule = protocol.schedule_in(member.pathway.arm)
    days = protocol.ahead_days
    return list(coming_points(schedule, member.in_force, now, days, member.last_reported))


def _fetches(member: Member, coming: list[Point], now: datetime) -> list[_Fetch]:
    """Return a request for each coming point that is undecided, up to any stage that is awaited."""
    history = member.history
    protocol = history.protocol
    stage_day = protocol.next_stage_day(member.stages)
    points = [
        point
        for point in coming
        if point.index not in history.actions and (stage_day is None or point.day < stage_day)
    ]
    if not points:
        return []
    reports = [member.reports[index] for index in sorted(member.reports)[-REPORTS_SEARCHED:]]
    assumed = DESIGNS[protocol.design].assumed(reports, protocol.reported_states)
    report = protocol.read_report(assumed)
    book = plan_book(member, now)
    return [_Fetch(member, book, report, request) for request in book.requests_for(points)]


def _to_decide(fetch: _Fetch) -> ToDecide:
    """Return a point to decide as if it will be available. Its plan has the say on the caps."""
    member, _, report, request = fetch
    point = request.point
    start_date = member.settings.start_date
    rules = member.rules[point.component]
    history = request.history_before(member.history, rules, member.settings)
    step = history.protocol.schedule.only(point.component).count(point.index - 1, start_date)
    return member, point, step, history, report, True, request.moment
