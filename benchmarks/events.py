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
from benchmarks.scale import last_job_seconds
from tests.harness import ADMIN_KEY

_DAYS, _EARLY_DAYS, _A_DAY, _PRIOR = 90, 9, 288, {"intercept": {"mean": 0, "sd": 1}}
_EVENTS = {
    "design": "custom",
    "preset": "recommended-2",
    "days": _DAYS,
    "triggered": True,
    "reward": {"min": 0, "max": 9},
    "baseline": _PRIOR,
    "advantage": _PRIOR,
}
_KINDS = {
    "learned": _EVENTS,
    "budget": _EVENTS
    | {
        "policy": "budget",
        "budget": {"messages_per_day": 3, "expected_points": _A_DAY},
        "min_minutes_between_messages": 30,
        "max_messages_per_week": 30,
    },
}
_FIRST_DAY = date.fromisoformat(START[:10])


def measure(report):
    for kind, keys in _KINDS.items():
        with new_bench() as bench, bench.serving() as served:
            study = {"id": "long", "clock": "simulated", "starts_at": START, "protocol": keys}
            served.post("", json=study)
            early, late = _live(served, bench, learns=kind == "learned")
            first, last = 1_000 * np.median(_last_day(served), axis=0)
        detail = f"{last:.2f} against {first:.2f} ms"
        report.at_most(f"{kind}: the last events against the first", last / first, 1.2, detail)
        for name, before, after in zip(("verify", "the nightly job"), early, late, strict=False):
            detail = f"{after:.2f} against {before:.2f} s"
            report.at_most(f"{kind}: {name}, for 10 times the points", after / before, 12, detail)


def _live(served, bench, learns):
    """Up to the last day. Returns the seconds of the two jobs, early and late."""
    seconds = []
    _enrol(served, "veteran", 1)
    for day in range(1, _DAYS + 1):
        served.post("/long/clock", json={"now": _moment(day, _A_DAY - 1)})
        if day in (_EARLY_DAYS + 1, _DAYS):
            seconds.append([_verify_seconds(bench), *([last_job_seconds(bench)] if learns else [])])
        if day < _DAYS:
            send_all(served.url, [_event("veteran", day, n) for n in range(_A_DAY)], clients=1)
            send_all(served.url, [_reward(day, n) for n in range(_A_DAY)], clients=2)
    return seconds


def _last_day(served):
    """Each of its last 100 events, in turn with a newcomer's first."""
    pairs = []
    for number in range(_A_DAY):
        requests = [_event("veteran", _DAYS, number)]
        if is_timed := number >= _A_DAY - 100:
            _enrol(served, f"new{number}", _DAYS)
            _enrol(served, f"warm{number}", _DAYS)  # a connection's first request is slower
            requests[:0] = [_event(f"{who}{number}", _DAYS, number) for who in ("warm", "new")]
        latencies, _ = send_all(served.url, requests, clients=1)
        pairs += [latencies[-2:]] * is_timed
    return pairs


def _verify_seconds(bench):
    with closing(Runtime(bench.url)) as runtime:
        findings, began = Findings(_fail), time.perf_counter()
        verify(runtime, runtime.study("long"), findings, lambda *_: None)
        return time.perf_counter() - began


def _fail(mismatch):
    raise AssertionError(mismatch)


def _enrol(served, who, day):
    served.post(
        "/long/participants", json={"id": who, "start_date": str(_FIRST_DAY + timedelta(day - 1))}
    )


def _moment(day, number):
    midnight = datetime.fromisoformat(f"{_FIRST_DAY}T00:00:00Z")
    return (midnight + timedelta(days=day - 1, minutes=5 * number)).isoformat()


def _event(who, day, number):
    path = f"/v1/studies/long/participants/{who}/decisions"
    return post_request(path, ADMIN_KEY, {"at": _moment(day, number)})


def _reward(day, number):
    index = (day - 1) * _A_DAY + number + 1
    path = f"/v1/studies/long/participants/veteran/decisions/{index}/reward"
    return post_request(path, ADMIN_KEY, {"reward": index * 0.37 % 9})
