"""What staff do in a trial: enrolments, changes, amendments, and a restore."""

from datetime import timedelta

from tests.generated.protocols import SITES, ZONES, generate_amendment

_CLOCK_TIMES = {
    "morning": ["07:00", "09:00", "09:00", "11:00"],
    "noon": ["11:02", "12:00", "14:00"],
    "evening": ["14:30", "18:00", "20:00", "23:30", "00:30"],
}
_WEIGHTS = {
    "pause": 6, "pause_until": 5, "pause_study": 4, "withdraw": 3, "close_study": 1, "consent": 4,
    "travel": 5, "times": 4, "amend_study": 9, "exclude": 1, "attributes": 1, "start_date": 1,
    "token": 1, "erase": 0.4, "update": 0.5,
}  # fmt: skip
_UNDONE_BY = {
    "pause": "resume",
    "pause_study": "resume_study",
    "withdraw": "reinstate",
    "close_study": "reopen_study",
    "exclude": "include",
}


def step(now, do, who=None, **body):
    return {"now": now, "do": do} | ({"who": who} if who else {}) | ({"body": body} if body else {})


def enrolment(rng, world, who, now):
    start = now.date() + timedelta(days=1)
    body = {"start_date": start.isoformat(), "attributes": {"site": rng.choice(SITES)}}
    if rng.random() < 0.7:
        body["timezone"] = rng.choice(ZONES)
    if rng.random() < 0.8:
        body["notification_times"] = _notification_times(rng, world)
    if rng.random() < 0.15:
        body["consent_end_date"] = (start + timedelta(days=rng.randrange(1, 4))).isoformat()
    if rng.random() < 0.08:
        body["consent_start_date"] = (start + timedelta(days=1)).isoformat()
    if "arms" in world.protocol and rng.random() < 0.3:
        body["arm"] = rng.choice(list(world.protocol["arms"]))
    return step(now, "enrol", who, **body)


def change(rng, world, now):
    """The steps of one change, and perhaps of its undoing."""
    kind = rng.choices(list(_WEIGHTS), list(_WEIGHTS.values()))[0]
    who = None if kind.endswith("_study") or kind == "update" else rng.choice(list(world.people))
    do, body = _request(rng, world, kind, who, now)
    steps = [step(now, do, who, **body)]
    later = now + timedelta(hours=rng.choice([0.5, 2, 6, 14, 26, 40]))
    if do in _UNDONE_BY and rng.random() < (0.3 if kind == "pause_until" else 0.8):
        steps.append(step(later, _UNDONE_BY[do], who))
    if kind == "consent" and rng.random() < 0.4:
        steps.append(step(later, "amend", who, consent_end_date=None))
    return steps


def opt_out(rng, world, now):
    """The steps of an opt-out, and perhaps of a resumption that must not end it, and an opt-in."""
    who = rng.choice(list(world.people))
    later = now + timedelta(hours=rng.choice([0.5, 2, 6, 14, 26, 40]))
    steps = [step(now, "opt-out", who)]
    if rng.random() < 0.3:
        steps.append(step(now + timedelta(minutes=10), "resume", who))
    if rng.random() < 0.7:
        steps.append(step(later, "opt-in", who))
    return steps


def loss(rng, now):
    """A backup, and the restore that undoes all that happened after it."""
    restored = now + timedelta(hours=rng.choice([1, 5, 12, 30]))
    steps = [step(now, "backup")]
    if rng.random() < 0.3:
        steps.append(step(now, "amend_study", changes={"ahead_days": 3}))
    resumed = restored + timedelta(minutes=rng.choice([0, 0, 90]))
    return [*steps, step(restored, "restore"), step(resumed, "resume_study")]


def _request(rng, world, kind, who, now):
    def in_days(*choices):
        person = world.people[who]
        return person.date_of(world.day_at(person, now) + rng.choice(choices)).isoformat()

    match kind:
        case "pause_until":
            return "pause", {"until": in_days(1, 1, 2)}
        case "withdraw":
            return kind, {"accept_late_data": rng.random() < 0.5}
        case "consent":
            return "amend", {"consent_end_date": in_days(-1, 0, 0, 1)}
        case "travel":
            return "amend", {"timezone": rng.choice(ZONES)}
        case "times":
            times = _notification_times(rng, world) if rng.random() < 0.9 else None
            return "amend", {"notification_times": times}
        case "attributes":
            return "amend", {"attributes": {"site": rng.choice(SITES)}}
        case "start_date":
            return "amend", {"start_date": in_days(0, 1)}
        case "amend_study":
            return kind, {"changes": generate_amendment(rng, world.protocol)}
    return kind, {}


def _notification_times(rng, world):
    return {name: rng.choice(_CLOCK_TIMES[name]) for name in world.times_of_day()} or None
