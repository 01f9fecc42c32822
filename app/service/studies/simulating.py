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
_BEGAN, _ENDED = "simulate", "end_simulation"
_SILENT_IF_DEAD = timedelta(minutes=5)  # as after a restart of the service


class NewSimulation(Input):
    people: Annotated[int, Field(ge=1, le=MOST_PEOPLE)]
    days: Annotated[int, Field(ge=1)]


class Simulation(NamedTuple):
    people: int
    days: int
    days_done: int
    is_running: bool
    failure: str | None


def start_simulation(
    runtime: Runtime, actor: Actor, study: Study, new: NewSimulation, service_url: str
) -> None:
    if not study.simulated:
        raise Conflict("clock_is_live", "only a rehearsal can have simulated participants")
    if new.days > study.protocol.days:
        raise Invalid(
            "invalid_input", f"days: must be at most the protocol's {study.protocol.days}"
        )
    with runtime.requests.begin() as db:
        stored = studies.lock_log(db, study.id)
        studies.get(db, study.id).check_open()
        if (last := _latest(runtime, db, study)) and last.is_running:
            raise Conflict("already_started", "a simulation is still running")
        details = dict(new) | {"from": runtime.study_time(db, study).isoformat()}
        subject = f"{new.people} people for {new.days} days"
        staff_actions.log(db, actor, _BEGAN, study.id, subject, details=details)
    key = create_key(runtime, actor, NewKey(name="simulation", role="staff", study=study.id))
    options = {"url": service_url, "study": study.id, "participants": new.people, "days": new.days}
    command = [sys.executable, "-P", "-m", "simulator", "join", f"--seed={stored.log_length}"]
    command += [f"--{name}={value}" for name, value in options.items()]
    Thread(target=_run, args=[runtime, actor, study, command, key], daemon=True).start()


def latest_simulation(runtime: Runtime, study: Study) -> Simulation | None:
    with runtime.requests.connect() as db:
        return _latest(runtime, db, study)


def _run(runtime: Runtime, actor: Actor, study: Study, command: list[str], key: IssuedKey) -> None:
    # The key goes by a variable, since other users can read a command line.
    environment = os.environ | {"REBANDIT_KEY": key.key}
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    cause = (
        (ended.stderr.strip().splitlines() or ["it was killed"])[-1] if ended.returncode else None
    )
    revoke_key(runtime, actor, key.id, "the simulation has ended")
    with runtime.requests.begin() as db:
        staff_actions.log(db, actor, _ENDED, study.id, None, cause)


def _latest(runtime: Runtime, db: Connection, study: Study) -> Simulation | None:
    if not (found := staff_actions.latest(db, study.id, 0, 1, action=_BEGAN)):
        return None
    asked = found[0].details or {}
    ends = [
        e
        for e in staff_actions.latest(db, study.id, 0, 1, action=_ENDED)
        if e.number > found[0].number
    ]
    (newest,) = staff_actions.latest(db, study.id, 0, 1)
    is_dead = not ends and system_time() - newest.recorded_at > _SILENT_IF_DEAD
    failure = ends[0].reason if ends else "it was interrupted" if is_dead else None
    passed = runtime.study_time(db, study) - datetime.fromisoformat(asked["from"])
    done = min(passed.days, asked["days"])
    return Simulation(asked["people"], asked["days"], done, not (ends or is_dead), failure)
