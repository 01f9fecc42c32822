from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

from app.trial.protocol.new import default_protocol
from simulator.client import ServiceClient
from simulator.mishaps import Mishaps
from simulator.phones import Phone
from simulator.testbed.synthetic import default_cohort
from simulator.worlds.paper import PaperPopulation
from tests.harness import ADMIN_KEY, failing_inserts, point, report, wait_for


def test_a_decision_is_retried_until_the_database_is_back(start_service):
    study = start_service().study()
    body = {**point(1), "report": report()}

    with closing(ServiceClient(study.service.url, ADMIN_KEY, 1)) as client:
        with ThreadPoolExecutor(1) as pool, failing_inserts(study.service, "decisions"):
            pending = pool.submit(client.post, f"{study.path}/participants/p1/decisions", body)
            wait_for(lambda: client.retries)

        assert pending.result()["seed"] == study.trace(1)["seed"]
        assert "503" in client.retries[0]


def test_an_enrolment_whose_answer_was_lost_ends_with_a_working_token(study):
    protocol, rng = default_protocol(), np.random.default_rng(0)
    (person,) = PaperPopulation(default_cohort()).draw("minimal", 1, protocol, 0)
    study.enrol(person.id)

    with closing(ServiceClient(study.service.url, ADMIN_KEY, 1)) as client:
        phone = Phone(client, study.id, {None: person}, protocol, Mishaps(), rng)
        phone.enrol()

        now, planned = next(phone.timetable(None))
        assert phone.play_point(planned, now)
    assert study.count("decisions") == 1
