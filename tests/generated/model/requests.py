"""Judge the answers to a phone's requests for decisions, and to its reports."""

import json
from dataclasses import replace
from datetime import timedelta

from tests.generated.model import losses, plans, refusals
from tests.generated.model.ledger import Finding, Point
from tests.generated.model.limits import Causes, broken_caps, limits_on, sure
from tests.generated.model.probabilities import check_probability

_STORED = (
    "index",
    "action",
    "probability",
    "available",
    "unavailable_reason",
    "message",
    "factors",
)
_REASONS = {"consent_ended": "ended", "past_last_day": "ended"}


def judge_decision(ledger, step, status, answer):
    who, body = step["who"], step["body"]
    request = who, json.dumps(body | {"sent_at": None}, sort_keys=True)
    if request in ledger.answers:
        yield from _check_repeat(ledger, request, status, answer)
    elif status >= 400:
        yield from refusals.check_refused(ledger, step, answer)
        carried = answer.get("decision")
        point = carried and ledger.points.get((who, carried["index"]))
        if point and not point.asked:
            yield from _check_stops(ledger, point, body, carried, " inside a refusal")
    else:
        ledger.answers[request] = answer
        yield from _judge_new_request(ledger, step, answer)


def judge_dispatched(ledger, decision):
    """As if their phone had asked at its moment, with their latest values. Returns the point."""
    who = decision["participant_id"]
    person = ledger.world.people[who]
    report = {"state": {"mood": person.mood}}
    body = {"at": decision["at"], "available": person.available, "report": report}
    point = _new_point(ledger, who, body, decision)
    if any(
        (other.day, other.time_of_day) == (point.day, point.time_of_day)
        for other in ledger.points_of(who, point.component)
    ):
        yield Finding(6, "a point is decided twice", str(point))
    yield from _check_availability(ledger, point, body, decision)
    yield from check_probability(ledger, point, decision)
    yield from losses.check_not_drawn_again(ledger, point)
    ledger.points[who, point.index] = point
    _note_report(ledger, {"who": who, "body": body}, decision)
    return point


def judge_report(ledger, step, status, answer):
    if status >= 400:
        yield from refusals.check_refused(ledger, step, answer)
    elif status == 201:
        yield from refusals.check_accepted(ledger, step, answer)
        _note_report(ledger, step, answer)


def _check_repeat(ledger, request, status, answer):
    who, first = request[0], ledger.answers[request]
    if ledger.world.people[who].erased:
        return
    if status >= 400:
        yield Finding(1, f"a repeat is refused: {answer['code']}", f"{who} point {first['index']}")
    elif answer["index"] != first["index"]:
        detail = f"{who} point {first['index']}, and then {answer['index']}"
        yield Finding(6, "a repeat is decided again", detail)
        ledger.points.setdefault(
            (who, answer["index"]), _new_point(ledger, who, json.loads(request[1]), answer)
        )
        ledger.reports.append((who, answer | {"mood": None}))
    elif changed := {
        name: (first[name], answer[name]) for name in _STORED if first[name] != answer[name]
    }:
        yield Finding(1, "a repeat gets another answer", f"{who} point {first['index']}: {changed}")


def _judge_new_request(ledger, step, answer):
    who, body = step["who"], step["body"]
    point = ledger.points.get((who, answer["index"]))
    if point and point.asked:  # the same point, asked for in other words
        if not body.get("available", True) and answer["action"]:
            yield Finding(1, "a message despite available: false", f"{point}, asked again")
        return
    yield from refusals.check_accepted(ledger, step, answer)
    if point:
        _note_report(ledger, step, answer)
        yield from plans.judge_first_request(ledger, point, body, answer)
    else:
        point = _new_point(ledger, who, body, answer)
        ledger.pass_points_before(point, point.moment)
        yield from _check_availability(ledger, point, body, answer)
        yield from check_probability(ledger, point, answer)
        yield from losses.check_not_drawn_again(ledger, point)
        ledger.points[who, point.index] = point
        _note_report(ledger, step, answer)
    yield from _check_stops(ledger, point, body, answer, " decided ahead" * point.ahead)
    point.asked = True
    if answer["action"]:
        yield from _check_spacing_as_told(ledger, point, refusals.time_in(body) or ledger.now)
    yield from plans.judge_cancels(ledger, point, answer)


