"""Decisions over HTTP, against a bare route, and with a second worker."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil

from benchmarks.bench import alternate, new_bench
from benchmarks.load import decision_request
from tests.harness import wait_for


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

        with bench.serving(workers=2) as two:
            wait_for(lambda: two.http.get("/readyz").is_success)
            contenders = [(s.url, s.new_trial(name)) for s, name in ((one, "again"), (two, "two"))]
            single, double = (len(found) / seconds for found, seconds in alternate(contenders))
        report.note(
            "two workers against one", double / single, f"{double:.0f} against {single:.0f}"
        )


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
