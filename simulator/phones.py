"""A participant's phone: punctual, or as unreliable as real ones."""

import math
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, NamedTuple
from urllib.parse import quote

import numpy as np
from pydantic import Field

from app.cli.shared.terminal import CommandError
from app.client import Client, MemoryStorage, Notice
from app.trial.fields import Input, TimeZone
from app.trial.protocol.declaring import MAX_DAYS
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.clocks import clock_doubt, is_stale
from app.trial.schedule.points import Point
from simulator.client import Conflicted, ServiceClient
from simulator.days import Planned, plan
from simulator.radio import Radio
from simulator.trial import usual_time
from simulator.worlds.interface import Levels, Participant, Turn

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
_PATIENCE = 3_600  # seconds; the connection gives up sooner


class Answer(NamedTuple):
    participant_id: str
    decision: dict[str, Any]
    seconds: float  # 0 if it was held
    shown: Levels | None  # None without a message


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
        study_id: str,
        lives: Mapping[str | None, Participant],  # by component
        protocol: Protocol,
        habits: Habits,
        rng: np.random.Generator,
    ) -> None:
        self._client, self._lives, self._habits, self._rng = client, lives, habits, rng
        self._participant = participant = lives[protocol.learning_component]
        self._roster = f"/v1/studies/{quote(study_id, safe='')}/participants"
        self._path = f"{self._roster}/{participant.id}"
        self._protocol, self._token = protocol, ""
        self.arm: str | None = None
        self._previous: dict[str | None, int] = {}  # by component
        self._decided: set[int] = set()
        self._study_id = study_id
        self._radio = Radio(client, lambda: self._happens(habits.retries))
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
        self._app = Client(
            "",  # the radio knows the address
            self._study_id,
            self._participant.id,
            self._token,
            MemoryStorage(),
            on_notice=self._on_notice,
            now=lambda: self._now,
            http=self._radio,
        )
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
                self._connect()
                self._change("withdraw", reason="a simulated dropout", accept_late_data=True)
                self._send_last_reward(life, previous)
            return None
        self._meet_staff()
        turn, named = life.turn(), self._naming(point)
        report = _without_reward(turn) if is_event else turn.body
        if point.day > self._protocol.days:
            self._connect()
            if turn.reward is not None or not turn.silent:
                self._app.report(report=report, **named)
            return None
        answer = None
        if turn.silent:
            self._send_last_reward(life, previous)
        elif point.day in self._offline_days or self._happens(self._habits.late):
            self._radio.is_on = False
            answer = self._decide(named, report, turn.available)
        elif not self._happens(self._habits.missed):
            self._connect()
            willing = not self._happens(self._habits.unavailable) and turn.available
            answer = self._decide(named, report, willing)
            if self._protocol.ahead_days:
                self._app.fetch_ahead(deadline=_PATIENCE)
        self._respond(life, answer, is_event)
        self._retract(previous)
        return answer

    def finish(self) -> None:
        """Send what is left."""
        self._connect()

    def _retract(self, index: int) -> None:
        is_due = self._retracts_at is not None and self._step > self._retracts_at
        if is_due and index in self._decided:
            body = {"reward": None, "correction": True, "reason": "a simulated sensor fault"}
            self._client.post(f"{self._path}/decisions/{index}/reward", body)
            self._retracts_at = None

    def _meet_staff(self) -> None:
        if self._step == self._moves_at:
            self._change("amend", self._token, timezone=self._destination)
        if self._step == self._slips_at:
            slip = str(self._rng.choice(list(_SLIPS)))
            self._change(slip, reason="a simulated slip")
            self._change(_SLIPS[slip], reason="it was the wrong person")

    def _naming(self, point: Point) -> dict[str, Any]:
        """By its clock alone where it can; by its day where the protocol has no use for that."""
        calendar = self._calendar(self._step)
        named: dict[str, Any] = {"component": point.component}
        if self._tells_time:
            named["at"] = calendar.on_the_phone(self._now)
        if point.component not in self._protocol.schedule.triggered:
            named["time_of_day"] = point.time_of_day
            if not self._tells_time or calendar.day_at(self._now) != point.day:
                named["day"] = point.day
        return named

    def _decide(
        self, named: dict[str, Any], report: Mapping[str, Any], willing: bool
    ) -> Answer | None:
        result = self._app.decide(
            report=report, **named, available=willing, deadline=_PATIENCE, retry=False
        )
        if result.kind != "no_decision":
            shown = result.factors if result.kind == "send" else None
            return Answer(
                self._participant.id, result.decision, self._radio.decision_seconds, shown
            )
        if self._radio.is_on:
            raise CommandError(f"POST {self._path}/decisions got {result.reason}: {result.detail}")
        return None

    def _respond(self, life: Participant, answer: Answer | None, is_event: bool) -> None:
        levels = answer.shown if answer else None
        reward = life.respond(int(levels is not None), levels)
        if answer is None:
            return
        self._decided.add(index := answer.decision["index"])
        if reward is not None:
            self._app.reward(index, reward)
        elif is_event:
            self._send_last_reward(life, index)

    def _send_last_reward(self, life: Participant, index: int) -> None:
        """By itself, since no report follows its decision."""
        turn = life.turn()
        if turn.reward is not None and index in self._decided:
            self._app.reward(index, turn.reward, turn.body.get("outcomes"))

    def _connect(self) -> None:
        if not self._radio.is_on:
            self._radio.is_on = True
            self._radio.let_through(self._has_expired)
            self._app.flush(_PATIENCE, retry=False)

    def _has_expired(self, body: dict[str, Any]) -> bool:
        """Then the service records it as stale."""
        if "at" not in body:
            return False
        at, keys = (
            datetime.fromisoformat(body["at"]),
            self._protocol.keys_for(self.arm, body.get("component")),
        )
        return is_stale(at, self._now, keys.expires_after_minutes) and not clock_doubt(
            at, self._now
        )

    def _on_notice(self, notice: Notice) -> None:
        if notice.code != "note":
            raise CommandError(f"POST {self._path}{notice.path} got {notice.code}: {notice.detail}")

    def _change(self, route: str, token: str | None = None, **body: object) -> None:
        self._client.post(f"{self._path}/{route}", body, token)
        self.changes += 1

    def _some_point(self, share: float) -> int | None:
        """A place among the decision points, for that share of the participants."""
        step = int(self._rng.integers(max(self._due, 1)))
        return step if self._happens(share) else None

    def _happens(self, share: float) -> bool:
        return self._rng.random() < share
