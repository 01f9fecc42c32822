"""The methods' sentences on each amendment: what it changed, when, and why."""

from collections.abc import Iterator, Mapping
from typing import Any

from app.service.manuscript.methods_allocation import allocation_ratio
from app.service.manuscript.methods_rules import arm_clauses
from app.service.manuscript.prose import counted, listed, named, number, quoted
from app.service.manuscript.record import Amendment, TrialRecord
from app.trial.protocol.inherited import comparable_keys
from app.trial.wording import words

_Path = tuple[str, ...]

# What a journal calls each key that can be amended, or each key of a table that can.
_SUBJECTS = {
    "policy": "the probability of a message",
    "days": "the number of days of participation",
    "reward.min": "the lowest reward",
    "reward.max": "the highest reward",
    "action_cost": "a message's assumed delayed cost",
    "first_reward_sd": "the starting standard deviation of rewards",
    "allocation.lower": "the lowest learned probability",
    "allocation.upper": "the highest learned probability",
    "allocation.b": "the steepness b of the probability curve",
    "allocation.c": "the offset c of the probability curve",
    "allocation.uncertainty": "the weight of the posterior variance in the probability",
    "allocation.follows_noise": "the rescaling of b by the fitted noise",
    "fixed_probability": "the fixed probability",
    "fallback_probability": "the fallback probability",
    "update_time": "the time of the model's update",
    "update_every_days": "the number of days between updates",
    "hyperparameter_every_days": "the number of days between estimates of the variances",
    "late_hours": "the number of hours for which a day's points stayed open after its end",
    "out_of_range": "the handling of values outside their range",
    "extra_fields": "the handling of unknown fields in reports",
    "warm_up.days": "the warm-up's number of days",
    "warm_up.participants": "the warm-up's number of participants",
    "warm_up.probability": "the warm-up's probability",
    "max_messages_per_day": "the daily limit on messages",
    "max_messages_per_week": "the weekly limit on messages",
    "min_points_between_messages": "the least number of points between messages",
    "min_minutes_between_messages": "the least number of minutes between messages",
    "min_minutes_between_events": "the least number of minutes between events",
    "expires_after_minutes": "the number of minutes after which a point expired",
    "send": "the sending of messages",
    "day_starts_at": "the start of the study day",
    "budget.messages_per_day": "the daily budget of messages",
    "budget.expected_points": "the budget's expected number of points a day",
    "budget.split_at": "the times at which the budget's blocks began",
    "budget.lower": "the budget's lowest probability",
    "budget.upper": "the budget's highest probability",
    "ahead_days": "the number of days that phones could fetch ahead",
    "only_after": "the component whose message had to come first",
    "only_in": "the list of its arms",
    "among": "the list of the arms that it took",
}
# These are told without their values, which are wording, or could place the trial.
_WITHOUT_VALUES = {
    "timezone": "the study's time zone was changed",
    "texts": "the bank of message texts was changed",
    "question": "the question's wording or its accepted answers were changed",
    "keywords": "the words for opting out and in were changed",
}
_ROWS = {"state": "context variable", "outcomes": "outcome", "factors": "factor"}
_ROW_KEYS = {
    "min": "the lower bound",
    "max": "the upper bound",
    "default": "the default",
    "values": "the list of values",
    "steepness": "the steepness",
    "exploration": "the weight of the starting probabilities",
}
_VALUES = {
    "policy": {
        "rebandit": "learned for each participant",
        "blr": "learned for all together",
        "fixed": "fixed",
        "budget": "set by a budget",
    },
    "out_of_range": {"refuse": "refusing them", "clip": "clipping them"},
    "extra_fields": {"refuse": "refusing them", "keep": "keeping them"},
}


def amendment_sentences(record: TrialRecord) -> Iterator[str]:
    """Yield the sentences on each amendment that was made once someone was enrolled."""
    if not record.amendments:
        yield "The service's protocol was not amended after the first enrolment."
        return
    occasions = counted(len(record.amendments), "occasion")
    yield f"After the first enrolment, the service's protocol was amended on {occasions}."
    for amendment in record.amendments:
        day = amendment.made_on
        when = f"On {day.day} {day:%B %Y}, with" if day else "With"
        changes = "; ".join(dict.fromkeys(_changes(amendment))) or "no setting in force changed"
        reason = (
            f" (reason recorded: “{' '.join(amendment.reason.split())}”)"
            if amendment.reason
            else ""
        )
        yield f"{when} {counted(amendment.enrolled, 'participant')} enrolled, {changes}{reason}."


