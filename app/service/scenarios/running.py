"""Start and stop `rebandit-sim scenarios`, one run at a time among all workers.

The worker that starts a run copies its progress, and at last its files, into the run's row. That
row is also where any other worker asks it to stop.
"""

import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import Connection

from app.postgres.errors import DATABASE_FAILURES
from app.service.access.callers import Caller
from app.service.runtime import Runtime
from app.service.scenarios import keeping
from app.service.scenarios.assumptions import Assumptions
from app.service.scenarios.cores import spare_cores
from app.service.studies.background_process import (
    INTERRUPTED,
    ONE_THREAD,
    BackgroundProcess,
    Turn,
    end_abandoned,
    taking_turn,
)
from app.store import scenarios
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.scenarios import Design

MOST_HOURS = 2
_LOCK = "scenarios"
_POLL_SECONDS = 1
_BUSY = "other scenarios are running, and only one run goes at a time. Start these when it ends"


def start_run(runtime: Runtime, caller: Caller, design_id: int, assumptions: Assumptions) -> int:
    """Start the scenarios of a saved design in the background, and return the run's id."""
    design = keeping.get_design(runtime, caller, design_id)
    with taking_turn(runtime, _LOCK, _BUSY) as turn:
        run_id = _begin(runtime, caller.actor, design_id, assumptions)
        try:
            scratch = TemporaryDirectory(prefix="rebandit-scenarios-", ignore_cleanup_errors=True)
            folder = Path(turn.held.enter_context(scratch))
            process = _launch(turn, folder, design, assumptions)
        except OSError as error:  # as when the disk is full
            scenarios.end_early(turn.db, run_id, f"it could not start: {error.strerror}")
        else:
            turn.go_on_in_background(process, partial(_see_through, turn, run_id, process, folder))
    return run_id


def stop_run(runtime: Runtime, caller: Caller, run_id: int) -> None:
    """Ask whichever worker has the run to stop it. A run that has ended is left as it is."""
    _, design = keeping.get_run(runtime, caller, run_id)
    with runtime.requests.begin() as db:
        if scenarios.ask_to_stop(db, run_id, caller.actor.name):
            staff_actions.log(db, caller.actor, "stop_scenarios", None, design.name)


def has_unended_run(runtime: Runtime) -> bool:
    """Whether a run has started whose end is not recorded."""
    return bool(runtime.read(scenarios.running))


def end_if_abandoned(runtime: Runtime) -> None:
    """End the run if its worker has died, or if it came from a backup."""
    end_abandoned(runtime, _LOCK, _end_abandoned)


def _begin(runtime: Runtime, actor: Actor, design_id: int, assumptions: Assumptions) -> int:
    """Record and log a run's start, drop the oldest runs, and return the new one's id."""
    with runtime.requests.begin() as db:
        scenarios.lock_designs(db)
        design = scenarios.find_design(db, design_id)
        if design is None:
            raise keeping.not_kept("design")
        _end_abandoned(db)
        run_id = scenarios.add_run(db, design_id, assumptions.model_dump(), actor.name)
        scenarios.keep_latest(db, keeping.KEPT)
        # Outside the study's own log, since the run neither reads its data nor changes it.
        staff_actions.log(db, actor, "start_scenarios", None, design.name)
    return run_id


def _launch(
    turn: Turn, folder: Path, design: Design, assumptions: Assumptions
) -> BackgroundProcess:
    """Start the command at the lowest priority, with its protocol and its results in the folder."""
    protocol_file = folder / "protocol.toml"
    protocol_file.write_text(design.protocol, encoding="utf-8")
    options = [f"--protocol={protocol_file}", f"--out={folder}", f"--jobs={spare_cores()}"]
    options += assumptions.as_options(keeping.protocol_of(design))
    process = turn.launch("simulator", ["scenarios", *options], ONE_THREAD)
    process.lower_priority()
    return process


def _see_through(turn: Turn, run_id: int, process: BackgroundProcess, folder: Path) -> None:
    """Follow the command to its end, and record its files or why it has none."""
    failure = _follow(turn.runtime, run_id, process, folder)
    if failure is None:
        try:
            report = (folder / "report.html").read_bytes()
            figures = (folder / "scenarios.csv").read_bytes()
        except OSError as error:
            failure = f"its files could not be read: {error.strerror}"
        else:
            scenarios.finish(turn.db, run_id, _trials_done(folder), report, figures)
            return
    scenarios.end_early(turn.db, run_id, failure)


def _follow(runtime: Runtime, run_id: int, process: BackgroundProcess, folder: Path) -> str | None:
    """Record the progress until the command ends or must end, and return any failure."""
    deadline = time.monotonic() + MOST_HOURS * 3_600
    while not process.has_ended(_POLL_SECONDS):
        if time.monotonic() > deadline:
            return f"it took more than {MOST_HOURS} hours; try fewer trials"
        # A busy database is no reason to give up a long run.
        with suppress(*DATABASE_FAILURES), runtime.requests.begin() as db:
            if not scenarios.record_progress(db, run_id, _trials_done(folder)):
                return INTERRUPTED
    return process.wait_for_failure()


def _trials_done(folder: Path) -> int:
    """Count the trials in the command's journal, which has a header and then a line for each."""
    try:
        with (folder / "journal.jsonl").open("rb") as journal:
            return max(sum(line.endswith(b"\n") for line in journal) - 1, 0)
    except OSError:  # the command has not begun it yet
        return 0


def _end_abandoned(db: Connection) -> None:
    """End every run whose end is not recorded. The caller's lock shows that none is running."""
    for run in scenarios.running(db):
        scenarios.end_early(db, run.id, INTERRUPTED)
