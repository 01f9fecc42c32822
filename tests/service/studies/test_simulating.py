"""A simulation sends all its rewards, ends with its service, and leaves no key behind."""

import os
import socket
import subprocess
import sys

import pytest

from app.service.access.keys import NewKey, create_key_in
from app.service.studies.simulating import end_if_abandoned, latest_simulation
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from tests.commands import rebandit_sim
from tests.designs import COMPONENTS, page
from tests.harness import ADMIN_KEY, PATIENCE_SECONDS, START, expect, running_service, wait_for
from tests.messy import assert_verifies
from tests.sensing import SENSING
from tests.visitor import Visitor

WORKING_KEYS = (
    "SELECT id FROM keys WHERE study_id = :study AND role = 'staff' AND revoked_at IS NULL"
)
ENDS = "SELECT reason FROM staff_actions WHERE study_id = :study AND action = 'end_simulation'"


@pytest.mark.parametrize("keys", [{}, SENSING | {"components": COMPONENTS}])
@pytest.mark.parametrize("days", [2, 3])
def test_every_decision_gets_its_reward(service, keys, days):
    study = service.study(**keys, days=3)

    where = ["--url", service.url, "--key", ADMIN_KEY, "--study", study.id]
    rebandit_sim("join", *where, "--participants", 2, "--days", days)

    assert study.count("rewards") == study.count("decisions") > 0
    assert_verifies(study)


def test_stopping_the_service_ends_the_simulation_and_revokes_its_key(database):
    with running_service(database) as service:
        study = service.study(**SENSING)
        started = Visitor(service.url, ADMIN_KEY).post(
            f"/studies/{study.id}/simulate", people="200", days="30"
        )
        assert started.status_code == 303
        end_if_abandoned(service.runtime, study.id)  # as any other worker does
        assert len(study.sql(WORKING_KEYS)) == 1

    assert study.sql(WORKING_KEYS) == []
    assert study.sql(ENDS) == [("it was interrupted",)]


def test_the_simulator_ends_with_the_process_that_started_it():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(PATIENCE_SECONDS)
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        command = [sys.executable, "-m", "simulator", "join", "--end-with-input", "--study=s"]
        environment = os.environ | {"REBANDIT_KEY": "a key"}
        with (
            subprocess.Popen(
                [*command, f"--url={url}"], stdin=subprocess.PIPE, env=environment
            ) as child,
            silent.accept()[0],
        ):
            child.stdin.close()  # as the system does when a process dies
            assert child.wait(PATIENCE_SECONDS) == 1


def test_the_key_of_a_worker_that_died_is_revoked_and_no_other(start_service):
    service = start_service()
    study = service.study(**SENSING)
    namesake = NewKey(name="simulation", role="staff", study=study.id)
    kept = expect(service.http.post("/v1/keys", json=namesake.model_dump()), 201)["id"]

    with service.engine.begin() as db:
        details = {"people": 2, "days": 2, "from": START.isoformat()}
        staff_actions.log(db, Actor("someone"), "simulate", study.id, details=details)
        create_key_in(db, Actor("someone"), namesake)

    assert wait_for(lambda: study.sql(ENDS)) == [("it was interrupted",)]
    assert study.sql(WORKING_KEYS) == [(kept,)]
    assert not latest_simulation(service.runtime, service.runtime.study(study.id)).is_running
    assert "it was interrupted" in page(study, "/simulate")
