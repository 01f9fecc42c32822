"""Play one trial against a service, over HTTP only, in a study with a simulated clock."""

import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from itertools import repeat
from typing import Any, NamedTuple
from urllib.parse import quote

from app.cli.shared.terminal import CommandError
from simulator.client import ServiceClient
from simulator.phones import Answer, Mishaps, Phone
from simulator.planned_points import PlannedPoint
from simulator.timetable import (
    clock_moves,
    is_asked_for_stages,
    one_at_a_time,
    phone_streams,
    stages_on_request,
)
from simulator.trial import Trial


class HttpTrialResult(NamedTuple):
    """What the service answered and recorded during a trial, and how long that took."""

    answers: list[Answer]  # in order of time, then of participant
    days: int
    changes: int  # the number of changes to participants, such as withdrawals
    arms: dict[str, str | None]  # by participant id
    deciding_seconds: float
    updating_seconds: float
    jobs: list[dict[str, Any]]
    incidents: list[dict[str, Any]]
    policy: dict[str, Any]  # the latest one


class HttpTrial:
    """A trial's phones, and the timetable by which they call the service."""

    def __init__(
        self,
        client: ServiceClient,
        study_id: str,
        trial: Trial,
        habits: Mishaps,
        days: int | None = None,
    ) -> None:
        """Give each participant a phone. With `days`, play stops in mid-trial after so many."""
        self._stop_after_days = days if days and days < trial.protocol.days else None
        self._days_to_play = self._stop_after_days or trial.protocol.days
        self._client = client
        self._study_id = study_id
        self._trial = trial
        self._study_path = f"/v1/studies/{quote(study_id, safe='')}"
        self._phones = [
            Phone(
                client,
                study_id,
                trial.participant_by_component(number),
                trial.protocol,
                habits,
                rng,
            )
            for number, rng in enumerate(phone_streams(trial))
        ]
        self._timetable = self._make_timetable()
        if not self._timetable:
            raise CommandError("those days have no decision point; play more of them")
        self._updating_seconds = 0.0
        self._awaiting_stages = {phone: number for number, phone in enumerate(self._phones)}

    def count_points(self) -> int:
        """Return how many decision points will be played, over all participants."""
        return sum(
            planned.point.day <= self._days_to_play
            for phone in self._phones
            for planned in phone.points
        )

    def create_study(self) -> None:
        """Create the study. A taken id is refused, so no existing study is ever written to."""
        study = {
            "id": self._study_id,
            "clock": "simulated",
            "starts_at": min(self._trial.starts_at, *self._timetable).isoformat(),
            "seed": self._trial.study_seed,
            "protocol": self._trial.protocol.model_dump(mode="json"),
        }
        self._client.create("/v1/studies", study)

    def play(self, concurrency: int, on_point: Callable[[], None]) -> HttpTrialResult:
        """Enrol everyone, and play the timetable with `concurrency` phones at a time.

        `on_point` is called after each participant's decision point.
        """
        answers = []
        deciding_seconds = 0.0
        pool = ThreadPoolExecutor(concurrency)
        try:
            for phone in self._phones:  # in turn, since the arms follow the order of enrolment
                phone.enrol()
            previous = min(self._timetable)
            for now, due in self._timetable.items():
                for moment in clock_moves(previous, now):
                    self._move_clock(moment)
                previous = now
                self._ask_for_stages(due)
                began = time.perf_counter()
                phones, planned_points = zip(*due, strict=True)
                new_answers = pool.map(Phone.play_point, phones, planned_points, repeat(now))
                for planned, answer in zip(planned_points, new_answers, strict=True):
                    if answer:
                        answers.append(answer)
                    if planned.point.index <= self._trial.protocol.last_index:
                        on_point()
                deciding_seconds += time.perf_counter() - began
            list(pool.map(Phone.finish, self._phones))
        finally:
            pool.shutdown(cancel_futures=True)
        # One more night learns from the last rewards. In mid-trial, stop before a point is missed.
        last_night = timedelta(hours=10 if self._stop_after_days else 24)
        self._move_clock(max(self._timetable) + last_night)
        with_phones = zip(self._trial.participants, self._phones, strict=True)
        return HttpTrialResult(
            answers=answers,
            days=self._days_to_play,
            changes=sum(phone.changes for phone in self._phones),
            arms={participant.id: phone.arm for participant, phone in with_phones},
            deciding_seconds=deciding_seconds,
            updating_seconds=self._updating_seconds,
            jobs=list(self._client.items(f"{self._study_path}/jobs")),
            incidents=list(self._client.items(f"{self._study_path}/incidents")),
            policy=self._client.get(f"{self._study_path}/policies/latest"),
        )

    def _make_timetable(self) -> dict[datetime, list[tuple[Phone, PlannedPoint]]]:
        """Return the phones and points that are due at each moment, in order of time."""
        timetable = defaultdict(list)
        for phone in self._phones:
            for planned, now in zip(phone.points, one_at_a_time(phone.moments()), strict=True):
                if self._stop_after_days and planned.point.day > self._stop_after_days:
                    break
                timetable[now].append((phone, planned))
        return {now: timetable[now] for now in sorted(timetable)}

    def _ask_for_stages(self, due: list[tuple[Phone, PlannedPoint]]) -> None:
        """Ask for the stages without a day, for those who have reached mid-trial.

        They are asked for in turn, since the arms follow the order of the requests.
        """
        protocol = self._trial.protocol
        for phone, planned in due:
            number = self._awaiting_stages.get(phone)
            if number is not None and is_asked_for_stages(protocol, number, planned.point.day):
                del self._awaiting_stages[phone]
                for name in stages_on_request(protocol):
                    phone.ask_for_stage(name)

    def _move_clock(self, now: datetime) -> None:
        """Set the study's clock, and count the time that this waits for updates that fall due."""
        began = time.perf_counter()
        self._client.post(f"{self._study_path}/clock", {"now": now.isoformat()})
        self._updating_seconds += time.perf_counter() - began
