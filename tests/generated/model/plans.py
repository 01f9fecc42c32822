"""Judge the points that are decided ahead: when they are fetched, and after every change."""

from dataclasses import replace

from tests.generated.model import losses
from tests.generated.model.ledger import Finding, Point
from tests.generated.model.limits import Causes, broken_caps, limits_on, only_after_causes, sure
from tests.generated.model.probabilities import check_probability
from tests.generated.model.refusals import time_in


def judge_fetch(ledger, step, status, answer):
    who = step["who"]
    if status >= 400:
        yield from _check_refused(ledger, step, answer)
        return
    decisions = [decision for decision in answer["decisions"] if decision["decided_ahead"]]
    new = [decision for decision in decisions if (who, decision["index"]) not in ledger.points]
    for decision in new:
        ledger.points[who, decision["index"]] = _new_point(ledger, who, decision)
    for decision in new:
        point = ledger.points[who, decision["index"]]
        yield from check_probability(ledger, point, decision)
        yield from losses.check_not_drawn_again(ledger, point)
    for decision in decisions:
        point = ledger.points[who, decision["index"]]
        point.held = decision["action"] == 1
        if point.held and not point.asked:
            for stop in sorted(_stops_on(ledger, point)):
                yield Finding(1, f"a message is fetched for a stop: {stop}", str(point))
            if not point.available:
                yield Finding(7, "a message is fetched that the export does not have", str(point))


def judge_status(ledger, step, answer):
    world, person = ledger.world, ledger.world.people[step["who"]]
    today = world.day_at(person, ledger.now)
    if answer["day"] != today:
        yield Finding(7, "the status has the wrong day", f"{answer['day']}, not {today}")
    if answer.get("arm"):
        yield Finding(8, "a phone is told its arm", step["who"])
    for point in ledger.points_of(step["who"]):
        stopped = _stops_on(ledger, point)
        if point.index in answer["cancelled"]:
            if point.pending and point.available and not stopped:
                yield Finding(7, "the status cancels a point that stands", str(point))
        elif (
            point.held
            and point.day >= today
            and not point.reported
            and (stopped or not point.available)
        ):
            yield Finding(1, "the status does not cancel a message that must not go", str(point))


def note_first_report(ledger, point, at):
    ledger.pass_points_before(point, at)
    if point.pending and point.moment > ledger.now:  # it may overtake the point that blocked it
        point.moment = min(point.moment, max(at or ledger.now, ledger.now))
        ledger.exceptions[point.who, point.index] = None
    point.settle(ledger.now)
    point.reported = True
    if point.has_time or at is None:
        return
    point.moment, point.has_time = at, True
    stopped = {
        bool(world.stops_at(world.people[point.who], at))
        for world in ledger.worlds_at(at)
        if point.who in world.people
    }
    if stopped == {True}:
        ledger.exceptions[point.who, point.index] = False
    elif stopped != {False}:
        ledger.exceptions[point.who, point.index] = None


def judge_first_request(ledger, point, body, answer):
    """Stops are judged with those of other points. Here: a message that is lost, or invented."""
    key = point.who, point.index
    if not body.get("available", True):
        ledger.exceptions[key] = False
    if key in ledger.exceptions:
        point.available = answer["available"] and (
            not answer["cancelled"] or answer.get("withheld")
        )
    elif answer["action"] and not point.is_message:
        yield Finding(6, "a cancelled point is shown", str(point))
    elif point.is_message and not answer["action"] and not _may_be_withheld(ledger, point, body):
        yield Finding(2, "a message is withheld without a cause", str(point))


def judge_cancels(ledger, point, answer):
    """The export that follows shows whether they were rightly cancelled."""
    for index in answer.get("cancels") or ():
        cancelled = ledger.points.get((point.who, index))
        # A point decided ahead can also give up its place to one that cancels a third.
        if not (cancelled and cancelled.pending and (answer["action"] or point.ahead)):
            yield Finding(3, "an answer cancels what it cannot", f"{point} cancels {index}")
        else:
            cancelled.held = False


def judge_pending(ledger, points, rows):
    """Move each point to its time under today's settings, and see whether it rightly stands."""
    points = [point for point in points if not point.may_be_passed]
    for point in points:
        planned, has_time = _planned_moment(ledger, point.who, point.day, point.time_of_day)
        today = ledger.world.day_at(ledger.world.people[point.who], ledger.now)
        if not has_time and point.day == today and point.moment >= ledger.now:
            planned = ledger.now  # it was still to come, and may now fall at any time
        point.moment, point.has_time = planned, has_time
    for point in points:
        is_new = point.decided_in_step == ledger.step
        causes = _causes(ledger, point, is_new)
        row = rows[point.who, point.index]
        if point.available:
            after_loss = " after a restore" * bool(ledger.loss)
            for cause in sorted(causes.sure):
                rule = 5 if cause.startswith(("m", "only")) else 1
                yield Finding(
                    rule, f"a point decided ahead stands{after_loss} despite {cause}", str(point)
                )
        elif not causes.possible:
            yield Finding(
                4,
                f"a point decided ahead is held back without a cause: {row['unavailable_reason']}",
                str(point),
            )
    for point in points:
        if point.moment < ledger.now:
            point.pending, point.settled_at = False, ledger.now


