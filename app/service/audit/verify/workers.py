"""Check ranges of participants in several processes, all of which see the same snapshot."""

import atexit
import signal
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection, text
from threadpoolctl import threadpool_limits

from app.postgres.engines import job_engine, snapshot
from app.service.audit.verify.arms import Seats
from app.service.audit.verify.findings import Findings, Mismatch
from app.service.audit.verify.ranges import Checks
from app.service.audit.verify.versions import Sums
from app.service.runtime import study_under
from app.store import studies
from app.store.id_ranges import IdRange

_UNTIL_EXIT = ExitStack()  # holds a worker's snapshot open until its process ends


class _RangeResult(NamedTuple):
    """What a worker hands back for one range."""

    mismatches: list[Mismatch]
    checked: Counter[str]
    learning: list[tuple[int, list[Sums]]]  # from each learner's `LearningCheck.take_sums`
    seats: Seats


def check_in_processes(
    db: Connection,
    url: str,
    checks: Checks,
    findings: Findings,
    ranges: Sequence[IdRange],
    workers: int,
) -> Iterator[IdRange]:
    """Check the ranges in `workers` processes, and yield each range once it is done.

    The results go into `checks` and `findings`, just as `checks.check_range` would put them.
    """
    snapshot_id = db.scalar(text("SELECT pg_export_snapshot()"))
    pool = ProcessPoolExecutor(workers, get_context("spawn"))
    try:
        for ids, result in zip(
            ranges, pool.map(partial(_check_in_worker, url, snapshot_id), ranges), strict=True
        ):
            for mismatch in result.mismatches:
                findings.add(*mismatch)
            findings.checked.update(result.checked)
            for learning, sums in zip(checks.learning, result.learning, strict=True):
                learning.add_sums(*sums)
            checks.arms.add_seats(result.seats)
            yield ids
    finally:
        pool.shutdown(cancel_futures=True)


def _check_in_worker(url: str, snapshot_id: str, ids: IdRange) -> _RangeResult:
    """Check one range in a worker's process, and return what was found."""
    checks, findings, mismatches = _set_up_worker(url, snapshot_id, ids.study_id)
    mismatches.clear()  # at first it has the study's own, which are already reported
    findings.checked.clear()
    with np.errstate(all="ignore"):
        checks.check_range(ids)
    sums = [learning.take_sums() for learning in checks.learning]
    return _RangeResult(mismatches, findings.checked, sums, checks.arms.take_seats())


@cache
def _set_up_worker(
    url: str, snapshot_id: str, study_id: str
) -> tuple[Checks, Findings, list[Mismatch]]:
    """Set up this worker's process, once, and return its checks, findings and mismatches."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process ends the others
    threadpool_limits(1)
    atexit.register(_UNTIL_EXIT.close)
    db = _UNTIL_EXIT.enter_context(snapshot(job_engine(url, snapshot_id)))
    stored = studies.get(db, study_id)
    study = study_under(stored, studies.protocol_of(db, study_id, stored.protocol_version))
    mismatches: list[Mismatch] = []
    findings = Findings(mismatches.append)
    return Checks(db, study, findings), findings, mismatches
