"""A crowd that is due in one minute of a live study, and other requests meanwhile.

python -m benchmarks.dispatch [PEOPLE]
"""

import sys
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing import get_context

import numpy as np

from benchmarks.bench import new_bench
from benchmarks.load import send_all
from benchmarks.report import Report

_TARGET_SECONDS = 120
_GIVE_UP_SECONDS = 600
_PAUSE_SECONDS = 0.01  # between two other requests, which then come at about 70 a second
_PRIOR = {"mean": 0, "sd": 1}
_PROTOCOL = {
    "design": "custom",
    "days": 30,
    "timezone": "UTC",
    "times_of_day": ["daily"],
    "reward": {"min": 0, "max": 1},
    "state": {"messages": {"from": "action"}},
    "baseline": {"intercept": _PRIOR, "messages": _PRIOR},
    "advantage": {"intercept": _PRIOR, "messages": _PRIOR},
    "texts": {f"t{number}": {"text": f"Text {number}, {{name}}."} for number in range(10)},
    "question": {"text": "Did you walk? 1 or 2.", "answers": {"1": 1, "2": 0}},
}
_DUE = "SELECT EXISTS (SELECT FROM {} WHERE study_id = 'crowd' AND due_at <= :moment)"
_RESULTS = """
SELECT count(*) FILTER (WHERE available), max(recorded_at), (
    SELECT max(received_at) FROM deliveries WHERE study_id = 'crowd' AND status = 'sent'
), sum(action), (SELECT count(*) FROM outbox WHERE study_id = 'crowd' AND status = 'sent')
FROM decisions WHERE study_id = 'crowd'
"""


def measure(report, people=10_000):
    """Report how soon everyone is decided and sent to, and how that slows other decisions."""
    with _receiver() as url, new_bench() as bench, bench.serving(tick_seconds=5) as service:
        requests_at = service.new_trial("beside", 2 * people)
        others = _paced(requests_at(1) + requests_at(2))
        quiet_seconds = min(30, people / 100)
        moment = _enrol_crowd(service, url, people, quiet_seconds + people / 100 + 15)
        while _has_work(bench, "wakeups", moment - timedelta(seconds=1)):  # their first look
            time.sleep(0.5)
        quiet_from = moment - timedelta(seconds=quiet_seconds)
        assert datetime.now(UTC) < quiet_from, "the crowd was not ready in time"
        time.sleep((quiet_from - datetime.now(UTC)).total_seconds())
        quiet = send_all(service.url, others, 1, lambda: datetime.now(UTC) >= moment).latencies
        is_done = _watch(bench, moment)
        busy = send_all(service.url, others, 1, is_done).latencies
        while not is_done():
            time.sleep(0.5)
        ((randomised, last_decided, last_sent, messages, sent),) = bench.sql(_RESULTS)
    assert (randomised, sent) == (people, messages), "some were not randomised, or not sent to"
    seconds = (last_decided - moment).total_seconds()
    name = f"{people:,} due in one minute: seconds to decide all"
    report.at_most(name, seconds, _TARGET_SECONDS, "from their moment, with the tick of 5 s")
    seconds = (last_sent - moment).total_seconds()
    report.note("seconds to send their messages", seconds, f"{sent:,}, by a webhook on loopback")
    during, without = np.percentile(busy, 99), np.percentile(quiet, 99)
    detail = f"{1000 * during:.1f} against {1000 * without:.1f} ms, over {len(busy):,} decisions"
    report.at_most("p99 of other decisions meanwhile: times", during / without, 3, detail)


def _enrol_crowd(service, url, people, lead_seconds):
    """Create the live study and its people, and return the moment of their first point."""
    earliest = datetime.now(UTC) + timedelta(seconds=lead_seconds)
    moment = earliest.replace(second=0, microsecond=0) + timedelta(minutes=1)
    protocol = _PROTOCOL | {"dispatch": {"times": {"daily": f"{moment:%H:%M}"}}}
    service.post("", json={"id": "crowd", "protocol": protocol})
    service.post("/crowd/channel", json={"kind": "webhook", "url": url})
    rows = "".join(f"p{number},{moment.date()}\n" for number in range(people))
    service.post("/crowd/participants/import", content=f"id,start_date\n{rows}")
    return moment


def _paced(requests):
    """Yield the requests with a pause before each, as phones that do not saturate the service."""
    for request in requests:
        time.sleep(_PAUSE_SECONDS)
        yield request


def _has_work(bench, table, moment):
    """Return whether the table has something for the crowd that was due by this moment."""
    return bench.sql(_DUE.format(table), moment=moment)[0][0]


def _watch(bench, moment):
    """Return a function that tells whether all is decided and sent. It asks once a second."""
    asked_at = 0.0
    is_done = False

    def watch():
        nonlocal asked_at, is_done
        if not is_done and time.monotonic() - asked_at > 1:
            assert (datetime.now(UTC) - moment).total_seconds() < _GIVE_UP_SECONDS, "gave up"
            soon = moment + timedelta(seconds=_GIVE_UP_SECONDS + 60)  # before any question
            is_done = not (_has_work(bench, "wakeups", soon) or _has_work(bench, "outbox", soon))
            asked_at = time.monotonic()
        return is_done

    return watch


class _Accepting(BaseHTTPRequestHandler):
    """Takes every webhook."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_):
        """Log nothing."""


class _Server(ThreadingHTTPServer):
    """A server whose queue holds all the connections that the service opens at once."""

    request_queue_size = 128


@contextmanager
def _receiver():
    """Yield the URL of a receiver on loopback, in a process that the timings do not share."""
    with _Server(("127.0.0.1", 0), _Accepting) as server:
        process = get_context("fork").Process(target=server.serve_forever, daemon=True)
        process.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            process.terminate()


if __name__ == "__main__":
    measure(Report(), *map(int, sys.argv[1:]))
