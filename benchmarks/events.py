"""A participant with 288 events a day for 90 days: their decisions, the update and `verify`."""

import time
from contextlib import closing
from datetime import date, datetime, timedelta

import numpy as np

from app.service.audit.verify.findings import Findings
from app.service.audit.verify.study import verify
from app.service.runtime import Runtime
from benchmarks.bench import START, new_bench
from benchmarks.load import post_request, send_all
from tests.harness import ADMIN_KEY

_DAYS = 90
_EARLY_DAYS = 9
_EVENTS_PER_DAY = 288
_PRIOR = {"intercept": {"mean": 0, "sd": 1}}
_LEARNED = {
    "design": "custom",
    "preset": "recommended-2",
    "days": _DAYS,
    "triggered": True,
    "reward": {"min": 0, "max": 9},
    "baseline": _PRIOR,
    "advantage": _PRIOR,
}
_BUDGETED = _LEARNED | {
    "policy": "budget",
    "budget": {"messages_per_day": 3, "expected_points": _EVENTS_PER_DAY},
    "min_minutes_between_messages": 30,
    "max_messages_per_week": 30,
}
_PROTOCOLS = {"learned": _LEARNED, "budget": _BUDGETED}
_FIRST_DAY = date.fromisoformat(START[:10])


def measure(report):
    """Report how much a long history slows down decisions, `verify` and the nightly job."""
    for kind, keys in _PROTOCOLS.items():
        with new_bench() as bench, bench.serving() as service:
            study = {"id": "long", "clock": "simulated", "starts_at": START, "protocol": keys}
            service.post("", json=study)
            early, late = _play_until_the_last_day(service, bench, learns=kind == "learned")
            first, last = 1_000 * np.median(_last_day_latencies(service), axis=0)
        detail = f"{last:.2f} against {first:.2f} ms"
        report.at_most(f"{kind}: the last events against the first", last / first, 1.2, detail)
        for job in early:
            detail = f"{late[job]:.2f} against {early[job]:.2f} s"
            growth = late[job] / early[job]
            report.at_most(f"{kind}: {job}, for 10 times the points", growth, 12, detail)


def _play_until_the_last_day(service, bench, learns):
    """Send one participant's events and rewards for every day but the last.

    Return the seconds of each job, by its name, after the early days and again at the end.
    """
    measurements = []
    _enrol(service, "veteran", 1)
    numbers = range(_EVENTS_PER_DAY)
    for day in range(1, _DAYS + 1):
        service.post("/long/clock", json={"now": _event_time(day, _EVENTS_PER_DAY - 1)})
        if day in (_EARLY_DAYS + 1, _DAYS):
            seconds = {"verify": _verify_seconds(bench)}
            if learns:
                seconds["the nightly job"] = bench.last_job_seconds()
            measurements.append(seconds)
        if day < _DAYS:
            events = [_event_request("veteran", day, number) for number in numbers]
            send_all(service.url, events, clients=1)
            send_all(service.url, [_reward_request(day, number) for number in numbers], clients=2)
    return measurements


def _last_day_latencies(service):
    """Play the veteran's last day, and time its last 100 events in turn with newcomers' first.

    Return pairs of latencies: a newcomer's, and then the veteran's.
    """
    pairs = []
    for number in range(_EVENTS_PER_DAY):
        is_timed = number >= _EVENTS_PER_DAY - 100
        senders = ["veteran"]
        if is_timed:
            _enrol(service, f"new{number}", _DAYS)
            _enrol(service, f"warm{number}", _DAYS)  # a connection's first request is slower
            senders = [f"warm{number}", f"new{number}", "veteran"]
        requests = [_event_request(participant_id, _DAYS, number) for participant_id in senders]
        latencies = send_all(service.url, requests, clients=1).latencies
        if is_timed:
            pairs.append(latencies[-2:])
    return pairs


def _verify_seconds(bench):
    """Verify the study with a fresh runtime, and return how long that took."""
    with closing(Runtime(bench.url)) as runtime:
        findings = Findings(_fail_on_mismatch)
        began = time.perf_counter()
        verify(runtime, runtime.study("long"), findings, on_progress=lambda *_: None)
        return time.perf_counter() - began


def _fail_on_mismatch(mismatch):
    raise AssertionError(mismatch)


def _enrol(service, participant_id, day):
    """Enrol a participant who starts on this day of the study."""
    start_date = _FIRST_DAY + timedelta(days=day - 1)
    service.post("/long/participants", json={"id": participant_id, "start_date": str(start_date)})


def _event_time(day, number):
    """Return the ISO time of a day's event. Events count from 0, and are five minutes apart."""
    midnight = datetime.fromisoformat(f"{_FIRST_DAY}T00:00:00Z")
    return (midnight + timedelta(days=day - 1, minutes=5 * number)).isoformat()


def _event_request(participant_id, day, number):
    """Return the raw request for a decision at this event of this day."""
    path = f"/v1/studies/long/participants/{participant_id}/decisions"
    return post_request(path, ADMIN_KEY, {"at": _event_time(day, number)})


def _reward_request(day, number):
    """Return the raw request that gives the veteran's event an arbitrary reward."""
    index = (day - 1) * _EVENTS_PER_DAY + number + 1
    path = f"/v1/studies/long/participants/veteran/decisions/{index}/reward"
    return post_request(path, ADMIN_KEY, {"reward": index * 0.37 % 9})
