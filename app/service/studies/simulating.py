"""Play simulated people in a rehearsal. `rebandit-sim` does it, over HTTP, as their phones would.

Its start and end are entries in the staff log, and the study's clock tells how far it has got.
"""

import os
import subprocess
import sys
from datetime import datetime, timedelta
from threading import Thread
from typing import Annotated, NamedTuple

from pydantic import Field
from sqlalchemy import Connection

from app.service.access.keys import IssuedKey, NewKey, create_key, revoke_key
from app.service.runtime import Runtime, Study, system_time
from app.store import studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.trial.errors import Conflict, Invalid
from app.trial.fields import Input

MOST_PEOPLE = 500
# The actions' names in the staff log.
_BEGAN = "simulate"
_ENDED = "end_simulation"
# A simulation that logs nothing for so long has died, as after a restart of the service.
_DEAD_AFTER = timedelta(minutes=5)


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
    with runtime.requests.begin() as db:
        stored = studies.lock_log(db, study.id)
        studies.get(db, study.id).check_open()
        last = _read_latest(runtime, db, study)
        if last and last.is_running:
            raise Conflict("already_started", "a simulation is still running")
        details = dict(new) | {"from": runtime.study_time(db, study).isoformat()}
        subject = f"{new.people} people for {new.days} days"
        staff_actions.log(db, actor, _BEGAN, study.id, subject, details=details)
    key = create_key(runtime, actor, NewKey(name="simulation", role="staff", study=study.id))
    options = {"url": service_url, "study": study.id, "participants": new.people, "days": new.days}
    command = [sys.executable, "-P", "-m", "simulator", "join", f"--seed={stored.log_length}"]
    command += [f"--{name}={value}" for name, value in options.items()]
    Thread(target=_run_simulator, args=[runtime, actor, study, command, key], daemon=True).start()


def latest_simulation(runtime: Runtime, study: Study) -> Simulation | None:
    """Return the progress of the study's latest simulation, or None if it has had none."""
    with runtime.requests.connect() as db:
        return _read_latest(runtime, db, study)


def _run_simulator(
    runtime: Runtime, actor: Actor, study: Study, command: list[str], key: IssuedKey
) -> None:
    """Run the simulator to its end, revoke its key, and log the end with any failure."""
    # The key goes by a variable, since other users can read a command line.
    environment = os.environ | {"REBANDIT_KEY": key.key}
    process = subprocess.run(command, env=environment, capture_output=True, text=True)
    cause = None
    if process.returncode:
        error_lines = process.stderr.strip().splitlines()
        cause = error_lines[-1] if error_lines else "it was killed"
    revoke_key(runtime, actor, key.id, "the simulation has ended")
    with runtime.requests.begin() as db:
        staff_actions.log(db, actor, _ENDED, study.id, None, cause)


def _read_latest(runtime: Runtime, db: Connection, study: Study) -> Simulation | None:
    """Work out the latest simulation's progress from the staff log and the study's clock."""
    starts = staff_actions.latest(db, study.id, 0, 1, action=_BEGAN)
    if not starts:
        return None
    details = starts[0].details or {}
    ends = [
        entry
        for entry in staff_actions.latest(db, study.id, 0, 1, action=_ENDED)
        if entry.number > starts[0].number
    ]
    (newest,) = staff_actions.latest(db, study.id, 0, 1)
    is_dead = not ends and system_time() - newest.recorded_at > _DEAD_AFTER
    failure = None
    if ends:
        failure = ends[0].reason
    elif is_dead:
        failure = "it was interrupted"
    elapsed = runtime.study_time(db, study) - datetime.fromisoformat(details["from"])
    return Simulation(
        people=details["people"],
        days=details["days"],
        days_done=min(elapsed.days, details["days"]),
        is_running=not (ends or is_dead),
        failure=failure,
    )
