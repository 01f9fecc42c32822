"""Play one trial against a service, over HTTP alone, in a simulated-clock study of its own."""

import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from itertools import repeat
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from app.cli.shared.terminal import CommandError
from simulator.client import ServiceClient
from simulator.days import Planned
from simulator.phones import Answer, Habits, Phone
from simulator.trial import Trial


class Played(NamedTuple):
    answers: list[Answer]  # by time, then by participant
    days: int
    changes: int  # to participants
    arms: dict[str, str | None]  # by participant
    deciding_seconds: float
    updating_seconds: float
    jobs: list[dict[str, Any]]
    incidents: list[dict[str, Any]]
    policy: dict[str, Any]


class HttpTrial:
    def __init__(
        self,
        client: ServiceClient,
        study_id: str,
        trial: Trial,
        habits: Habits,
        days: int | None = None,
    ) -> None:
        """With `days`, it stops after so many, in mid-trial."""
        self._days = days if days and days < trial.protocol.days else None
        self._client, self._study_id, self._trial = client, study_id, trial
        self._study = f"/v1/studies/{quote(study_id, safe='')}"
        # A stream for each, so that nothing depends on the order of threads.
        streams = np.random.default_rng([trial.seed, 2]).spawn(len(trial.participants))
        self._phones = [
            Phone(client, study_id, trial.lives_of(number), trial.protocol, habits, rng)
            for number, rng in enumerate(streams)
        ]
        self._timetable = self._make_timetable()
        if not self._timetable:
            raise CommandError("those days have no decision point; play more of them")
        self._updating_seconds = 0.0

    def count_points(self) -> int:
        days = self._days or self._trial.protocol.days
        return sum(point.day <= days for phone in self._phones for point, _ in phone.points)

    def create_study(self) -> None:
        """An id that is taken is refused, so no existing study is ever written to."""
        study = {
            "id": self._study_id,
            "clock": "simulated",
            "starts_at": min(self._trial.starts_at, *self._timetable).isoformat(),
            "seed": self._trial.study_seed,
            "protocol": self._trial.protocol.model_dump(mode="json"),
        }
        self._client.create("/v1/studies", study)

    def play(self, concurrency: int, on_point: Callable[[], None]) -> Played:
        answers, deciding_seconds = [], 0.0
        pool = ThreadPoolExecutor(concurrency)
        try:
            list(pool.map(Phone.enrol, self._phones))
            last = min(self._timetable)
            for now, due in self._timetable.items():
                for days in range(1, (now - last).days):  # those without points have nights too
                    self._move_clock(last + timedelta(days))
                self._move_clock(last := now)
                began = time.perf_counter()
                phones, points = zip(*due, strict=True)
                lived = pool.map(Phone.live_through, phones, points, repeat(now))
                for (point, _), answer in zip(points, lived, strict=True):
                    answers += [answer] if answer else []
                    if point.index <= self._trial.protocol.last_index:
                        on_point()
                deciding_seconds += time.perf_counter() - began
            list(pool.map(Phone.finish, self._phones))
        finally:
            pool.shutdown(cancel_futures=True)
        # To learn from the last rewards. In mid-trial, it stops before anyone misses a point.
        self._move_clock(max(self._timetable) + timedelta(hours=10 if self._days else 24))
        return Played(
            answers,
            self._days or self._trial.protocol.days,
            sum(phone.changes for phone in self._phones),
            {
                one.id: phone.arm
                for one, phone in zip(self._trial.participants, self._phones, strict=True)
            },
            deciding_seconds,
            self._updating_seconds,
            list(self._client.items(f"{self._study}/jobs")),
            list(self._client.items(f"{self._study}/incidents")),
            self._client.get(f"{self._study}/policies/latest"),
        )

    def _make_timetable(self) -> dict[datetime, list[tuple[Phone, Planned]]]:
        timetable = defaultdict(list)
        for phone in self._phones:
            now = datetime.min.replace(tzinfo=UTC)
            for point, usual in zip(phone.points, phone.moments(), strict=True):
                if self._days and point.point.day > self._days:
                    break
                # After a long flight eastwards, a point's usual time can have passed already.
                now = max(usual, now + timedelta(minutes=1))
                timetable[now].append((phone, point))
        return {now: timetable[now] for now in sorted(timetable)}

    def _move_clock(self, now: datetime) -> None:
        began = time.perf_counter()
        self._client.post(f"{self._study}/clock", {"now": now.isoformat()})
        self._updating_seconds += time.perf_counter() - began
