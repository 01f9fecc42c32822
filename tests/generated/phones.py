"""What a participant's phone sends on one day, with all the ways in which that goes wrong."""

from datetime import UTC, datetime, time, timedelta, timezone
from zoneinfo import ZoneInfo

from tests.generated.protocols import ZONES
from tests.generated.staff import step

_USUAL_TIMES = {"morning": "09:00", "noon": "12:00", "evening": "20:00"}
_ODD_OFFSETS = [timedelta(seconds=2), timedelta(hours=16), timedelta(hours=-17)]


class PhoneDay:
    """`world` is the study as the day begins, so a phone hears of changes only on the next day."""

    def __init__(self, rng, world, who, day):
        self.rng, self.world, self.who, self.day = rng, world, who, day
        self.person = world.people[who]
        self.begins = world.start_of(self.person, day)
        is_away = rng.random() < 0.08  # and has not told the service
        self.zone = ZoneInfo(rng.choice(ZONES) if is_away else self.person.timezone)
        is_offline = world.protocol.get("ahead_days") and rng.random() < 0.35
        self.online_from = self.begins + timedelta(
            hours=rng.choice([13, 22, 30]) * bool(is_offline)
        )

    def steps(self):
        if self.day > self.world.protocol["days"]:
            return self._closing_reports()
        steps = self._fetch()
        for component in self.world.components():
            if self.world.is_triggered(component):
                steps += self._events(component)
            for time_of_day in self.world.times_of_day(component):
                steps += self._scheduled(component, time_of_day)
        if self._chance(0.4):
            steps.append(step(self._any_time(), "status", self.who))
        return steps

    def _fetch(self):
        most = self.world.protocol.get("ahead_days")
        if not most or not self._chance(0.85 if self.day == 1 else 0.4):
            return []
        now = self.begins + timedelta(hours=self.rng.choice([-3, 0, 1, 1, 10]))
        return [step(now, "ahead", self.who, days=self.rng.choice([most, most, 1]))]

    def _scheduled(self, component, time_of_day):
        if self._chance(0.95 if component in self.world.dispatched() else 0.12):
            return []
        times = self.person.notification_times or _USUAL_TIMES
        clock_time = time.fromisoformat(times[time_of_day])
        moment = self.world.instant(self.person, self.day, clock_time, self.zone)
        moment += timedelta(minutes=self.rng.choices([0, 1, 100, -150], [12, 3, 2, 1])[0])
        delay = timedelta(hours=self.rng.choices([0, 0.2, 3, 7, 16, 27], [20, 2, 2, 2, 1, 1])[0])
        now = max(moment + delay, self.online_from)
        body = self._body(component) | {"time_of_day": time_of_day}
        body |= {"day": self.day} if self._chance(0.45) else self._stamps(moment, now)
        if not self._chance(0.4 if now > moment else 0.03):
            return self._decision(now, body)
        steps = [step(now, "report", self.who, **body)]
        if self._chance(0.25):
            steps.append(self._again(now, timedelta(minutes=20), body))
        return steps

    def _events(self, component):
        steps = []
        for _ in range(self.rng.choice([0, 1, 1, 2, 3])):
            moment = self._any_time()
            now = moment + timedelta(minutes=self.rng.choices([0, 10, 240], [8, 1, 2])[0])
            if self._chance(0.85):
                steps += self._decision(now, self._body(component) | self._stamps(moment, now))
                continue
            moments = [moment - timedelta(milliseconds=lag) for lag in (30, 15, 0)]
            bodies = [self._body(component) | {"at": self._shown(at)} for at in moments]
            burst = [step(now, "decide", self.who, **body) for body in bodies]
            steps += burst if self._chance(0.5) else [{"now": now, "do": "race", "steps": burst}]
        return steps

    def _decision(self, now, body):
        if self._chance(0.1):
            body["available"] = False
        if self._chance(0.1):
            body["points_left"] = self.rng.randrange(3)
        asked = step(now, "decide", self.who, **body)
        steps = [asked]
        if self._chance(0.08):
            rival = asked if self._chance(0.7) else step(now, "pause", self.who)
            steps = [{"now": now, "do": "race", "steps": [asked, rival]}]
            steps += [step(now, "resume", self.who)] * (rival is not asked)
        if self._chance(0.15):
            changed = [{}, {}, {"available": not body.get("available", True)}, self._body(None)]
            wait = timedelta(hours=self.rng.choice([0, 0, 4, 20]))
            steps.append(self._again(now, wait, body | self.rng.choice(changed)))
        if self._chance(0.3):
            steps.append(step(now, "reward", self.who, reward=self.rng.randrange(4)))
        if self._chance(0.04):
            value = self.rng.choice([None, 1])
            steps.append(step(now, "reward", self.who, reward=value, correction=True))
        if self._chance(0.08):
            steps.append(
                step(now, "delivery", self.who, status=self.rng.choice(["shown", "failed"]))
            )
        return steps

    def _again(self, now, wait, body):
        if "sent_at" in body:
            body = body | {"sent_at": (datetime.fromisoformat(body["sent_at"]) + wait).isoformat()}
        return step(now + wait, "decide", self.who, **body)

    def _closing_reports(self):
        now = self.begins + timedelta(hours=9)
        return [
            step(now, "report", self.who, day=self.day, time_of_day=times[0], **self._body(name))
            for name in self.world.components()
            if (times := self.world.times_of_day(name)) and self._chance(0.7)
        ]

    def _body(self, component):
        if self.world.protocol.get("design") == "custom":
            report = {"state": {"mood": self.rng.randrange(6)}}
            is_event = self.world.is_triggered(component)
            report |= (
                {"reward": self.rng.randrange(4)} if not is_event and self._chance(0.7) else {}
            )
        else:
            report = {"finished_ema": self._chance(0.7), "app_use_flag": self._chance(0.5)}
        return {"report": report} | ({"component": component} if component else {})

    def _stamps(self, moment, now):
        """`at` and perhaps `sent_at`, by a clock that may be wrong."""
        error = timedelta(minutes=self.rng.choices([0, 40, -40, 180, -4320], [40, 2, 2, 1, 1])[0])
        if self._chance(0.02):
            return {"at": moment.astimezone(timezone(self.rng.choice(_ODD_OFFSETS))).isoformat()}
        stamps = {"at": self._shown(moment + error)}
        if error or self._chance(0.3):
            stamps["sent_at"] = self._shown(now + error)
        return stamps

    def _shown(self, instant):
        return instant.astimezone(UTC if self._chance(0.15) else self.zone).isoformat()

    def _any_time(self):
        return self.begins + timedelta(
            minutes=30 * self.rng.randrange(48) + self.rng.choice([0, 5])
        )

    def _chance(self, probability):
        return self.rng.random() < probability
