"""Do a trial's reruns in several processes. How many there are changes no result."""

import signal
from collections.abc import Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from threadpoolctl import threadpool_limits

from app.service.evaluation.contrasts import Contrast
from app.service.evaluation.record import Record
from app.service.evaluation.rerunning import Rerunner

Rerun = tuple[Contrast, int, int]  # with its seed and its number
_worker_rerunner: Rerunner  # set in each worker's process


def scores_of(
    record: Record, rerunner: Rerunner, reruns: Sequence[Rerun], workers: int
) -> Generator[float]:
    """Yield each rerun's score, in order. `rerunner` is this process's own, of that record."""
    if workers == 1:
        yield from (rerunner.rerun(*rerun) for rerun in reruns)
        return
    pool = ProcessPoolExecutor(workers, get_context("spawn"), _set_up_worker, (record,))
    try:
        yield from pool.map(_score_in_worker, reruns)
    finally:
        pool.shutdown(cancel_futures=True)


def _set_up_worker(record: Record) -> None:
    """Arrange the record in this worker's process, once."""
    global _worker_rerunner
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process ends the others
    threadpool_limits(1)
    _worker_rerunner = Rerunner(record)


def _score_in_worker(rerun: Rerun) -> float:
    """Do one rerun in a worker's process."""
    return _worker_rerunner.rerun(*rerun)
