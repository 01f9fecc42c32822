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
from app.trial.schedule.points import Point
from simulator.client import ServiceClient
from simulator.correspondent import Look
from simulator.mishaps import Mishaps
from simulator.phones import Answer, Phone
from simulator.planned_points import PlannedPoint
from simulator.timetable import (
    clock_moves,
    is_asked_for_stages,
    phone_streams,
    stages_on_request,
)
from simulator.trial import Trial

_Due = dict[Phone, list[PlannedPoint | Look]]  # what each phone does at one moment


class HttpTrialResult(NamedTuple):
    """What the service answered and recorded during a trial, and how long that took."""

    answers: list[Answer]  # in order of time, then of participant
    days: int
    changes: int  # the number of changes to participants, such as withdrawals
    replies: int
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
                by_phone = pool.map(Phone.act, due, due.values(), repeat(now))
                for tasks, new_answers in zip(due.values(), by_phone, strict=True):
                    answers += new_answers
                    for point in _points_among(tasks):
                        if point.index <= self._trial.protocol.last_index:
                            on_point()
                deciding_seconds += time.perf_counter() - began
            list(pool.map(Phone.finish, self._phones))
        finally:
            pool.shutdown(cancel_futures=True)
        # One more night learns from the last rewards. In mid-trial, stop before a point is missed.
        last_night = timedelta(hours=10 if self._stop_after_days else 24)
        self._move_clock(max(self._timetable) + last_night + self._time_for_last_answers())
        with_phones = zip(self._trial.participants, self._phones, strict=True)
        return HttpTrialResult(
            answers=answers,
            days=self._days_to_play,
            changes=sum(phone.changes for phone in self._phones),
            replies=sum(phone.correspondent.replies for phone in self._phones),
            arms={participant.id: phone.arm for participant, phone in with_phones},
            deciding_seconds=deciding_seconds,
            updating_seconds=self._updating_seconds,
            jobs=list(self._client.items(f"{self._study_path}/jobs")),
            incidents=list(self._client.items(f"{self._study_path}/incidents")),
            policy=self._client.get(f"{self._study_path}/policies/latest"),
        )

    def _time_for_last_answers(self) -> timedelta:
        """Return how long the last question of a whole trial can stay open."""
        protocol = self._trial.protocol
        questions = (protocol.keys_for(None, name).question for name in protocol.dispatched)
        minutes = max((question.open_minutes for question in questions if question), default=0)
        return timedelta(minutes=0 if self._stop_after_days else minutes)

    def _make_timetable(self) -> dict[datetime, _Due]:
        """Return what is due at each moment, in order of time."""
        timetable: dict[datetime, _Due] = defaultdict(dict)
        for phone in self._phones:
            for now, task in phone.timetable(self._stop_after_days):
                timetable[now].setdefault(phone, []).append(task)
        return {now: timetable[now] for now in sorted(timetable)}

    def _ask_for_stages(self, due: _Due) -> None:
        """Ask for the stages without a day, for those who have reached mid-trial.

        They are asked for in turn, since the arms follow the order of the requests.
        """
        protocol = self._trial.protocol
        for phone, tasks in due.items():
            number = self._awaiting_stages.get(phone)
            day = max((point.day for point in _points_among(tasks)), default=0)
            if number is not None and is_asked_for_stages(protocol, number, day):
                del self._awaiting_stages[phone]
                for name in stages_on_request(protocol):
                    phone.ask_for_stage(name)

    def _move_clock(self, now: datetime) -> None:
        """Set the study's clock, and count the time that this waits for updates that fall due."""
        began = time.perf_counter()
        self._client.post(f"{self._study_path}/clock", {"now": now.isoformat()})
        self._updating_seconds += time.perf_counter() - began


def _points_among(tasks: list[PlannedPoint | Look]) -> list[Point]:
    """Return the points that a phone reaches, and not those that it only looks for."""
    return [task.point for task in tasks if isinstance(task, PlannedPoint)]
