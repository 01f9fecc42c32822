"""A participant's phone: punctual, or as unreliable as real ones."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from app.cli.shared.terminal import CommandError
from app.trial.fields import Input, TimeZone
from app.trial.protocol.declaring import MAX_DAYS
from app.trial.protocol.keys import Protocol
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.clocks import clock_doubt, is_stale
from app.trial.schedule.points import EVENT, Point
from simulator.client import Conflicted, ServiceClient
from simulator.days import Planned, plan
from simulator.trial import usual_time
from simulator.worlds.interface import Participant, Turn

_Share = Annotated[float, Field(ge=0, le=1)]


class Habits(Input):
    stagger_days: int = Field(default=0, ge=0, le=MAX_DAYS)
    time_zones: list[TimeZone] = Field(default_factory=list)
    missed: _Share = 0.0
    late: _Share = 0.0
    unavailable: _Share = 0.0
    retries: _Share = 0.0
    dropouts: _Share = 0.0
    travellers: _Share = 0.0
    corrections: _Share = 0.0
    retractions: _Share = 0.0
    offline: _Share = 0.0


REALISTIC = Habits(
    stagger_days=7,
    time_zones=["America/Detroit", "America/Los_Angeles", "Europe/Berlin", "Asia/Kolkata"],
    missed=0.05,
    late=0.05,
    unavailable=0.03,
    retries=0.05,
    dropouts=0.1,
    travellers=0.1,
    corrections=0.1,
    retractions=0.1,
)
# What staff may get wrong in mid-trial, and what undoes it.
_SLIPS = {"withdraw": "reinstate", "pause": "resume"}


class Answer(NamedTuple):
    participant_id: str
    decision: dict[str, Any]
    seconds: float


def _uses_time(protocol: Protocol) -> bool:
    parts = [protocol, *protocol.arms.values(), *protocol.components.values()]
    keys = ("expires_after_minutes", "min_minutes_between_messages", "ahead_days", "triggered")
    is_timed = any(getattr(own, name, None) for own in parts for name in keys)
    return is_timed or protocol.day_starts_at != "00:00"


def _without_reward(turn: Turn) -> dict[str, Any]:
    return {name: value for name, value in turn.body.items() if name not in ("reward", "outcomes")}


class Phone:
    def __init__(
        self,
        client: ServiceClient,
        study_path: str,
        lives: Mapping[str | None, Participant],  # by component
        protocol: Protocol,
        habits: Habits,
        rng: np.random.Generator,
    ) -> None:
        self._client, self._lives, self._habits, self._rng = client, lives, habits, rng
        self._participant = participant = lives[protocol.learning_component]
        self._roster = f"{study_path}/participants"
        self._path = f"{self._roster}/{participant.id}"
        self._protocol, self._token = protocol, ""
        self.arm: str | None = None
        self._previous: dict[str | None, int] = {}  # by component
        self._decided: set[int] = set()
        self._held: dict[int, dict[str, Any]] = {}  # decided ahead, by point
        self._unsent: list[tuple[str, dict[str, Any]]] = []  # each with its route
        participant.start_date += timedelta(days=int(rng.integers(habits.stagger_days + 1)))
        self.start_date = participant.start_date
        self.timezone = str(rng.choice(habits.time_zones or [protocol.timezone]))
        self.points = plan(protocol, self.start_date, rng)
        self._due, self._step = sum(point.day <= protocol.days for point, _ in self.points), -1
        early = min(int(rng.integers(1, max(self._due, 1) + 1)), self._due)
        self._stops_at = early if self._happens(habits.dropouts) else math.inf
        self._moves_at, self._slips_at = map(
            self._some_point, (habits.travellers, habits.corrections)
        )
        zones = habits.time_zones if len(set(habits.time_zones)) > 1 else REALISTIC.time_zones
        self._destination = str(rng.choice([zone for zone in zones if zone != self.timezone]))
        self._retracts_at = self._some_point(habits.retractions) if habits.retractions else None
        days = range(2, protocol.days + 1) if habits.offline else ()
        self._offline_days = {day for day in days if self._happens(habits.offline)}
        self._now, self._tells_time = datetime.min.replace(tzinfo=UTC), _uses_time(protocol)
        self.changes = 0  # how many the service has acknowledged

    def moments(self) -> Iterator[datetime]:
        """Of its `points`."""
        for step, (point, clock_time) in enumerate(self.points):
            yield self._calendar(step).moment_of(point.day, clock_time)

    def _calendar(self, step: int) -> Calendar:
        abroad = self._moves_at is not None and step >= self._moves_at
        zone = self._destination if abroad else self.timezone
        return Calendar(self._protocol.schedule, self.start_date, zone)

    def enrol(self) -> None:
        """Where staff slip, they also type last year's date first."""
        typed = self.start_date - timedelta(days=365 if self._slips_at else 0)
        body = {"id": self._participant.id, "start_date": str(typed), "timezone": self.timezone}
        attributes = self._participant.attributes
        given: dict[str, object] = {"attributes": attributes} if attributes else {}
        if (protocol := self._protocol).ahead_days:
            times = {name: f"{usual_time(protocol, name):%H:%M}" for name in protocol.times_of_day}
            given["notification_times"] = times
        try:
            enrolled = self._client.post(self._roster, body | given)
        except Conflicted:  # the study is our own, so this was a repeat whose first answer was lost
            again = {"reason": "the enrolment's answer was lost"}
            enrolled = self._client.get(self._path) | self._client.post(
                f"{self._path}/token", again
            )
        self._token, self.arm = enrolled["token"], enrolled.get("arm")
        if typed != self.start_date:
            self._change("amend", start_date=str(self.start_date), reason="a simulated typo")

    def live_through(self, planned: Planned, now: datetime) -> Answer | None:
        """Its next point. The participant goes on living whether or not the phone reports."""
        point, self._step, self._now = planned.point, self._step + 1, now
        life, previous = self._lives[point.component], self._previous.get(point.component, 0)
        is_event = point.component in self._protocol.schedule.triggered
        self._previous[point.component] = 0 if is_event else point.index
        if self._step >= self._stops_at:
            if self._step == self._stops_at and self._happens(0.5):  # the others just fall silent
                self._change("withdraw", reason="a simulated dropout", accept_late_data=True)
                self._send_last_reward(life, previous)
            return None
        self._meet_staff()
        turn = life.turn()
        body = self._naming(point) | {"report": _without_reward(turn) if is_event else turn.body}
        if point.day > self._protocol.days:
            if turn.reward is not None or not turn.silent:
                self._unsent.append(("reports", body))
            self._send_unsent()
            return None
        answer = None
        if turn.silent:
            self._send_last_reward(life, previous)
        elif point.day in self._offline_days or self._happens(self._habits.late):
            answer = self._while_offline(point, body)
        elif not self._happens(self._habits.missed):
            answer = self._back_online(lambda: self._decide(body, turn.available))
            self._fetch_ahead()
        self._respond(life, answer, turn.available, is_event)
        if (
            self._retracts_at is not None
            and self._step > self._retracts_at
            and previous in self._decided
        ):
            body = {"reward": None, "correction": True, "reason": "a simulated sensor fault"}
            self._client.post(f"{self._path}/decisions/{previous}/reward", body)
            self._retracts_at = None
        return answer

    def _meet_staff(self) -> None:
        if self._step == self._moves_at:
            self._change("amend", self._token, timezone=self._destination)
        if self._step == self._slips_at:
            slip = str(self._rng.choice(list(_SLIPS)))
            self._change(slip, reason="a simulated slip")
            self._change(_SLIPS[slip], reason="it was the wrong person")

    def _naming(self, point: Point) -> dict[str, Any]:
        """By its clock alone where it can, and as released where the protocol has no use for it."""
        protocol, calendar = self._protocol, self._calendar(self._step)
        named: dict[str, Any] = {"component": point.component} if point.component else {}
        if self._tells_time:
            named["at"] = calendar.on_the_phone(self._now).isoformat()
        if point.component not in protocol.schedule.triggered:
            named["time_of_day"] = point.time_of_day
            if not self._tells_time or calendar.day_at(self._now) != point.day:
                named["day"] = point.day
        return named

    def _respond(
        self, life: Participant, answer: Answer | None, willing: bool, is_event: bool
    ) -> None:
        decision: dict[str, Any] = answer.decision if answer else {"action": 0}
        levels = {name: own["level"] for name, own in decision.get("factors", {}).items()}
        reward = life.respond(decision["action"] * willing, levels)
        if answer is None:
            return
        self._decided.add(index := decision["index"])
        if reward is not None:
            self._send(f"decisions/{index}/reward", {"reward": reward})
        elif is_event:
            self._send_last_reward(life, index)

    def _send_last_reward(self, life: Participant, index: int) -> None:
        """By itself, since no report follows its decision."""
        turn = life.turn()
        if turn.reward is not None and index in self._decided:
            body = {"reward": turn.reward, "outcomes": turn.body.get("outcomes")}
            self._send(f"decisions/{index}/reward", body)

    def _while_offline(self, point: Point, body: dict[str, Any]) -> Answer | None:
        held = None if point.time_of_day == EVENT else self._held.get(point.index)
        self._unsent.append(("decisions" if held else "reports", body))
        return Answer(self._participant.id, held, 0.0) if held else None

    def _fetch_ahead(self) -> None:
        if days := self._protocol.ahead_days:
            fetched = self._client.post(
                f"{self._path}/decisions/ahead", {"days": days}, self._token
            )
            self._held = {decision["index"]: decision for decision in fetched["decisions"]}

    def _back_online(self, decide: Callable[[], Answer]) -> Answer:
        if self._happens(0.5):  # apps should empty their queue first, and not all do
            self._send_unsent()
        answer = decide()
        self._send_unsent()
        return answer

    def _decide(self, body: dict[str, Any], willing: bool) -> Answer:
        available = not self._happens(self._habits.unavailable) and willing
        decision, seconds = self._send("decisions", body | {"available": available})
        return Answer(self._participant.id, decision, seconds)

    def _send_unsent(self) -> None:
        while self._unsent:
            route, body = self._unsent.pop(0)
            self._send("decisions" if self._has_expired(body) else route, body)

    def _has_expired(self, body: dict[str, Any]) -> bool:
        """Then it can be sent as it was, as a careless app would, and is recorded as stale."""
        if "at" not in body or self._protocol.days < self._calendar(self._step).day_at(self._now):
            return False
        at, keys = (
            datetime.fromisoformat(body["at"]),
            self._protocol.part(self.arm, body.get("component")),
        )
        return is_stale(at, self._now, keys.expires_after_minutes) and not clock_doubt(
            at, self._now
        )

    def _send(self, route: str, body: dict[str, Any]) -> tuple[dict[str, Any], float]:
        path, began = f"{self._path}/{route}", time.perf_counter()
        answer = self._client.post(path, body, self._token)
        seconds = time.perf_counter() - began
        repeated = self._happens(self._habits.retries)
        if repeated and self._client.post(path, body, self._token) != answer:
            raise CommandError(f"POST {path} gave another answer when it was repeated")
        return answer, seconds

    def _change(self, route: str, token: str | None = None, **body: object) -> None:
        self._client.post(f"{self._path}/{route}", body, token)
        self.changes += 1

    def _some_point(self, share: float) -> int | None:
        """A place among the decision points, for that share of the participants."""
        step = int(self._rng.integers(max(self._due, 1)))
        return step if self._happens(share) else None

    def _happens(self, share: float) -> bool:
        return self._rng.random() < share
