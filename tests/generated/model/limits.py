"""Whether a cap or `only_after` forbids a message, worked out by looking at every other point.

Each question has two answers: what surely forbids it, and what perhaps does. They differ where
the rules leave room, as with a lost point, whose time is unknown.
"""

from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

from tests.generated.model.ledger import Point
from tests.generated.model.losses import lost_points


class Causes(NamedTuple):
    sure: set
    possible: set  # the sure ones too

    def __or__(self, other):
        return Causes(self.sure | other.sure, self.possible | other.possible)


def sure(*names):
    return Causes(set(names), set(names))


def limits_on(ledger, point, has_come):
    """`has_come` says whether a point that is still open to changes counts against this one."""
    others = [other for other in ledger.points_of(point.who) if other.index != point.index]
    messages = [other for other in others if other.is_message]
    standing = [other for other in messages if not other.pending or has_come(other)]
    shown_then_lost = [
        other
        for other in ledger.forgotten
        if other.who == point.who and other.is_message and other.moment < point.moment
    ]
    lost = [other for other in lost_points(ledger, point.who) if other.index != point.index]
    surely_lost = {
        other.index: other for other in lost if other.available and other.day < point.day
    }
    surely_lost |= {other.index: other for other in shown_then_lost}
    shown_late = [replace(other, moment=other.told_at) for other in standing if other.told_at]
    return Causes(
        broken_caps(ledger, point, standing + list(surely_lost.values())),
        broken_caps(ledger, point, standing + lost + shown_then_lost)
        | broken_caps(ledger, point, shown_late),
    ) | only_after_causes(ledger, point)


def broken_caps(ledger, point, messages):
    world, person = ledger.world, ledger.world.people[point.who]
    return {
        name
        for version in {point.version, world.version}
        for name, limit, components in world.caps(person, point.component, version)
        if _is_broken(
            name,
            limit,
            point,
            [message for message in messages if message.component in components],
            lambda last_day, components=components: world.schedule(person, components, last_day),
        )
    }


def _is_broken(name, limit, point, messages, schedule_until):
    days = [message.day for message in messages]
    if name == "max_messages_per_day":
        return days.count(point.day) >= limit
    if name == "max_messages_per_week":
        weeks = [range(first, first + 7) for first in range(point.day - 6, point.day + 1)]
        return any(sum(day in week for day in days) >= limit for week in weeks)
    if name == "min_minutes_between_messages":
        return any(_are_near(point, message, limit) for message in messages)
    schedule = schedule_until(max([point.day, *days]))
    places = {day_and_time: place for place, day_and_time in enumerate(schedule)}
    own = places.get((point.day, point.time_of_day))
    taken = [places.get((message.day, message.time_of_day)) for message in messages]
    return own is not None and any(
        abs(own - place) <= limit for place in taken if place is not None
    )


def _are_near(point, message, minutes):
    if message.moment is None:  # it is lost, and could have been at any time around its day
        return not message.available and abs(message.day - point.day) <= 1
    return abs(message.moment - point.moment) < timedelta(minutes=minutes)


def only_after_causes(ledger, point):
    world, person = ledger.world, ledger.world.people[point.who]
    verdicts = {
        version: _leader_had_a_message(ledger, point, leader)
        for version in {point.version, world.version}
        if (leader := world.key("only_after", person, point.component, version))
    }
    is_sure = len(verdicts) == len({point.version, world.version})
    is_sure = is_sure and all(readings == {False} for readings in verdicts.values())
    is_possible = any(False in readings for readings in verdicts.values())
    return Causes({"only_after"} if is_sure else set(), {"only_after"} if is_possible else set())


def _leader_had_a_message(ledger, point, leader):
    """A set of True and False, with both if the leader's point and this one tie in time."""
    world, person = ledger.world, ledger.world.people[point.who]
    decided = {(own.day, own.time_of_day): own for own in ledger.points_of(point.who, leader)}
    order = world.times_of_day()
    readings = set()
    for day, name in reversed(world.schedule(person, [leader], point.day + point.is_event)):
        own = decided.get((day, name))
        if point.is_event:
            has_come = _has_come(ledger, point, day, name, own)
        else:
            has_come = {(day, order.index(name)) <= (point.day, order.index(point.time_of_day))}
        if True in has_come:
            readings.add(bool(own and own.is_message))
            if own and own.pending and own.moment > point.moment:
                readings.add(False)
        if has_come == {True}:
            return readings
    return readings | {False}


def _has_come(ledger, event: Point, day, time_of_day, decided):
    world, person = ledger.world, ledger.world.people[event.who]
    if decided and decided.ahead and not decided.has_time:
        return {day <= event.day, day < event.day}
    if day < event.day and not (decided and decided.moment > event.moment):
        return {True}
    planned = world.notification_time(person, day, time_of_day)
    if decided and decided.moment <= event.moment:
        return {True, not decided.pending}
    readings = {planned <= event.moment, planned < event.moment} if planned else {False}
    if decided:  # and its own moment is later than the event's
        readings |= {
            False,
            day < event.day,
            bool(decided.settled_at) and decided.settled_at <= event.moment,
        }
    return readings
