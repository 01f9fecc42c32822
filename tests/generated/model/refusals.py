"""When a phone's request may be refused, and when it must be."""

from datetime import datetime, timedelta

from tests.generated.model.ledger import Finding

_HOUR, _DAY = timedelta(hours=1), timedelta(days=1)


def time_in(body, name="at"):
    return datetime.fromisoformat(body[name]) if name in body else None


def phone_zone(body):
    """None for a time in UTC, which is read in the zone on record."""
    at = time_in(body)
    return at.tzinfo if at and at.utcoffset() else None


def day_of(ledger, who, body):
    person = ledger.world.people[who]
    return (
        body["day"]
        if "day" in body
        else ledger.world.day_at(person, time_in(body), phone_zone(body))
    )


def has_odd_offset(body):
    offset = time_in(body).utcoffset() if "at" in body else timedelta()
    return bool(offset % timedelta(minutes=1)) or abs(offset) >= 16 * _HOUR


def has_slow_clock(ledger, body):
    return "sent_at" in body and ledger.now - time_in(body, "sent_at") > _DAY


def check_accepted(ledger, step, answer):
    """For a request that stored something."""
    body = step["body"]
    if body.get("component") in ledger.world.dispatched():
        yield Finding(6, "a phone is heard on a point that the service decides", step["who"])
    elif has_odd_offset(body):
        yield Finding(6, "an impossible offset is accepted", body["at"])
    elif has_slow_clock(ledger, body):
        yield Finding(6, "a clock that is days slow is believed", body["at"])
    elif "at" in body and time_in(body) - ledger.now > _HOUR:
        yield Finding(6, "a clock that is hours fast is believed", body["at"])
    elif answer["day"] != (day := day_of(ledger, step["who"], body)):
        yield Finding(5, "a request is put on the wrong day", f"day {answer['day']}, not {day}")


def check_refused(ledger, step, problem):
    if problem["code"] not in _possible_codes(ledger, step["who"], step["body"]):
        yield Finding(2, f"refused without a cause: {problem['code']}", problem["detail"])


def _possible_codes(ledger, who, body):
    world, now, person = ledger.world, ledger.now, ledger.world.people[who]
    day, at, component = day_of(ledger, who, body), time_in(body), body.get("component")
    zones = {None, phone_zone(body)}
    late = timedelta(hours=world.protocol.get("late_hours", 6))
    stops = world.stops_at(person, now)
    reports = [
        (report["day"], report["time_of_day"])
        for owner, report in ledger.reports
        if (owner, report["component"]) == (who, component)
    ]
    order = [*world.times_of_day(), "event"]
    own = day, order.index(body.get("time_of_day", "event"))
    places = [(on, order.index(name)) for on, name in reports]
    was_missed = (who, component, day, body.get("time_of_day")) in ledger.missed
    causes = {
        "invalid_input": has_odd_offset(body) or day < 1,
        "wrong_clock": has_slow_clock(ledger, body) or (at and not -_DAY <= at - now <= _HOUR),
        "unauthenticated": person.erased,
        "erased": person.erased,
        "dispatched": component in world.dispatched(),
        "withdrawn": person.withdrawn,
        "study_closed": world.closed,
        "outside_consent": not person.has_consent(day) or "consent_ended" in stops,
        "past_last_day": day > world.protocol["days"] or "past_last_day" in stops,
        "too_early": day < 1 or any(now < world.start_of(person, day, zone) for zone in zones),
        "too_late": was_missed
        or any(  # a day that had closed stays so after a move westwards
            who in earlier.people and ended >= earlier.start_of(earlier.people[who], day + 1) + late
            for ended, earlier in ledger.earlier_worlds
        )
        or any(now >= world.start_of(person, day + 1, zone) + late for zone in zones),
        "out_of_order": "time_of_day" in body and any(place > own for place in places),
        "conflicting_report": own in places or (at and _has_report_at(ledger, who, at)),
        "too_many_points": "time_of_day" not in body
        and places.count(own) >= world.key("max_points_per_day", person, component),
    }
    return {code for code, holds in causes.items() if holds}


def _has_report_at(ledger, who, at):
    return any(
        owner == who and time_in(report) == at for owner, report in ledger.reports if report["at"]
    )
