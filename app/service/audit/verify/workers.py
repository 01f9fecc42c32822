"""Check ranges of participants in several processes, all of which see the same snapshot."""

import atexit
import gc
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

_OBJECTS_IN_A_RANGE = 1_000_000
_UNTIL_THE_END = ExitStack()  # of a worker's process


class _Found(NamedTuple):
    mismatches: list[Mismatch]
    checked: Counter[str]
    learning: tuple[int, list[Sums]]
    seats: Seats


def check_in_processes(
    db: Connection,
    url: str,
    checks: Checks,
    findings: Findings,
    ranges: Sequence[IdRange],
    workers: int,
) -> Iterator[IdRange]:
    """As `checks.check_range` for each. It yields each range once that is done."""
    shared = db.scalar(text("SELECT pg_export_snapshot()"))
    pool = ProcessPoolExecutor(workers, get_context("spawn"))
    try:
        for ids, found in zip(ranges, pool.map(partial(_check, url, shared), ranges), strict=True):
            for mismatch in found.mismatches:
                findings.add(*mismatch)
            findings.checked.update(found.checked)
            checks.learning.add_sums(*found.learning)
            checks.arms.add_seats(found.seats)
            yield ids
    finally:
        pool.shutdown(cancel_futures=True)


def _check(url: str, shared: str, ids: IdRange) -> _Found:
    checks, findings, mismatches = _worker(url, shared, ids.study_id)
    mismatches.clear()  # at first, those of the study's own records, which are told already
    findings.checked.clear()
    with np.errstate(all="ignore"):
        checks.check_range(ids)
    return _Found(
        mismatches, findings.checked, checks.learning.take_sums(), checks.arms.take_seats()
    )


@cache
def _worker(url: str, shared: str, study_id: str) -> tuple[Checks, Findings, list[Mismatch]]:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process ends the others
    threadpool_limits(1)
    gc.freeze()
    gc.set_threshold(_OBJECTS_IN_A_RANGE)  # they are freed together, so looking earlier finds none
    atexit.register(_UNTIL_THE_END.close)
    db = _UNTIL_THE_END.enter_context(snapshot(job_engine(url, shared)))
    stored = studies.get(db, study_id)
    study = study_under(stored, studies.protocol_of(db, study_id, stored.protocol_version))
    mismatches: list[Mismatch] = []
    findings = Findings(mismatches.append)
    return Checks(db, study, findings), findings, mismatches
