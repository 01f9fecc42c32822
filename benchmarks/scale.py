"""Studies of 1,000 to 100,000 synthetic participants with 60 rewards each: 15 GB of disk."""

import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise

import numpy as np
import psutil

from app.service.monitoring.watch import run_monitors
from benchmarks.bench import alternate, new_bench
from benchmarks.load import send_all
from benchmarks.report import median_seconds
from tests.harness import ADMIN_KEY
from tests.visitor import Visitor

KINDS = ("posterior", "hyperparameters")
# Participants. Small studies run on both sides of the largest, so that drift hits all alike.
ORDER = (1_000, 10_000, 1_000, 10_000, 100_000, 10_000, 1_000, 10_000, 1_000)

_OTHER_PAGES = (
    "learning results report incidents monitoring jobs audit protocol export manage enrol"
)


def measure(report):
    with ExitStack() as stack:
        studies = [stack.enter_context(_before_the_last_night(size)) for size in ORDER]
        for kind in KINDS:
            _growth(report, studies, kind)
        _decisions_during_an_update(report, *studies[ORDER.index(10_000)])
        largest = studies[ORDER.index(100_000)]
        _idle_night(report, *largest)
        _storage(report, largest[0])
        _decisions_in_a_full_database(report, *largest)
        _console(report, *largest)


@contextmanager
def _before_the_last_night(size):
    """A study in a database of its own, with 60 rewards each, two of them new."""
    with new_bench() as bench:
        bench.study("large", size, 58)
        bench.settle()
        with bench.serving() as served:
            watch(served, "posterior")
            bench.add_points("large", (59, 60))
            bench.settle()
            yield bench, served


def _growth(report, studies, kind):
    seconds = defaultdict(list)
    for size, (bench, served) in zip(ORDER, studies, strict=True):
        peak = watch(served, kind)
        if size == 100_000:
            report.at_most(f"{kind} job for 100,000: MB", peak, 2_000, "peak resident")
        seconds[size].append(last_job_seconds(bench))
    for small, large in pairwise(sorted(seconds)):
        before, after = np.median(seconds[small]), np.median(seconds[large])
        detail = f"{before:.2f} s, then {after:.2f} s"
        report.at_most(f"{kind} job, {small:,} to {large:,}: times", after / before, 12, detail)


def last_job_seconds(bench):
    return bench.sql(
        "SELECT date_part('epoch', finished_at - started_at) FROM jobs "
        "WHERE policy_version IS NOT NULL ORDER BY id DESC LIMIT 1"
    )[0][0]


def _idle_night(report, bench, served):
    watch(served, "posterior")
    last = "SELECT date_part('epoch', finished_at - started_at) FROM jobs ORDER BY id DESC LIMIT 2"
    (idle,), (busy,) = bench.sql(last)
    detail = f"{idle:.2f} s"
    report.at_most("a night with nothing new: share of a weekly job", idle / busy, 0.01, detail)


def watch(served, kind):
    """Run an update, and return the most memory that any of the service's processes took."""
    finished, service, peak = served.update("large", kind), psutil.Process(served.process.pid), 0
    while not finished():
        for process in (service, *service.children()):
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
        time.sleep(0.05)
    return peak / 1e6


def _decisions_during_an_update(report, bench, served):
    requests = served.new_trial("beside", 10_000)
    first, second = requests(1), requests(2)
    quiet, _ = send_all(served.url, first[:5_000])
    bench.add_points("large", [61])
    finished = served.update("large", "hyperparameters")
    busy, _ = send_all(served.url, first[5_000:] + second, until=finished)
    while not finished():
        time.sleep(0.2)
    during, without = np.percentile(busy, 99), np.percentile(quiet, 99)
    detail = f"{1000 * during:.1f} against {1000 * without:.1f} ms, over {len(busy):,} decisions"
    report.at_most("p99 during a 10,000-participant update: times", during / without, 3, detail)


def _console(report, bench, served):
    bench.sql("UPDATE studies SET simulated_now = '2027-02-03T03:00Z' WHERE id = 'large'")
    checking = median_seconds(lambda: run_monitors(bench.runtime, bench.runtime.study("large")), 1)
    report.note("a check of 100,000, with its counting: seconds", checking, "every 15 minutes")
    visitor, own = Visitor(served.url, ADMIN_KEY), "/participants/p005000"
    pages = [
        "",
        "/participants",
        "/participants?search=9999",
        own,
        own + "/decisions/9",
        "/participants?order=adherence",
        "/participants?order=day&status=active",
        "/participants?order=last_contact&descending=true&skip=50000",
        *(f"/{name}" for name in _OTHER_PAGES.split()),
    ]
    times = {
        page: median_seconds(lambda p=page: visitor.get(f"/studies/large{p}").raise_for_status(), 3)
        for page in pages
    }
    report.at_most("the Overview for 100,000: seconds", times.pop(""), 0.5, "")
    for page, seconds in times.items():
        report.at_most(f"{page}: seconds", seconds, 1, "")
    assert not any("Refresh" in visitor.get(f"/studies/large{page}").headers for page in pages)


def _storage(report, bench):
    ((stored, nightly),) = bench.sql(
        "SELECT (pg_total_relation_size('reports') + pg_total_relation_size('decisions') "
        "+ pg_total_relation_size('rewards') + pg_total_relation_size('reward_uses')) / 6e6, "
        "pg_total_relation_size('participant_posteriors') / 3e5"
    )
    report.note("bytes for each decision", float(stored), "with its report and reward, and indexes")
    report.note("bytes for each participant each night", float(nightly), "")


def _decisions_in_a_full_database(report, bench, served):
    bench.settle()
    with new_bench() as empty, empty.serving() as fresh:
        contenders = [(s.url, s.new_trial("small")) for s in (served, fresh)]
        full, bare = (np.median(latencies) for latencies, _ in alternate(contenders, 40))
    detail = f"{1000 * full:.1f} against {1000 * bare:.1f} ms"
    report.at_most("p50 with 6 million decisions stored: times", full / bare, 1.3, detail)
