"""A study's settings at one time, as its protocol and its accepted changes have made them."""

from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

CAPS = (
    "max_messages_per_day",
    "max_messages_per_week",
    "min_points_between_messages",
    "min_minutes_between_messages",
)
_STUDY_FLAGS = {
    "pause_study": ("paused", True),
    "resume_study": ("paused", False),
    "close_study": ("closed", True),
    "reopen_study": ("closed", False),
}
_FLAGS = {
    "resume": {"paused": False, "paused_until": None},
    "opt-out": {"opted_out": True},
    "opt-in": {"opted_out": False},
    "withdraw": {"withdrawn": True},
    "reinstate": {"withdrawn": False},
    "exclude": {"excluded": True},
    "include": {"excluded": False},
    "erase": {"erased": True, "excluded": True, "withdrawn": True},
}
CHANGES = {"enrol", "amend", "pause", "amend_study", *_STUDY_FLAGS, *_FLAGS}
_TIMES = ["morning", "noon", "evening"]
_WEEK = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]


@dataclass
class Person:
    timezone: str
    start_date: date = None
    consent_start_date: date = None
    consent_end_date: date = None
    notification_times: dict = None
    attributes: dict = None
    arm: str = None
    arm_was_given: bool = False
    stages: dict = field(default_factory=dict)  # None where they did not qualify
    enrolled_at: datetime = None
    period: int = None
    paused: bool = False
    paused_until: date = None
    opted_out: bool = False
    withdrawn: bool = False
    excluded: bool = False
    erased: bool = False
    contact: dict = None
    mood: int = None  # this and `available` are the latest that were sent
    available: bool = True

    def set(self, values):
        for name, value in values.items():
            is_date = value and name.endswith(("_date", "_until"))
            setattr(self, name, date.fromisoformat(value) if is_date else value)

    def date_of(self, day):
        return self.start_date + timedelta(days=day - 1)

    def has_consent(self, day):
        on = self.date_of(day)
        return (self.consent_start_date or on) <= on <= (self.consent_end_date or on)

    def is_paused_on(self, day):
        return self.paused and self.date_of(day) < (self.paused_until or date.max)


