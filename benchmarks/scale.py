"""Studies of 1,000 to 100,000 synthetic participants with 60 rewards each: 15 GB of disk."""

import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import numpy as np

from app.service.monitoring.watch import run_monitors
from benchmarks.bench import new_bench, send_alternately
from benchmarks.load import send_all
from benchmarks.report import median_seconds
from tests.harness import ADMIN_KEY
from tests.visitor import Visitor

UPDATE_KINDS = ("posterior", "hyperparameters")
# Each study's participants. Small ones run on both sides of the largest, so drift hits all alike.
SIZES = (1_000, 10_000, 1_000, 10_000, 100_000, 10_000, 1_000, 10_000, 1_000)

_PARTICIPANT_PAGE = "/participants/p005000"
_PAGES = (
    "",
    "/participants",
    "/participants?search=9999",
    _PARTICIPANT_PAGE,
    f"{_PARTICIPANT_PAGE}/decisions/9",
    "/participants?order=adherence",
    "/participants?order=day&status=active",
    "/participants?order=last_contact&descending=true&skip=50000",
    "/learning",
    "/results",
    "/report",
    "/incidents",
    "/monitoring",
    "/jobs",
    "/audit",
    "/protocol",
    "/export",
    "/manage",
    "/enrol",
)


def measure(report):
    """Report how updates, decisions, storage and the console behave as a study grows."""
    with ExitStack() as stack:
        studies = [stack.enter_context(_study_before_the_last_night(size)) for size in SIZES]
        for kind in UPDATE_KINDS:
            _report_update_growth(report, studies, kind)
        bench, service = studies[SIZES.index(10_000)]
        _report_decisions_during_an_update(report, bench, service)
        bench, service = studies[SIZES.index(100_000)]
        _report_idle_night(report, bench, service)
        _report_storage(report, bench)
        _report_decisions_in_a_full_database(report, bench, service)
        _report_console(report, bench, service)


@contextmanager
def _study_before_the_last_night(size):
    """Yield a new bench and its service, with a study of so many participants, named "large".

    Each participant has 60 rewards, of which two are new since the last update.
    """
    with new_bench() as bench:
        bench.add_study("large", size, points=58)
        bench.vacuum_and_checkpoint()
        with bench.serving() as service:
            service.run_update("large", "posterior")
            bench.add_points("large", (59, 60))
            bench.vacuum_and_checkpoint()
            yield bench, service


def _report_update_growth(report, studies, kind):
    """Run an update in every study. Report how its time grows, and the largest one's memory."""
    seconds = defaultdict(list)
    for size, (bench, service) in zip(SIZES, studies, strict=True):
        megabytes = service.run_update("large", kind)
        if size == 100_000:
            report.at_most(f"{kind} job for 100,000: MB", megabytes, 2_000, "peak resident")
        seconds[size].append(bench.last_job_seconds())
    for small, large in pairwise(sorted(seconds)):
        before, after = np.median(seconds[small]), np.median(seconds[large])
        detail = f"{before:.2f} s, then {after:.2f} s"
        report.at_most(f"{kind} job, {small:,} to {large:,}: times", after / before, 12, detail)


def _report_idle_night(report, bench, service):
    """Report the time of an update with no new rewards, against the weekly job before it."""
    service.run_update("large", "posterior")
    (idle,), (weekly,) = bench.sql(
        "SELECT date_part('epoch', finished_at - started_at) FROM jobs ORDER BY id DESC LIMIT 2"
    )
    detail = f"{idle:.2f} s"
    report.at_most("a night with nothing new: share of a weekly job", idle / weekly, 0.01, detail)


def _report_decisions_during_an_update(report, bench, service):
    """Report how much one study's weekly job slows down the slowest decisions of another."""
    requests_at = service.new_trial("beside", 10_000)
    first_point = requests_at(1)
    second_point = requests_at(2)
    quiet = send_all(service.url, first_point[:5_000]).latencies
    bench.add_points("large", [61])
    has_finished = service.start_update("large", "hyperparameters")
    busy = send_all(service.url, first_point[5_000:] + second_point, until=has_finished).latencies
    while not has_finished():
        time.sleep(0.2)
    during, without = np.percentile(busy, 99), np.percentile(quiet, 99)
    detail = f"{1000 * during:.1f} against {1000 * without:.1f} ms, over {len(busy):,} decisions"
    report.at_most("p99 during a 10,000-participant update: times", during / without, 3, detail)


def _report_console(report, bench, service):
    """Report the time of a round of monitoring, and then of each of the console's pages."""
    bench.sql("UPDATE studies SET simulated_now = '2027-02-03T03:00Z' WHERE id = 'large'")
    monitoring = median_seconds(
        lambda: run_monitors(bench.runtime, bench.runtime.study("large")), runs=1
    )
    report.note("a check of 100,000, with its counting: seconds", monitoring, "every 15 minutes")
    visitor = Visitor(service.url, ADMIN_KEY)

    def page_seconds(page):
        """Return the median seconds of three loads of one of the study's pages."""
        path = f"/studies/large{page}"
        return median_seconds(lambda: visitor.get(path).raise_for_status(), runs=3)

    times = {page: page_seconds(page) for page in _PAGES}
    report.at_most("the Overview for 100,000: seconds", times.pop(""), 0.5, "")
    for page, seconds in times.items():
        report.at_most(f"{page}: seconds", seconds, 1, "")
    assert not any("Refresh" in visitor.get(f"/studies/large{page}").headers for page in _PAGES)


def _report_storage(report, bench):
    """Report the disk space of a decision, and of a nightly posterior, in the largest study."""
    ((decision_bytes, posterior_bytes),) = bench.sql(
        "SELECT (pg_total_relation_size('reports') + pg_total_relation_size('decisions') "
        "+ pg_total_relation_size('rewards') + pg_total_relation_size('reward_uses')) / 6e6, "
        "pg_total_relation_size('participant_posteriors') / 3e5"
    )
    detail = "with its report and reward, and indexes"
    report.note("bytes for each decision", float(decision_bytes), detail)
    report.note("bytes for each participant each night", float(posterior_bytes), "")


def _report_decisions_in_a_full_database(report, bench, service):
    """Report a decision's median latency beside the largest study, against an empty database."""
    bench.vacuum_and_checkpoint()
    with new_bench() as empty_bench, empty_bench.serving() as empty_service:
        contenders = [
            (service.url, service.new_trial("small")),
            (empty_service.url, empty_service.new_trial("small")),
        ]
        full, empty = (np.median(timings.latencies) for timings in send_alternately(contenders, 40))
    detail = f"{1000 * full:.1f} against {1000 * empty:.1f} ms"
    report.at_most("p50 with 6 million decisions stored: times", full / empty, 1.3, detail)
