"""Play simulated people in a rehearsal. `rebandit-sim` does it, over HTTP, as their phones would.

Its start and end are entries in the staff log, and the study's clock tells how far it has got.
The worker that runs it holds a lock, so that the others can tell if that worker has died.
"""

import os
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, suppress
from datetime import datetime
from subprocess import DEVNULL, PIPE, Popen
from threading import Thread
from typing import Annotated, NamedTuple

from pydantic import Field
from sqlalchemy import Connection

from app.postgres.errors import DATABASE_FAILURES
from app.postgres.locks import Busy, locked_transaction
from app.service.access.keys import IssuedKey, NewKey, create_key_in, revoke_key_in
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.access import keys
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.trial.errors import Conflict, Invalid
from app.trial.fields import Input

MOST_PEOPLE = 500
# The actions' names in the staff log.
_BEGAN = "simulate"
_ENDED = "end_simulation"
_INTERRUPTED = "it was interrupted"


class NewSimulation(Input):
    """How many simulated people to play, and for how many days."""

    people: Annotated[int, Field(ge=1, le=MOST_PEOPLE)]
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
    if not study.simulated:
        raise Conflict("clock_is_live", "only a rehearsal can have simulated participants")
    if new.days > study.protocol.days:
        raise Invalid(
            "invalid_input", f"days: must be at most the protocol's {study.protocol.days}"
        )
    with ExitStack() as stack:
        db = stack.enter_context(runtime.jobs.connect())
        try:
            stack.enter_context(_holding(db, study.id))
        except Busy:
            raise Conflict("already_started", "a simulation is still running") from None
        key, seed = _begin(runtime, actor, study, new)
        options = {"url": service_url, "study": study.id, "participants": new.people}
        process = stack.enter_context(_launch(options | {"days": new.days, "seed": seed}, key))
        held = stack.pop_all()
    thread = Thread(target=_see_through, args=[db, actor, key, process, held], daemon=True)
    thread.start()
    # In reverse order: the simulator is killed, and then its end is logged.
    runtime.on_close.callback(thread.join)
    runtime.on_close.callback(process.kill)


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
    failure = None if is_running else _INTERRUPTED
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
    with suppress(Busy), runtime.jobs.connect() as db, _holding(db, study_id):
        _end_abandoned(db, study_id)


def _holding(db: Connection, study_id: str) -> AbstractContextManager[None]:
    """Begin the transaction that a study's simulation holds while it runs, or raise Busy."""
    return locked_transaction(db, f"simulation {study_id}", wait=False)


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


def _launch(options: Mapping[str, object], key: IssuedKey) -> Popen[str]:
    """Start the simulator. It ends when its input closes, so it cannot outlive this process."""
    command = [sys.executable, "-P", "-m", "simulator", "join", "--end-with-input"]
    command += [f"--{name}={value}" for name, value in options.items()]
    # The key goes by a variable, since other users can read a command line.
    environment = os.environ | {"REBANDIT_KEY": key.key}
    return Popen(command, env=environment, stdin=PIPE, stdout=DEVNULL, stderr=PIPE, text=True)


def _see_through(
    db: Connection, actor: Actor, key: IssuedKey, process: Popen[str], held: ExitStack
) -> None:
    """Wait for the simulator, end the simulation with any failure, and let go of what is `held`."""
    assert process.stderr, "it is a pipe"
    # If the database has failed, so has the lock, and `end_if_abandoned` takes over.
    with suppress(*DATABASE_FAILURES), held:
        error_lines = process.stderr.read().strip().splitlines()
        failure = None
        if code := process.wait():
            failure = error_lines[-1] if error_lines and code > 0 else _INTERRUPTED
        _end(db, actor, str(key.study), key.id, failure)


def _end_abandoned(db: Connection, study_id: str) -> None:
    """End every simulation whose key still works. The caller's lock shows that none is running."""
    for key in keys.of_simulations(db, study_id):
        _end(db, Actor("the service"), study_id, key.id, _INTERRUPTED)


def _end(db: Connection, actor: Actor, study_id: str, key_id: int, failure: str | None) -> None:
    """Revoke a simulation's key, and log its end."""
    revoke_key_in(db, actor, key_id, "the simulation has ended")
    staff_actions.log(db, actor, _ENDED, study_id, None, failure)
