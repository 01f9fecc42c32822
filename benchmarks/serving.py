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

from benchmarks.bench import FACTORS, START, new_bench, send_alternately
from benchmarks.load import decision_request, post_request, send_all
from tests.harness import ADMIN_KEY, wait_for

_POINTS_PER_DAY = 24
_PRIOR = {"mean": 0, "sd": 1}
_HOURLY = {
    "design": "custom",
    "days": 140,
    "times_of_day": [f"h{hour}" for hour in range(_POINTS_PER_DAY)],
    "state": {"rewards": {"from": "reward"}, "messages": {"from": "action"}},
    "reward": {"min": 0, "max": 9},
    "baseline": {"intercept": _PRIOR, "rewards": _PRIOR},
    "advantage": {"intercept": _PRIOR, "messages": _PRIOR},
    "update_every_days": 200,  # so the veteran and newcomers are decided by the same policy
}
# The costliest case: every request is for an arm and a component that learn.
_ARMS_AND_COMPONENTS = {
    "arms": {"a": {}, "b": {}, "c": {}},
    "components": {"survey": {}, "plan": {"times_of_day": ["night"], "policy": "fixed"}},
}
# Half are drawn on day 3, into an arm with rules of its own. The draws are part of the time.
_STAGED = {
    "stages": {"support": {"day": 3, "arms": {"same": {}, "fewer": {"max_messages_per_day": 2}}}}
}


def measure(report):
    """Report the speed of decisions in several designs and set-ups, and a worker's memory."""
    with new_bench() as bench, bench.serving() as service, _bare_route(bench.url) as bare_url:
        bare_requests = [decision_request("s", "p", "key", 1, "morning", 2)] * 120
        bare_contender = bare_url, lambda _index: bare_requests
        ours, bare = _throughputs([(service.url, service.new_trial("one")), bare_contender])
        detail = f"{ours:.0f} against {bare:.0f} a second"
        report.at_least("decisions a second: share of the bare route's", ours / bare, 0.4, detail)
        megabytes = psutil.Process(service.process.pid).memory_info().rss / 1e6
        report.at_most("a serving worker: MB", megabytes, 200, "resident, after the trial")

        cpu_before = time.process_time()
        (timings,) = send_alternately([bare_contender], points=30)
        cpu_seconds = time.process_time() - cpu_before
        report.note("the load generator: share of one core", cpu_seconds / timings.seconds, "")

        _report_against_plain(
            report, service, "three arms and two components", 1.15, _ARMS_AND_COMPONENTS
        )
        _report_against_plain(report, service, "two learned factors", 1.25, {"factors": FACTORS})
        _report_against_plain(report, service, "a stage", 1.15, _STAGED)
        _report_long_history(report, service)

        with bench.serving(workers=2) as two_workers:
            wait_for(lambda: two_workers.http.get("/readyz").is_success)
            contenders = [
                (service.url, service.new_trial("again")),
                (two_workers.url, two_workers.new_trial("two")),
            ]
            single, double = _throughputs(contenders)
        report.note(
            "two workers against one", double / single, f"{double:.0f} against {single:.0f}"
        )


def _throughputs(contenders):
    """Play a trial's requests against the contenders in turn. Return each one's rate a second."""
    return [timings.per_second for timings in send_alternately(contenders)]


def _report_against_plain(report, service, name, target_ratio, protocol_keys):
    """Report how many times longer a decision takes with these keys than in the default design."""
    study_id = name.replace(" ", "-")
    contenders = [
        (service.url, service.new_trial(f"beside-{study_id}")),
        (service.url, service.new_trial(study_id, **protocol_keys)),
    ]
    plain, with_keys = _throughputs(contenders)
    label = f"a decision with {name}, against a plain one"
    detail = f"{with_keys:.0f} against {plain:.0f} a second"
    report.at_most(label, plain / with_keys, target_ratio, detail)


def _report_long_history(report, service, points=3_000, samples=150):
    """Report one person's latency around point 3,000, timed in turn with newcomers' at point 10."""
    service.post(
        "", json={"id": "long", "clock": "simulated", "starts_at": START, "protocol": _HOURLY}
    )
    first_date = date.fromisoformat(START[:10])
    last_day = (points + samples) // _POINTS_PER_DAY + 1

    def request(participant_id, index):
        """Return the raw request for this participant's decision at this point."""
        days_before, hour = divmod(index - 1, _POINTS_PER_DAY)
        reward = index * 0.37 % 9  # arbitrary, within the range
        body = {"day": days_before + 1, "time_of_day": f"h{hour}", "report": {"reward": reward}}
        path = f"/v1/studies/long/participants/{participant_id}/decisions"
        return post_request(path, ADMIN_KEY, body)

    def enrol(participant_id, start_date):
        body = {"id": participant_id, "start_date": str(start_date)}
        service.post("/long/participants", json=body)

    enrol("veteran", first_date)
    pairs = []  # of latencies: a newcomer's, and then the veteran's
    for day in range(1, last_day + 1):
        today = first_date + timedelta(days=day - 1)
        service.post("/long/clock", json={"now": f"{today}T12:00:00Z"})
        for index in range((day - 1) * _POINTS_PER_DAY + 1, day * _POINTS_PER_DAY + 1):
            is_timed = index >= points
            requests = []
            if is_timed:
                newcomer = f"new{index}"
                enrol(newcomer, today)
                requests += [request(newcomer, early_index) for early_index in range(1, 11)]
            requests.append(request("veteran", index))
            latencies = send_all(service.url, requests, clients=1).latencies
            if is_timed:
                pairs.append(latencies[-2:])
    early, late = 1_000 * np.median(pairs, axis=0)
    detail = f"{late:.2f} against {early:.2f} ms"
    report.at_most("a decision at point 3,000 against point 10", late / early, 1.15, detail)


@contextmanager
def _bare_route(database_url):
    """Serve the bare route from a child process on a free port, and yield its URL."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def is_listening():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    environment = os.environ | {"URL": database_url, "PORT": str(port)}
    with subprocess.Popen([sys.executable, "-m", "benchmarks.bare"], env=environment) as process:
        try:
            wait_for(is_listening)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()