def _causes(ledger, point, is_new):
    world, person = ledger.world, ledger.world.people[point.who]
    causes = limits_on(
        ledger, point, lambda other: (other.moment, other.index) < (point.moment, point.index)
    )
    ties = limits_on(ledger, point, lambda other: other.moment <= point.moment)
    causes |= Causes(set(), ties.possible) | sure(*world.stops_on(person, point.day))
    holds = {
        "outside_consent": not person.has_consent(point.day),
        "new_stage": world.supersedes(person, point),
        "moved_into_the_past": point.moment < ledger.now and not is_new,
    }
    causes |= sure(*(name for name in holds if holds[name]))
    caps = [
        name
        for version in {point.version, world.version}
        for name, *_ in world.caps(person, point.component, version)
    ]
    perhaps = {
        "its_time_is_unknown": not point.has_time and "min_minutes_between_messages" in caps,
        "lost": losses.is_lost(ledger, point.who, point.day, False)[1]
        and point.decided_at >= ledger.loss.restored_at,
        "already_past": point.moment < ledger.now
        and (
            point.has_time
            or any(
                earlier.stops_at(earlier.people[point.who], point.moment)
                for earlier in ledger.worlds_at(point.moment)
                if point.who in earlier.people
            )
        ),
    }
    return causes | Causes(set(), {name for name in perhaps if perhaps[name]})


def _new_point(ledger, who, decision):
    place = [decision[name] for name in ("index", "component", "day", "time_of_day")]
    moment, has_time = _planned_moment(ledger, who, decision["day"], decision["time_of_day"])
    point = Point(who, *place, ledger.world.version, moment, ledger.now, ledger.step)
    stands = decision["available"] and (not decision["cancelled"] or decision.get("withheld"))
    outcome = {
        "available": stands,
        "action": decision["action"],
        "probability": decision["probability"],
    }
    point.stages = tuple(ledger.world.people[who].stages)
    return replace(point, ahead=True, pending=True, has_time=has_time, **outcome)


def _planned_moment(ledger, who, day, time_of_day):
    world, person = ledger.world, ledger.world.people[who]
    planned = world.notification_time(person, day, time_of_day)
    return planned or world.start_of(person, day), bool(planned)


def _stops_on(ledger, point):
    """Of a point whose time may have come, the stops that are in force now count too."""
    world, person = ledger.world, ledger.world.people[point.who]
    superseded = {"new_stage"} if world.supersedes(person, point) and not point.asked else set()
    return (
        superseded
        | world.stops_on(person, point.day)
        | (set() if point.pending else world.stops_at(person, ledger.now))
    )


def _may_be_withheld(ledger, point, body):
    world, person = ledger.world, ledger.world.people[point.who]
    if world.stops_at(person, ledger.now) | world.stops_on(person, point.day):
        return True
    if world.supersedes(person, point) or only_after_causes(ledger, point).possible:
        return True
    others = [
        other for other in ledger.points_of(point.who) if other is not point and other.is_message
    ]
    as_shown = [replace(other, moment=other.told_at or other.moment) for other in others]
    lost = losses.lost_points(ledger, point.who)
    return any(
        broken_caps(ledger, replace(point, moment=moment), messages + lost)
        for moment in (ledger.now, time_in(body) or ledger.now)
        for messages in (others, as_shown)
    )


def _check_refused(ledger, step, problem):
    world, person = ledger.world, ledger.world.people[step["who"]]
    most = world.protocol.get("ahead_days", 0)
    stops = world.stops_at(person, ledger.now)
    causes = {
        "not_ahead": not most,
        "invalid_input": step["body"]["days"] > most,
        "no_notification_time": not person.notification_times,
        "unauthenticated": person.erased,
        "withdrawn": person.withdrawn,
        "study_closed": world.closed,
        "past_last_day": "past_last_day" in stops,
        "outside_consent": "consent_ended" in stops,
    }
    if not causes.get(problem["code"]):
        yield Finding(
            2, f"a fetch is refused without a cause: {problem['code']}", problem["detail"]
        )


def check_phone_is_told(ledger, messages_to_come, answer):
    """`messages_to_come` stood before this answer. It must name those that it has cancelled."""
    for key in sorted(messages_to_come):
        point = ledger.points[key]
        if (
            answer["action"]
            and not point.available
            and point.index not in answer.get("cancels", ())
        ):
            yield Finding(3, "an answer does not name a message that it cancelled", str(point))
