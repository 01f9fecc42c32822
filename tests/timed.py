"""Short ways to play a study by a phone's clock."""

from datetime import datetime, timedelta

from tests.harness import START, expect
from tests.sensing import SENSING, sensed

EVENTS = {name: SENSING[name] for name in SENSING if name != "times_of_day"} | {"triggered": True}
BUDGET = {"policy": "budget", "budget": {"messages_per_day": 1.5, "expected_points": 6}}


def split_at(*times):
    return BUDGET | {"budget": BUDGET["budget"] | {"split_at": list(times)}}


def minute(number, day=1):
    """After 08:00 UTC."""
    return START + timedelta(days=day - 1, minutes=number)


def ask_at(study, at, who="p1", route="decisions", **more):
    at = at if isinstance(at, str) else at.isoformat()
    return study.post(f"/participants/{who}/{route}", {"at": at, "report": sensed()} | more)


def live(study, at, who="p1", **more):
    """It asks at that very time."""
    moment = datetime.fromisoformat(at) if isinstance(at, str) else at
    expect(study.set_clock(moment), 200)
    return expect(ask_at(study, at, who, **more), 201)


def incidents(study):
    return [one["kind"] for one in study.items("/incidents") if one["kind"] != "caught_up"]


# Every rule of time at once.
TIMED = SENSING | {
    "preset": "recommended-2",
    "day_starts_at": "04:00",
    "expires_after_minutes": 30,
    "min_minutes_between_messages": 45,
    "max_messages_per_week": 12,
    "ahead_days": 2,
    "arms": {"treated": {"share": 3}, "untreated": {"send": "never"}},
    "components": {"walk": {}, "sit": BUDGET | {"triggered": True}},
}