def _changes(amendment: Amendment) -> Iterator[str]:
    """Yield a clause for each change that an amendment made."""
    before, after = amendment.before, amendment.after
    both = comparable_keys(before, after)
    yield from _key_changes(*both)
    yield from _arm_changes(amendment, None, *both)
    for name in after.components:
        old, new = (keys["components"][name] for keys in both)
        yield from (f"in {named('component', [name])}, {made}" for made in _key_changes(old, new))
    for name in after.stages:
        old, new = (keys["stages"][name] for keys in both)
        clauses = *_key_changes(old, new), *_arm_changes(amendment, name, old, new)
        yield from (f"in {named('stage', [name])}, {made}" for made in clauses)


def _arm_changes(
    amendment: Amendment, stage: str | None, old: Mapping[str, Any], new: Mapping[str, Any]
) -> Iterator[str]:
    """Yield a clause for each change to the arms in these keys: the study's, or a stage's."""
    before, after = amendment.before, amendment.after
    old_arms = before.arms_of(stage)
    for name, arm in after.arms_of(stage).items():
        title = named("arm", [name])
        if name not in old_arms:
            yield f"{title} was added ({'; '.join(arm_clauses(after, stage, name))})"
            continue
        if bool(arm.share) != bool(old_arms[name].share):
            yield f"{title} was {'opened' if arm.share else 'closed'} to new participants"
        changes = _key_changes(old["arms"][name], new["arms"][name])
        yield from (f"in {title}, {made}" for made in changes)
    if after.open_shares(stage) != before.open_shares(stage):
        yield f"allocation was from then on {allocation_ratio(after.open_shares(stage))}"


def _key_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """Yield a clause for each key that differs, but for the arms, components and stages."""
    for name in {**old, **new}:
        if name in ("arms", "components", "stages", "share") or old.get(name) == new.get(name):
            continue
        if name in _WITHOUT_VALUES:
            yield _WITHOUT_VALUES[name]
            continue
        for path, was, became in _leaves((name,), old.get(name), new.get(name)):
            yield _change(path, was, became)


def _leaves(path: _Path, old: Any, new: Any) -> Iterator[tuple[_Path, Any, Any]]:
    """Yield each value within a key that differs. Shares count as one, since they are relative."""
    is_table = isinstance(old, dict) or isinstance(new, dict)
    is_shares = path == ("messages",) or (path[0] == "factors" and path[2:3] == ("shares",))
    if path[0] in _ROWS and len(path) == 2 and old is None and _is_whole_row(new):
        yield path, old, new
    elif is_table and not is_shares:
        old, new = old or {}, new or {}
        for name in {**old, **new}:
            yield from _leaves((*path, name), old.get(name), new.get(name))
    elif old != new:
        yield path, old, new


def _is_whole_row(row: Mapping[str, Any]) -> bool:
    """Whether this is all of an outcome or of a fixed factor, and not an override of some keys."""
    return "min" in row or (row.get("learned") is False and bool(row.get("shares")))


def _change(path: _Path, old: Any, new: Any) -> str:
    """Say how one value changed."""
    match path:
        case ("outcomes", name) if new:
            bounds = f"from {number(new['min'])} to {number(new['max'])}"
            return f"{named('outcome', [name])} ({bounds}) was recorded from then on"
        case ("factors", name) if new:
            mix = _value(path, new["shares"])
            by = f", or by {listed(map(quoted, new['shares_by']))}" if new.get("shares_by") else ""
            return f"{named('factor', [name])} was drawn from then on, in the mix {mix}{by}"
    subject = _subject(path)
    if old is None:
        return f"{subject} was set to {_value(path, new)}"
    if new is None:
        return f"the setting of {subject} ({_value(path, old)}) was removed"
    return f"{subject} was changed from {_value(path, old)} to {_value(path, new)}"


def _subject(path: _Path) -> str:
    """Name the value at this path."""
    match path:
        case ("messages",):
            return "the mix of the kinds of message"
        case ("dispatch", _, time_of_day):
            return f"the time of {named('point', [time_of_day])}"
        case ("factors", factor, "shares"):
            return f"the mix of {named('factor', [factor])}"
        case ("factors", factor, "shares_by", attribute, value, level):
            where = f"where {words(attribute)} was {quoted(value)}"
            return f"the share of {quoted(level)} in {named('factor', [factor])}, {where},"
        case (table, row, key) if table in _ROWS:
            part = _ROW_KEYS.get(key, f"the setting {quoted(key)}")
            return f"{part} of {named(_ROWS[table], [row])}"
    return _SUBJECTS.get(".".join(path), f"the setting {quoted('.'.join(path))}")


def _value(path: _Path, value: Any) -> str:
    """Write a value of the protocol."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, int | float):
        return number(value)
    if isinstance(value, dict):
        return f"{':'.join(map(number, value.values()))} ({listed(map(quoted, value))})"
    if isinstance(value, list):
        return f"({listed(map(quoted, value))})" if value else "none"
    return _VALUES.get(path[0], {}).get(value, quoted(value))
