"""Play simulated people in a rehearsal. `rebandit-sim` does it, in a process of its own.

Its start and end are entries in the staff log, and the study's clock tells how far it has got.
"""

from datetime import datetime
from functools import partial
from typing import Annotated, Literal, NamedTuple

from pydantic import Field
from sqlalchemy import Connection

from app.postgres.paging import EVERYTHING
from app.service.access.keys import IssuedKey, NewKey, create_key_in, revoke_key_in
from app.service.runtime import Runtime, Study
from app.service.studies.background_process import (
    INTERRUPTED,
    BackgroundProcess,
    database_variables,
    end_abandoned,
    taking_turn,
)
from app.store import participants, studies
from app.store.access import keys
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.trial.errors import Conflict, Invalid
from app.trial.fields import Input

MOST_PEOPLE = 500
# The actions' names in the staff log.
_BEGAN = "simulate"
_ENDED = "end_simulation"


class NewSimulation(Input):
    """Whom to play, and for how many days."""

    who: Literal["new", "enrolled"] = "new"
    people: Annotated[int, Field(ge=1, le=MOST_PEOPLE)]  # counts only if they are new
    days: Annotated[int, Field(ge=1)]


class Simulation(NamedTuple):
    """How far a rehearsal's simulation has got."""

    people: int
    days: int
    days_done: int
    is_running: bool
    failure: str | None


def start_simulation(
    runtime: Runtime, actor: Actor, study: Study, new: NewSimulation, service_url: str
) -> None:
    """Start `rebandit-sim` on a rehearsal in the background, with a key of its own."""
    _check_rehearsal(study)
    if new.days > study.protocol.days:
        raise Invalid(
            "invalid_input", f"days: must be at most the protocol's {study.protocol.days}"
        )
    if new.who == "enrolled":
        check_enrolled_can_be_played(runtime, study)
        new = new.model_copy(update={"people": _count_enrolled(runtime, study)})
    with taking_turn(runtime, _lock_of(study.id), "a simulation is still running") as turn:
        key, seed = _begin(runtime, actor, study, new)
        # Secrets go by variables, since other users can read a command line.
        if new.who == "enrolled":
            arguments = ["rehearse", f"--days={new.days}", "--", study.id]  # an id may begin with -
            variables = database_variables(runtime)
        else:
            arguments = ["join", f"--url={service_url}", f"--study={study.id}", f"--seed={seed}"]
            arguments += [f"--participants={new.people}", f"--days={new.days}"]
            variables = {"REBANDIT_KEY": key.key}
        process = turn.launch("simulator", arguments, variables)
        turn.go_on_in_background(process, partial(_see_through, turn.db, actor, key, process))


def check_enrolled_can_be_played(runtime: Runtime, study: Study) -> None:
    """Refuse a study whose own participants `rebandit-sim rehearse` cannot play."""
    _check_rehearsal(study)
    runtime.read(studies.get, study.id).check_open()
    if not _has_no_app(study):
        raise Conflict(
            "not_dispatched",
            "the enrolled can be played only where every component has `dispatch`; "
            "`rebandit-sim join` plays new people, with phones",
        )
    if not _count_enrolled(runtime, study):
        raise Invalid("invalid_input", "nobody is enrolled: import a roster first")


def can_play_enrolled(runtime: Runtime, study: Study) -> bool:
    """Return whether the study has participants of its own that the simulator could play."""
    return study.simulated and _has_no_app(study) and _count_enrolled(runtime, study) > 0


def latest_simulation(runtime: Runtime, study: Study) -> Simulation | None:
    """Return the progress of the study's latest simulation, or None if it has had none."""
    with runtime.requests.connect() as db:
        starts = staff_actions.latest(db, study.id, 0, 1, action=_BEGAN)
        if not starts:
            return None
        # Read before the end, which is logged as the key is revoked.
        is_running = bool(keys.of_simulations(db, study.id))
        ends = staff_actions.latest(db, study.id, 0, 1, action=_ENDED)
        now = runtime.study_time(db, study)
    failure = None if is_running else INTERRUPTED
    if ends and ends[0].number > starts[0].number:
        is_running, failure = False, ends[0].reason
    details = starts[0].details or {}
    elapsed = now - datetime.fromisoformat(details["from"])
    days_done = min(elapsed.days, details["days"])
    return Simulation(details["people"], details["days"], days_done, is_running, failure)


def studies_being_simulated(runtime: Runtime) -> set[str]:
    """Return the ids of the rehearsals in which a simulation's key still works."""
    return {str(key.study_id) for key in runtime.read(keys.of_simulations)}


def end_if_abandoned(runtime: Runtime, study_id: str) -> None:
    """End the study's simulation if the worker that ran it has died."""
    end_abandoned(runtime, _lock_of(study_id), partial(_end_abandoned, study_id=study_id))


def _check_rehearsal(study: Study) -> None:
    """Refuse a live trial."""
    if not study.simulated:
        raise Conflict("clock_is_live", "only a rehearsal can have simulated participants")


def _has_no_app(study: Study) -> bool:
    """Return whether the service makes all of the study's points."""
    return set(study.protocol.schedule.components) <= set(study.protocol.dispatched)


def _count_enrolled(runtime: Runtime, study: Study) -> int:
    """Count the study's participants, but for the erased."""
    rows = runtime.read(participants.page, study.id, EVERYTHING).rows
    return sum(not row["erased"] for row in rows)


def _lock_of(study_id: str) -> str:
    """Return the name of the lock that a study's simulation holds while it runs."""
    return f"simulation {study_id}"


def _begin(
    runtime: Runtime, actor: Actor, study: Study, new: NewSimulation
) -> tuple[IssuedKey, int]:
    """Log a simulation's start, and return its key and a seed that no earlier one had."""
    with runtime.requests.begin() as db:
        _end_abandoned(db, study.id)
        stored = studies.lock_log(db, study.id)
        stored.check_open()
        details = dict(new) | {"from": runtime.study_time(db, study).isoformat()}
        subject = f"{new.people} people for {new.days} days"
        staff_actions.log(db, actor, _BEGAN, study.id, subject, details=details)
        new_key = NewKey(name=keys.SIMULATION_KEY_NAME, role="staff", study=study.id)
        return create_key_in(db, actor, new_key), stored.log_length


def _see_through(db: Connection, actor: Actor, key: IssuedKey, process: BackgroundProcess) -> None:
    """Wait for the simulator, and end the simulation with any failure."""
    _end(db, actor, str(key.study), key.id, process.wait_for_failure())


def _end_abandoned(db: Connection, study_id: str) -> None:
    """End every simulation whose key still works. The caller's lock shows that none is running."""
    for key in keys.of_simulations(db, study_id):
        _end(db, Actor("the service"), study_id, key.id, INTERRUPTED)


def _end(db: Connection, actor: Actor, study_id: str, key_id: int, failure: str | None) -> None:
    """Revoke a simulation's key, and log its end."""
    revoke_key_in(db, actor, key_id, "the simulation has ended")
    staff_actions.log(db, actor, _ENDED, study_id, None, failure)
