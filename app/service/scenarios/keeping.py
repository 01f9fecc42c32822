"""Save designs for the scenarios, and read them and their runs for those who may."""

import tomllib
from typing import NamedTuple

from app.service.access.callers import Caller, Forbidden, Permission, authorise
from app.service.runtime import Runtime
from app.service.scenarios.assumptions import Assumptions
from app.store import scenarios
from app.store.scenarios import Design, FileColumn, ListedDesign, Run
from app.trial.errors import NotFound
from app.trial.protocol.new import check_protocol
from app.trial.protocol.protocol import Protocol

KEPT = 20  # runs, and as many designs without a run


class ListedRun(NamedTuple):
    """A run, with its design and what it assumed."""

    run: Run
    design: ListedDesign
    assumptions: Assumptions


def save_design(runtime: Runtime, design: Design) -> int:
    """Save the design, unless an equal one is kept, and return its id."""
    with runtime.requests.begin() as db:
        scenarios.lock_designs(db)
        design_id = scenarios.save_design(db, design)
        scenarios.keep_latest(db, KEPT)
    return design_id


def get_design(runtime: Runtime, caller: Caller, design_id: int) -> Design:
    """Return the design, or refuse if it is not kept or the caller may not see it."""
    design = runtime.read(scenarios.find_design, design_id)
    if design is None:
        raise not_kept("design")
    _authorise(caller, design.study_id)
    return design


def get_run(runtime: Runtime, caller: Caller, run_id: int) -> tuple[Run, Design]:
    """Return the run and its design, or refuse if it is not kept or the caller may not see it."""
    run = runtime.read(scenarios.find_run, run_id)
    if run is None:
        raise not_kept("run")
    return run, get_design(runtime, caller, run.design_id)


def get_file(runtime: Runtime, caller: Caller, run_id: int, column: FileColumn) -> bytes:
    """Return one of a run's files, or refuse if the run has not finished."""
    get_run(runtime, caller, run_id)
    content = runtime.read(scenarios.file_of, run_id, column)
    if content is None:
        raise NotFound("not_found", "this run has not finished, so it has no report")
    return content


def list_designs(runtime: Runtime, caller: Caller) -> list[ListedDesign]:
    """Return the designs that the caller may see, with the latest first."""
    designs = runtime.read(scenarios.all_designs)
    return [design for design in designs if _may_see(caller, design.study_id)]


def list_runs(runtime: Runtime, caller: Caller) -> list[ListedRun]:
    """Return the runs that the caller may see, with the latest first."""
    designs = {design.id: design for design in list_designs(runtime, caller)}
    return [
        ListedRun(run, designs[run.design_id], assumptions_of(run))
        for run in runtime.read(scenarios.all_runs)
        if run.design_id in designs
    ]


def assumptions_of(run: Run) -> Assumptions:
    """Return what the run assumed, without the limits that a new run must meet."""
    return Assumptions.model_construct(**run.assumptions)


def protocol_of(design: Design) -> Protocol:
    """Return a design's protocol, as the simulator will read it."""
    return check_protocol(tomllib.loads(design.protocol))


def not_kept(what: str) -> NotFound:
    """Return the refusal for a design or a run that does not exist, or no longer does."""
    return NotFound("not_found", f"there is no such {what}; only the latest {KEPT} are kept")


def _authorise(caller: Caller, study_id: str | None) -> None:
    """Refuse all but admins a new study's design, and blinded staff that of an existing one."""
    permission = Permission.ADMINISTER if study_id is None else Permission.READ
    authorise(caller, permission, study_id, None)


def _may_see(caller: Caller, study_id: str | None) -> bool:
    """Whether the caller may see the designs of this study or, with None, those of new studies."""
    try:
        _authorise(caller, study_id)
    except Forbidden:
        return False
    return True
