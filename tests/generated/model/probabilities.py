"""A new decision's probability and draw, and the earlier messages that its inputs count."""

from itertools import compress
from math import isclose

from tests.generated.model.ledger import Finding

_DOSAGE_WEIGHTS = [(5 / 6) ** lag for lag in range(6)]


def check_probability(ledger, point, answer):
    if not point.available:
        if answer["action"]:
            yield Finding(1, "an unavailable point has a message", str(point))
        return
    lowest, highest = _bounds(ledger, point, answer)
    if not lowest - 1e-9 <= point.probability <= highest + 1e-9:
        detail = f"{point}: {point.probability}, not {lowest} to {highest}"
        yield Finding(3, "a probability that the protocol does not give", detail)
    if not answer["cancelled"] and answer["action"] != (answer["seed"] / 2**53 < point.probability):
        yield Finding(3, "an action that does not follow from its draw", str(point))


def check_inputs(ledger, point, row):
    """Against the export's row, just after the point was decided."""
    actions = _earlier_actions(ledger, point)
    weighted = sum(compress(_DOSAGE_WEIGHTS, actions))
    expected = {"dosage": weighted / sum(_DOSAGE_WEIGHTS)}
    if not ledger.loss:
        expected["budget_spent"] = sum(
            other.probability
            for other in ledger.points_of(point.who, point.component)
            if other.day == point.day
            and other is not point
            and other.available
            and _is_known_to(ledger, point, other)
            and _share_a_block(ledger, point, row, other)
        )
    for name, counted in _states_of_messages(ledger.world.protocol):
        if counted == point.component:
            expected[name] = sum(actions[:2]) / 2
        elif float(row[name]) and not _has_had_a_message(ledger, point, counted):
            yield Finding(4, "a state counts a message that is cancelled or to come", str(point))
    for name, value in expected.items():
        if row.get(name) and not isclose(float(row[name]), value, abs_tol=1e-6):
            what = name if name in ("dosage", "budget_spent") else "a state"
            detail = f"{point}: {name} is {row[name]}, not {value:.6g}"
            yield Finding(4, f"{what} does not count the messages that stand", detail)


def _share_a_block(ledger, point, row, other):
    """Whether no time at which the budget is split lies between the two, by the phone's clock."""
    world = ledger.world
    budget = world.key("budget", world.people[point.who], point.component) or {}
    if not budget.get("split_at"):
        return True
    day_start = world.protocol.get("day_starts_at", "00:00")

    def in_day(clock):
        return clock < day_start, clock

    first, last = sorted(in_day(own["at"][11:16]) for own in (row, other.row))
    return not any(first < in_day(split) <= last for split in budget["split_at"])


def _is_known_to(ledger, point, other):
    """Notification times need not be in the order of the protocol's times of day."""
    is_settled = not other.pending and other.decided_in_step < point.decided_in_step
    return is_settled or (other.moment, other.index) < (point.moment, point.index)


def _states_of_messages(protocol):
    """Each with the component that it counts. The generator gives them all a window of 2."""
    learner = protocol.get("learning_component", next(iter(protocol.get("components", [None]))))
    states = protocol.get("state", {})
    return [
        (name, rule.get("component", learner))
        for name, rule in states.items()
        if rule.get("from") == "action"
    ]


def _has_had_a_message(ledger, point, component):
    until = max(point.moment, ledger.now)
    return any(
        other.is_message and (not other.pending or other.moment <= until)
        for other in ledger.points_of(point.who, component)
    )


def _earlier_actions(ledger, point):
    """The component's own, the latest first. A day's events count as they arrived."""
    world, person = ledger.world, ledger.world.people[point.who]
    own = sorted(ledger.points_of(point.who, point.component), key=lambda other: -other.index)
    if point.is_event:
        return [other.is_message for other in own if other.index < point.index]
    schedule = world.schedule(person, [point.component], point.day)
    messages = {
        (other.day, other.time_of_day)
        for other in own
        if other.is_message and _is_known_to(ledger, point, other)
    }
    earlier = schedule[: schedule.index((point.day, point.time_of_day))]
    return [place in messages for place in reversed(earlier)]


def _bounds(ledger, point, answer):
    world, person = ledger.world, ledger.world.people[point.who]

    def key(name, default):
        value = world.key(name, person, point.component)
        return default if value is None else value

    send, policy = world.send(person, point.component), key("policy", "rebandit")
    if send in ("never", "always"):
        return (float(send == "always"),) * 2
    if answer["warm_up"]:
        return (key("warm_up", {}).get("probability", 0.5),) * 2
    if policy == "fixed":
        return (key("fixed_probability", 0.5),) * 2
    if policy == "budget":
        return key("budget", {}).get("lower", 0.005), key("budget", {}).get("upper", 0.995)
    curve = (world.key("allocation", person, None) or {}) | key("allocation", {})
    return curve.get("lower", 0.2), curve.get("upper", 0.8)
