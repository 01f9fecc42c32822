"""A synthetic trial with arms, learned factors, events, and decisions that were made ahead.

Some of those are cancelled, and one phone ends with a full outbox.
"""

from datetime import timedelta

from app.client import Client, MemoryStorage
from tests.harness import ADMIN_KEY, START, expect
from tests.sensing import SENSING, sensed
from tests.timed import BUDGET, minute

STUDY_ID = "offline"
PROTOCOL = SENSING | {
    "days": 8,
    "ahead_days": 4,
    "outcomes": {"mood": {"min": 0, "max": 5}},
    "day_starts_at": "04:00",
    "max_messages_per_day": 2,
    "min_minutes_between_messages": 120,
    "arms": {"adaptive": {"share": 2}, "always": {"send": "always"}, "never": {"send": "never"}},
    "components": {
        "walk": {"factors": {"tone": {"shares": {"warm": 1, "brisk": 1}, "learned": True}}},
        "sit": BUDGET | {"triggered": True, "max_points_per_day": 4},
        "thanks": {"times_of_day": ["evening"], "only_after": "walk", "policy": "fixed"},
    },
}
TIMES = {"morning": "08:00", "evening": "20:00"}
ARMS = {
    "online": "adaptive",
    "paused": "adaptive",
    "moved": "always",
    "ended": "always",
    "untimed": "always",
    "withdrawn": "never",
    "away": "always",
}
UPGRADED_AT = minute(60, day=4)


class Phone:
    """The participant "away", whose client cannot reach the service after its first fetch."""

    def __init__(self, url, token, memory=None):
        self.storage, self.now = MemoryStorage(), START
        self._key = f"rebandit:{STUDY_ID}/away"
        if memory:
            self.storage.update(self._key, lambda _: memory)
        self.client = Client(url, STUDY_ID, "away", token, self.storage, now=lambda: self.now)

    def memory(self):
        kept = []
        self.storage.update(self._key, lambda text: kept.append(text) or text)
        return kept[0]


def play_offline_trial(service):
    """Returns the study, and the token and the client's memory of the phone that is away."""
    study = service.study(study_id=STUDY_ID, **PROTOCOL)
    for who, arm in ARMS.items():
        times = None if who == "untimed" else TIMES
        token = study.enrol(who, arm=arm, notification_times=times)["token"]
    online = Phone(service.url, token)
    online.client.fetch_ahead(state={"steps": 0.5})
    away = Phone("http://127.0.0.1:1", token, online.memory())
    for who in ("paused", "moved", "ended", "withdrawn"):
        body = {"days": 4, "state": {"steps": 0.25}}
        expect(study.post(f"/participants/{who}/decisions/ahead", body), 201)
    changes = {
        1: [
            lambda: study.staff("amend", "ended", consent_end_date="2027-01-05"),
            lambda: study.staff("pause", "paused", until="2027-01-06"),
        ],
        2: [lambda: study.staff("withdraw", "withdrawn")],
        3: [lambda: study.staff("amend", "moved", notification_times=TIMES | {"morning": "19:00"})],
        6: [lambda: study.staff("pause", "paused")],
    }
    for number in range(1, 7):
        now, time_of_day = _point(number)
        expect(study.set_clock(now), 200)
        for change in changes.get(number, ()):
            change().raise_for_status()
        for who in ("online", "paused", "ended", "untimed"):
            study.post(f"/participants/{who}/decisions", _request(number))
        away.now = now
        away.client.decide(time_of_day, sensed(number), component="walk", retry=False)
        expect(study.set_clock(now + timedelta(hours=3)), 200)
        for who in ("online", "moved", "untimed"):
            body = {"at": (now + timedelta(hours=3)).isoformat(), "report": sensed()}
            expect(study.post(f"/participants/{who}/decisions", body), 201)
    expect(study.reward(1, None, "ended", outcomes={"mood": 3}), 201)
    expect(study.set_clock(UPGRADED_AT), 200)
    return study, {"token": token, "memory": away.memory()}


def repeats(study):
    """Requests that were answered before, each with the answer that it must get for ever."""
    for number in range(1, 7):
        for who in ("online", "paused", "ended"):
            path, body = f"{study.path}/participants/{who}/decisions", _request(number)
            answer = study.service.http.post(path, json=body)
            request = {"method": "POST", "path": path, "key": ADMIN_KEY, "body": body}
            yield request | {"status": answer.status_code, "answer": answer.json()}


def _point(number):
    """The time and the name of the trial's first, second, … point of the component "walk"."""
    return START + timedelta(hours=12 * (number - 1)), "morning" if number % 2 else "evening"


def _request(number):
    now, time_of_day = _point(number)
    point = {"time_of_day": time_of_day, "component": "walk", "at": now.isoformat()}
    return point | {"report": sensed(number), "available": number != 4}
