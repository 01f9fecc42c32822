"""Decisions over HTTP, against a bare route, and with a second worker."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import date, timedelta

import numpy as np
import psutil

from benchmarks.bench import FACTORS, START, alternate, new_bench
from benchmarks.load import decision_request, post_request, send_all
from tests.harness import ADMIN_KEY, wait_for

_A_DAY, _PRIOR = 24, {"mean": 0, "sd": 1}
_HOURLY = {
    "design": "custom",
    "days": 140,
    "times_of_day": [f"h{hour}" for hour in range(_A_DAY)],
    "state": {"rewards": {"from": "reward"}, "messages": {"from": "action"}},
    "reward": {"min": 0, "max": 9},
    "baseline": {"intercept": _PRIOR, "rewards": _PRIOR},
    "advantage": {"intercept": _PRIOR, "messages": _PRIOR},
    "update_every_days": 200,  # so that both decide by the same policy
}
# The dearest case: every request is of an arm and a component that learn.
_DESIGN = {
    "arms": {"a": {}, "b": {}, "c": {}},
    "components": {"survey": {}, "plan": {"times_of_day": ["night"], "policy": "fixed"}},
}


def measure(report):
    with new_bench() as bench, bench.serving() as one, _bare_route(bench.url) as bare_url:
        bare = [decision_request("s", "p", "key", 1, "morning", 2)] * 120
        contenders = [(one.url, one.new_trial("one")), (bare_url, lambda _: bare)]
        ours, theirs = (len(found) / seconds for found, seconds in alternate(contenders))
        detail = f"{ours:.0f} against {theirs:.0f} a second"
        report.at_least("decisions a second: share of the bare route's", ours / theirs, 0.4, detail)
        memory = psutil.Process(one.process.pid).memory_info().rss / 1e6
        report.at_most("a serving worker: MB", memory, 200, "resident, after the trial")

        before = time.process_time()
        ((_, seconds),) = alternate(contenders[1:], 30)
        report.note(
            "the load generator: share of one core", (time.process_time() - before) / seconds, ""
        )

        _against_plain(report, one, "three arms and two components", 1.15, _DESIGN)
        _against_plain(report, one, "two learned factors", 1.25, {"factors": FACTORS})
        _long_history(report, one)

        with bench.serving(workers=2) as two:
            wait_for(lambda: two.http.get("/readyz").is_success)
            contenders = [(s.url, s.new_trial(name)) for s, name in ((one, "again"), (two, "two"))]
            single, double = (len(found) / seconds for found, seconds in alternate(contenders))
        report.note(
            "two workers against one", double / single, f"{double:.0f} against {single:.0f}"
        )


def _against_plain(report, served, name, most, keys):
    trials = (
        served.new_trial(f"beside {name}".replace(" ", "-")),
        served.new_trial(name.replace(" ", "-"), **keys),
    )
    plain, own = (len(found) / s for found, s in alternate([(served.url, t) for t in trials]))
    detail = f"{own:.0f} against {plain:.0f} a second"
    report.at_most(f"a decision with {name}, against a plain one", plain / own, most, detail)


def _long_history(report, served, points=3_000, samples=150):
    """One person's decisions around point 3,000, in turn with newcomers' at point 10."""
    served.post(
        "", json={"id": "long", "clock": "simulated", "starts_at": START, "protocol": _HOURLY}
    )
    start, last_day = date.fromisoformat(START[:10]), (points + samples) // _A_DAY + 1

    def request(who, index):
        body = {"day": (index - 1) // _A_DAY + 1, "time_of_day": f"h{(index - 1) % _A_DAY}"}
        path = f"/v1/studies/long/participants/{who}/decisions"
        return post_request(path, ADMIN_KEY, body | {"report": {"reward": index * 0.37 % 9}})

    def enrol(who, day):
        served.post(
            "/long/participants", json={"id": who, "start_date": str(start + timedelta(day - 1))}
        )

    enrol("veteran", 1)
    pairs = []
    for day in range(1, last_day + 1):
        served.post("/long/clock", json={"now": f"{start + timedelta(day - 1)}T12:00:00Z"})
        for index in range((day - 1) * _A_DAY + 1, day * _A_DAY + 1):
            requests = [request("veteran", index)]
            if index >= points:
                enrol(who := f"new{index}", day)
                requests = [*(request(who, early) for early in range(1, 11)), *requests]
            latencies, _ = send_all(served.url, requests, clients=1)
            pairs += [latencies[-2:]] if index >= points else []
    early, late = 1_000 * np.median(pairs, axis=0)
    detail = f"{late:.2f} against {early:.2f} ms"
    report.at_most("a decision at point 3,000 against point 10", late / early, 1.15, detail)


@contextmanager
def _bare_route(database_url):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def listening():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    environment = os.environ | {"URL": database_url, "PORT": str(port)}
    with subprocess.Popen([sys.executable, "-m", "benchmarks.bare"], env=environment) as process:
        try:
            wait_for(listening)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()