def _new_point(ledger, who, body, answer):
    moment = refusals.time_in(body) or ledger.now
    place = [answer[name] for name in ("index", "component", "day", "time_of_day")]
    point = Point(who, *place, ledger.world.version, moment, ledger.now, ledger.step)
    outcome = {name: answer[name] for name in ("available", "action", "probability")}
    return replace(point, settled_at=ledger.now, **outcome)


def _note_report(ledger, step, answer):
    who = step["who"]
    if not any(
        (owner, report["index"]) == (who, answer["index"]) for owner, report in ledger.reports
    ):
        mood = step["body"]["report"].get("state", {}).get("mood")
        ledger.reports.append((who, answer | {"at": step["body"].get("at"), "mood": mood}))
    point = ledger.points.get((who, answer["index"]))
    if point and point.ahead and not point.reported:
        plans.note_first_report(ledger, point, refusals.time_in(step["body"]))


def _stops(ledger, point):
    world, person = ledger.world, ledger.world.people[point.who]
    return world.stops_at(person, ledger.now) | world.stops_on(person, point.day)


def _check_stops(ledger, point, body, answer, how):
    if not answer["action"]:
        return
    for stop in sorted(_stops(ledger, point)):
        yield Finding(1, f"a message{how} during a stop: {stop}", str(point))
    if ledger.world.supersedes(ledger.world.people[point.who], point):
        yield Finding(1, f"a message{how} under rules that a stage has replaced", str(point))
    if not body.get("available", True):
        yield Finding(1, f"a message{how} despite available: false", str(point))


def _check_availability(ledger, point, body, answer):
    causes = _causes(ledger, point, body)
    if not answer["available"]:
        reason = answer["unavailable_reason"]
        if reason not in causes.possible:
            yield Finding(
                3, f"unavailable without a cause: {reason}", f"{point}: {sorted(causes.possible)}"
            )
        return
    after_loss = " after a restore" * bool(ledger.loss)
    for cause in sorted(causes.sure):
        rule = 5 if cause.startswith(("m", "only")) else 1
        yield Finding(rule, f"available{after_loss} despite {cause}", str(point))
    if (point.who, point.component, point.day, point.time_of_day) in ledger.missed:
        yield Finding(6, "a missed point is randomised", str(point))


def _causes(ledger, point, body):
    world, person = ledger.world, ledger.world.people[point.who]
    until = max(ledger.now, point.moment)
    causes = limits_on(ledger, point, lambda other: other.moment < until)
    ties = limits_on(ledger, point, lambda other: other.moment <= until)
    causes |= Causes(set(), ties.possible)
    causes |= sure(*(_REASONS.get(stop, stop) for stop in _stops(ledger, point)))
    expiry = world.expiry(person, point.component)
    surely_lost, perhaps_lost = losses.is_lost(ledger, point.who, point.day, point.is_event)
    holds = {
        "requested": not body.get("available", True),
        "not_scheduled": not world.is_scheduled(person, point.component, point.day),
        "outside_consent": not person.has_consent(point.day),
        "stale": expiry is not None and ledger.now - point.moment > timedelta(minutes=expiry),
        "min_minutes_between_events": point.is_event and _follows_an_event(ledger, point),
        "lost": surely_lost,
    }
    causes |= sure(*(name for name in holds if holds[name]))
    return causes | Causes(set(), {"lost"} if perhaps_lost else set())


def _follows_an_event(ledger, point):
    person = ledger.world.people[point.who]
    minutes = ledger.world.key("min_minutes_between_events", person, point.component) or 0
    return any(
        other.available and abs(other.moment - point.moment) < timedelta(minutes=minutes)
        for other in ledger.points_of(point.who, point.component)
    )


def _check_spacing_as_told(ledger, point, told_at):
    """A point decided ahead is shown when the phone asks, which may be long after its moment."""
    told = [
        replace(other, moment=other.told_at)
        for other in ledger.points_of(point.who)
        if other.told_at
    ]
    involves_a_plan = [other for other in told if other.ahead or point.ahead]
    as_shown = replace(point, moment=told_at, version=ledger.world.version)
    if "min_minutes_between_messages" in broken_caps(ledger, as_shown, involves_a_plan):
        yield Finding(5, "a phone is told to show two messages too close together", str(point))
    point.told_at = told_at
