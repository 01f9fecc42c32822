"""A participant's phone: punctual, or as unreliable as real ones."""

import math
import time
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from app.cli.shared.terminal import CommandError
from app.trial.fields import Input, TimeZone
from app.trial.protocol.declaring import MAX_DAYS
from app.trial.protocol.keys import Protocol
from app.trial.schedule.points import Point
from simulator.client import Conflicted, ServiceClient
from simulator.trial import moment_of
from simulator.worlds.interface import Participant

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
        self._unsent: list[dict[str, Any]] = []
        participant.start_date += timedelta(days=int(rng.integers(habits.stagger_days + 1)))
        self.start_date = participant.start_date
        self.timezone = str(rng.choice(habits.time_zones or [protocol.timezone]))
        schedule = protocol.schedule
        due = list(schedule.scheduled(range(1, schedule.last_index + 1), self.start_date))
        closing = sorted(schedule.closing(name).index for name in lives)
        self.points, self._due = list(map(schedule.point, due + closing)), len(due)
        early = self.points[min(int(rng.integers(1, max(len(due), 1) + 1)), len(due))].index
        self._stops_at = early if self._happens(habits.dropouts) else math.inf
        self._moves_at, self._slips_at = map(
            self._some_point, (habits.travellers, habits.corrections)
        )
        zones = habits.time_zones if len(set(habits.time_zones)) > 1 else REALISTIC.time_zones
        self._destination = str(rng.choice([zone for zone in zones if zone != self.timezone]))
        self._retracts_at = self._some_point(habits.retractions) if habits.retractions else None
        self.changes = 0  # how many the service has acknowledged

    def moment_of(self, point: Point) -> datetime:
        abroad = self._moves_at is not None and point.index >= self._moves_at
        zone = self._destination if abroad else self.timezone
        return moment_of(self._protocol, point, self.start_date, zone)

    def enrol(self) -> None:
        """Where staff slip, they also type last year's date first."""
        typed = self.start_date - timedelta(days=365 if self._slips_at else 0)
        body = {"id": self._participant.id, "start_date": str(typed), "timezone": self.timezone}
        attributes = self._participant.attributes
        given = {"attributes": attributes} if attributes else {}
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

    def live_through(self, point: Point) -> Answer | None:
        """The participant goes on living whether or not the phone reports."""
        life, previous = self._lives[point.component], self._previous.get(point.component, 0)
        self._previous[point.component] = point.index
        if point.index >= self._stops_at:
            if point.index == self._stops_at and self._happens(0.5):  # the others just fall silent
                self._change("withdraw", reason="a simulated dropout", accept_late_data=True)
                self._send_last_reward(life, previous)
            return None
        if point.index == self._moves_at:
            self._change("amend", self._token, timezone=self._destination)
        if point.index == self._slips_at:
            slip = str(self._rng.choice(list(_SLIPS)))
            self._change(slip, reason="a simulated slip")
            self._change(_SLIPS[slip], reason="it was the wrong person")
        turn = life.turn()
        body = {"day": point.day, "time_of_day": point.time_of_day, "report": turn.body}
        body |= {"component": point.component} if point.component else {}
        if point.day > self._protocol.days:
            if turn.reward is not None or not turn.silent:
                self._unsent.append(body)
            self._send_unsent()
            return None
        answer = None
        if turn.silent:
            self._send_last_reward(life, previous)
        elif self._happens(self._habits.late):
            self._unsent.append(body)
        elif not self._happens(self._habits.missed):
            answer = self._back_online(lambda: self._decide(body, turn.available))
            self._decided.add(point.index)
        decision: dict[str, Any] = answer.decision if answer else {"action": 0}
        levels = {name: own["level"] for name, own in decision.get("factors", {}).items()}
        reward = life.respond(decision["action"], levels)
        if answer and reward is not None:
            self._send(f"decisions/{point.index}/reward", {"reward": reward})
        if self._retracts_at == previous and previous in self._decided:
            body = {"reward": None, "correction": True, "reason": "a simulated sensor fault"}
            self._client.post(f"{self._path}/decisions/{self._retracts_at}/reward", body)
        return answer

    def _send_last_reward(self, life: Participant, index: int) -> None:
        """By itself, since no report follows its decision."""
        turn = life.turn()
        if turn.reward is not None and index in self._decided:
            body = {"reward": turn.reward, "outcomes": turn.body.get("outcomes")}
            self._send(f"decisions/{index}/reward", body)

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
            self._send("reports", self._unsent.pop(0))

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
        """A decision point, for that share of the participants."""
        index = self.points[int(self._rng.integers(max(self._due, 1)))].index
        return index if self._happens(share) else None

    def _happens(self, share: float) -> bool:
        return self._rng.random() < share