class World:
    def __init__(self, protocol):
        self.versions = {1: protocol}
        self.version = 1
        self.paused = self.closed = False
        self.people = {}

    @property
    def protocol(self):
        return self.versions[self.version]

    def apply(self, step, answer=None):
        """Make a change that the service has accepted. Its answer tells what only it can know."""
        do, body, answer = step["do"], step.get("body", {}), answer or {}
        if do == "enrol":
            self.people[step["who"]] = Person(self.protocol.get("timezone", "UTC"))
            body = {"arm": answer.get("arm"), "arm_was_given": "arm" in body} | body
        if do == "amend_study":
            amended = _merged(self.protocol, body["changes"])
            self.version = answer.get("protocol_version", self.version + 1)
            self.versions[self.version] = amended
        elif do in _STUDY_FLAGS:
            setattr(self, *_STUDY_FLAGS[do])
        elif do == "pause":
            self.people[step["who"]].set({"paused": True, "paused_until": body.get("until")})
        else:
            self.people[step["who"]].set(_FLAGS.get(do, body))

    # The schedule

    def components(self):
        return list(self.protocol.get("components") or [None])

    def is_triggered(self, component):
        return bool(self._own_keys(component).get("triggered"))

    def times_of_day(self, component=None):
        """One component's, or with None all of the study's."""
        if self.protocol.get("design") != "custom":
            return ["morning", "evening"]
        names = [component] if component else self.components()
        used = {name for own in names for name in self._own_keys(own).get("times_of_day", [])}
        return [name for name in _TIMES if name in used]

    def is_scheduled(self, person, component, day):
        keys = self.protocol | self._own_keys(component)
        days = range(keys.get("first_day", 1), day + 1, keys.get("every_days", 1))
        return (
            _WEEK[person.date_of(day).weekday()] in keys.get("weekdays", _WEEK)
            and day in days
            and person.arm in keys.get("only_in", [person.arm])
        )

    def schedule(self, person, components, last_day):
        """In order, each day and time of day at which one of these components has a point."""
        return [
            (day, name)
            for day in range(1, last_day + 1)
            for name in _TIMES
            if any(
                name in self.times_of_day(own) and self.is_scheduled(person, own, day)
                for own in components
            )
        ]

    def _own_keys(self, component):
        return self.protocol.get("components", {}).get(component, self.protocol)

    # Where the service keeps the time

    def dispatched(self):
        return [
            name
            for name in self.components()
            if not self.is_triggered(name) and "dispatch" in self.protocol | self._own_keys(name)
        ]

    def moments(self, person, component, day, time_of_day):
        """Each instant at which a dispatched point may fall."""
        if own := self.notification_time(person, day, time_of_day):
            return [own]
        times = self.protocol.get("dispatch", {}).get("times", {})
        times = times | self._own_keys(component).get("dispatch", {}).get("times", {})
        minutes = []
        for window in times[time_of_day].split(","):
            ends = [60 * int(end[:2]) + int(end[3:]) for end in window.strip().split("-")]
            minutes += range(*ends) if len(ends) == 2 else ends
        return [self.instant(person, day, time(*divmod(minute, 60))) for minute in minutes]

    def question(self, component, version=None):
        study = self.versions[version or self.version]
        return (study | study.get("components", {}).get(component, {})).get("question")

    def expiry(self, person, component):
        minutes = self.key("expires_after_minutes", person, component)
        return 30 if minutes is None and component in self.dispatched() else minutes

    # The calendar. A `zone` replaces the one on record.

    def instant(self, person, day, clock_time, zone=None):
        on = person.date_of(day + (clock_time < self._day_starts_at))
        return datetime.combine(on, clock_time, zone or ZoneInfo(person.timezone)).astimezone(UTC)

    def start_of(self, person, day, zone=None):
        return self.instant(person, day, self._day_starts_at, zone)

    def day_at(self, person, instant, zone=None):
        day = (instant.date() - person.start_date).days + 3
        while self.start_of(person, day, zone) > instant:
            day -= 1
        return day

    def notification_time(self, person, day, time_of_day):
        clock_time = (person.notification_times or {}).get(time_of_day)
        return clock_time and self.instant(person, day, time.fromisoformat(clock_time))

    @property
    def _day_starts_at(self):
        return time.fromisoformat(self.protocol.get("day_starts_at", "00:00"))

    # Stops

    def stops_on(self, person, day):
        """The stops that cover this day, if nothing more is changed."""
        stops = {
            "study_paused": self.paused,
            "study_closed": self.closed,
            "withdrawn": person.withdrawn,
            "opted_out": person.opted_out,
            "paused": person.is_paused_on(day),
            "consent_ended": person.date_of(day) > (person.consent_end_date or date.max),
            "past_last_day": day > self.protocol["days"],
        }
        return {name for name, holds in stops.items() if holds}

    def stops_at(self, person, instant):
        return self.stops_on(person, self.day_at(person, instant))

    # Arms and components

    def key(self, name, person, component, version=None):
        """A component's value, or else the last stage's, the arm's, or else the study's."""
        layers = self._layers(person, component, version)
        return next((keys[name] for keys in layers if keys.get(name) is not None), None)

    def send(self, person, component):
        """`never` or `always` in a study or an arm holds for all its components."""
        shared = self.key("send", person, None)
        return shared if shared in ("never", "always") else self.key("send", person, component)

    def caps(self, person, component, version=None):
        """Each cap's name and limit, and the components whose messages it counts."""
        own = self._layers(person, component, version)[0]
        shared = [(name, self.key(name, person, None, version), self.components()) for name in CAPS]
        caps = shared + [(name, own.get(name), [component]) for name in CAPS]
        return [cap for cap in caps if cap[1] is not None]

    def _layers(self, person, component, version):
        study = self.versions[version or self.version]
        arm = study.get("arms", {}).get(person.arm, {})
        stage_arms = [
            stage["arms"].get(person.stages.get(name), {})
            for name, stage in study.get("stages", {}).items()
        ]
        return study.get("components", {}).get(component, {}), *reversed(stage_arms), arm, study

    def supersedes(self, person, point):
        """Whether a stage has given the person other rules since this point was decided ahead."""
        return point.ahead and any(
            self.protocol["stages"][name]["arms"][arm].keys() - {"share"}
            for name, arm in person.stages.items()
            if arm and name not in point.stages
        )


def _merged(current, changes):
    if not (isinstance(current, dict) and isinstance(changes, dict)):
        return changes
    return current | {name: _merged(current.get(name), value) for name, value in changes.items()}
