"""Play trials in parallel: on this machine's cores, or on a Dask cluster."""

import signal
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from joblib import Parallel, delayed, parallel_config
from rich.progress import Progress

from app.cli.shared.terminal import CommandError
from simulator.experiment.journal import Finished, Journal

_Run = TypeVar("_Run")


@contextmanager
def parallel_workers(jobs: int | None, scheduler: str | None) -> Iterator[None]:
    """Make joblib use local processes within this block, or the Dask scheduler at this address.

    Without a number of `jobs`, it uses every core.
    """
    if scheduler is None:
        # Ctrl-C reaches every process; only ours should act on it.
        ignore_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
        with parallel_config("loky", n_jobs=jobs or -1, initializer=ignore_ctrl_c):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise CommandError("--scheduler needs Dask: install the extra `dask`") from None
    try:
        client = Client(scheduler, timeout=10)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError) as error:
        raise CommandError(f"--scheduler: no Dask scheduler answers: {error}") from None
    with client, parallel_config("dask", n_jobs=jobs or -1):
        yield


def play_missing(
    task_of: Callable[[_Run], Callable[[], Finished]],
    journal: Journal[Finished],
    progress: Progress,
    label: str,
    runs: list[_Run],
) -> Mapping[_Run, Finished]:
    """Play the runs that the journal lacks, in parallel, and return all the journal's outcomes.

    `task_of` gives the call that plays a run. Only that call is sent to a worker.
    """
    missing = [run for run in runs if run not in journal.outcomes]
    if missing:
        task = progress.add_task(label, total=len(runs), completed=len(runs) - len(missing))
        parallel = Parallel(return_as="generator_unordered", batch_size=1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*tasks .* cancelled")  # joblib warns after Ctrl-C
            for outcome in parallel(delayed(task_of(run))() for run in missing):
                journal.add(outcome)
                progress.advance(task)
    return journal.outcomes
