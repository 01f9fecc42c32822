"""Follow what the service did by its own clock between two looks, in the order of time."""

from datetime import datetime

from tests.generated.model import arms, outbox, requests, wording
from tests.generated.model.exports import by_point
from tests.generated.model.ledger import Finding
from tests.generated.model.probabilities import check_inputs


def follow(ledger, seen, is_before_step):
    """Nobody changed anything from `ledger.followed_to` until now."""
    began, ended = ledger.followed_to or ledger.now, ledger.now
    rows = by_point(seen.get("export", []))
    outbox.forget_the_erased(ledger)
    due = list(_surely_due(ledger))
    events = [(_time(new["decided_at"]), 0, new["sequence"], new) for new in seen["decisions"]]
    events += [(post["at"], 1, place, post) for place, post in enumerate(seen["posts"])]
    outbox.note_stops(ledger, began, ended)
    for ledger.now, is_post, _, event in sorted(events, key=lambda event: event[:3]):
        yield from arms.take_stages(ledger, _stages_begun(ledger, seen.get("stages", {})))
        outbox.close_expired(ledger)
        if is_post:
            yield from outbox.judge_post(ledger, event)
        else:
            yield from _judge_decision(ledger, event, began, rows, is_before_step)
            outbox.note_stops(ledger, ledger.now, ended)
    ledger.now = ledger.followed_to = ended
    outbox.close_expired(ledger)
    yield from outbox.check_none_waits(ledger)
    yield from outbox.check_export(ledger, rows)
    decided = {(own.who, own.component, own.day, own.time_of_day) for own in ledger.points.values()}
    for place in due:
        if place not in decided:
            yield Finding(6, "a due point is not decided", str(place))


def _time(written):
    return datetime.fromisoformat(written)


def _stages_begun(ledger, stages):
    world = ledger.world
    return {
        who: {
            name: arm
            for name, arm in own.items()
            if world.protocol["stages"][name].get("day", 0)
            <= world.day_at(world.people[who], ledger.now)
        }
        for who, own in stages.items()
    }


def _judge_decision(ledger, decision, began, rows, is_before_step):
    who = decision["participant_id"]
    person = ledger.world.people[who]
    point = yield from requests.judge_dispatched(ledger, decision)
    point.decided_in_step += -0.5 if is_before_step else 0.5
    yield from _check_time(ledger, point, began)
    if point.available:
        yield from check_inputs(ledger, point, rows[who, point.index])
        if decision["state"]["mood"] != (2 if person.mood is None else person.mood):
            yield Finding(3, "a decision does not use the latest state", str(point))
    yield from wording.check_choice(ledger, point, decision)
    outbox.expect_texts(ledger, point, decision)


def _check_time(ledger, point, began):
    world, person = ledger.world, ledger.world.people[point.who]
    if point.component not in world.dispatched():
        yield Finding(6, "the service decides a phone's point", str(point))
        return
    if point.moment not in world.moments(person, point.component, point.day, point.time_of_day):
        yield Finding(5, "a point's moment is not in its window", f"{point}: {point.moment}")
    if ledger.now != max(point.moment, began):  # a change can move it into the past
        detail = f"{point}: at {ledger.now}, for {point.moment}"
        yield Finding(6, "a point is not decided at its moment", detail)
    if point.moment < person.enrolled_at or not _is_in_trial(
        world, person, point.component, point.day
    ):
        yield Finding(1, "a point outside the person's trial is decided", str(point))


def _is_in_trial(world, person, component, day):
    return (
        not (world.closed or person.withdrawn)
        and day <= world.protocol["days"]
        and person.has_consent(day)
        and world.is_scheduled(person, component, day)
    )


def _surely_due(ledger):
    """Each point after its component's last decided one, for all of whose window they took part."""
    world = ledger.world
    for who, person in world.people.items():
        for component in world.dispatched():
            slots = world.schedule(person, [component], world.protocol["days"])
            decided = {(own.day, own.time_of_day) for own in ledger.points_of(who, component)}
            for day, time_of_day in reversed(slots):
                if (day, time_of_day) in decided:
                    break
                moments = world.moments(person, component, day, time_of_day)
                first, last = min(moments), max(moments)
                since = [then for ended, then in ledger.earlier_worlds if ended >= first]
                if last <= ledger.now and all(
                    who in then.people
                    and then.people[who].start_date == person.start_date
                    and _is_in_trial(then, then.people[who], component, day)
                    for then in (*since, world)
                ):
                    yield who, component, day, time_of_day
