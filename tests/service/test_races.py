"""Changes against decisions and updates, on two instances."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from app.store import studies
from tests.harness import Study, expect, held_inserts, refusal, wait_for
from tests.messy import assert_verifies
from tests.walking import WALKING, post_point

STATE = {"recent_steps": 0.5, "at_home_or_work": 1, "temperature": 0}
WAITING = (
    "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
)


@pytest.fixture
def here_and_there(start_service):
    def make(**protocol):
        here = start_service().study(**protocol)
        return here, Study(start_service(), here.id)

    return make


@pytest.mark.parametrize("whom", ["participant", "study"])
def test_a_pause_is_not_acknowledged_before_a_decision_under_way_has_committed(
    here_and_there, whom
):
    here, there = here_and_there()
    with ThreadPoolExecutor(2) as pool:
        with held_inserts(here.service, "decisions") as held:
            deciding = pool.submit(here.decide, 1)
            held()
            pausing = pool.submit(there.staff if whom == "participant" else there.change, "pause")
            wait_for(lambda: len(here.sql(WAITING)) == 2 or pausing.done())
            assert not pausing.done()
        expect(pausing.result(), 200)

    assert expect(deciding.result(), 201)["available"]
    assert not expect(here.decide(2), 201)["available"]
    assert_verifies(here)


def test_under_load_nothing_is_randomised_once_a_pause_is_acknowledged(here_and_there):
    times = [f"t{hour}" for hour in range(24)]
    instances = here, there = here_and_there(**WALKING | {"times_of_day": times})
    people, stop = [f"r{number}" for number in range(6)], Event()

    def count(which):
        return here.sql(f"SELECT count(*) FROM decisions WHERE {which}")[0][0]

    def phone(number):
        # Each answer of a day is free to come at any hour, and each participant has one day.
        for turn in range(1_000):
            who = f"{people[number]}-{turn}"
            instances[turn % 2].enrol(who)
            for at, name in enumerate(times):
                if stop.is_set():
                    return
                body = {"day": 1, "time_of_day": name, "report": {"state": STATE, "reward": at % 9}}
                expect(instances[at % 2].post(f"/participants/{who}/decisions", body), 201)

    def goes_on(which, phones):
        so_far = count(which)
        wait_for(
            lambda: count(which) >= so_far + 12 or any(p.done() and p.result() for p in phones)
        )

    with ThreadPoolExecutor(len(people)) as pool:
        phones = [pool.submit(phone, number) for number in range(len(people))]
        try:
            for turn in range(6):
                goes_on("available", phones)
                here.request_update()
                expect(there.staff("include" if turn % 2 else "exclude", "r0-0"), 200)
                expect(there.amend(action_cost=turn + 1), 201)
                expect(instances[turn % 2].change("pause"), 200)
                randomised = count("available")
                goes_on("NOT available", phones)
                assert count("available") == randomised
                expect(instances[turn % 2].change("resume"), 200)
        finally:
            stop.set()
    assert [phone.result() for phone in phones] == [None] * len(people)
    assert_verifies(here, expect(here.change("close"), 200)["fingerprint"])


@pytest.mark.parametrize("change", ["exclude", "erase"])
def test_an_update_under_way_publishes_nothing_of_someone_who_is_left_out_meanwhile(
    here_and_there, change
):
    here, there = here_and_there(**WALKING)
    here.enrol("p2")
    for who in ("p1", "p2"):
        for index in (1, 2, 3):
            expect(post_point(here, who, index, {"state": STATE, "reward": index}), 201)

    with held_inserts(here.service, "policies") as held:
        job = here.request_update()
        held()
        expect(there.staff(change, **{"confirm": "p1"} if change == "erase" else {}), 200)
    here.job_when(job, "succeeded")

    assert here.get("/policies/1")["rewards_used"] == 2
    for table in ("participant_posteriors", "reward_uses"):
        assert here.sql(f"SELECT DISTINCT participant_id FROM {table}") == [("p2",)]
    assert_verifies(here)


def test_another_instance_follows_an_amendment_and_a_closing_at_once(here_and_there):
    here, there = here_and_there()
    expect(there.decide(1), 201)

    expect(here.amend(policy="fixed", fixed_probability=0.125), 201)
    assert expect(there.decide(2), 201)["probability"] == 0.125
    expect(here.change("close"), 200)
    refusal(there.send(3), 409, "study_closed")


@pytest.mark.parametrize(
    ("rival", "who", "statuses"), [("correction", "p1", [409, 201]), ("roster", "p2", [201, 409])]
)
def test_an_enrolment_does_not_deadlock_with_another_write_for_that_id(
    here_and_there, rival, who, statuses
):
    here, there = here_and_there()
    here.play([1, 1])
    roster = f"id,start_date\n{who},2027-01-04\n"
    writes = {
        "correction": lambda: there.correct(1, 3),
        "roster": lambda: there.service.http.post(
            f"{there.path}/participants/import", content=roster
        ),
    }

    with ThreadPoolExecutor(2) as pool, here.service.engine.begin() as log_holder:
        studies.lock_log(log_holder, here.id)
        enrolling = pool.submit(here.post, "/participants", {"id": who, "start_date": "2027-01-04"})
        wait_for(lambda: enrolling.done() or here.sql(WAITING))
        writing = pool.submit(writes[rival])
        wait_for(lambda: writing.done() or len(here.sql(WAITING)) + enrolling.done() == 2)
        log_holder.rollback()

    assert [enrolling.result().status_code, writing.result().status_code] == statuses
    assert_verifies(here)


def test_closing_and_its_fingerprint_wait_for_an_enrolment_under_way(here_and_there):
    here, there = here_and_there()
    with ThreadPoolExecutor(2) as pool, held_inserts(here.service, "participants") as held:
        enrolling = pool.submit(here.enrol, "p2")
        held()
        closing = pool.submit(there.change, "close")
        wait_for(lambda: len(here.sql(WAITING)) == 2 or closing.done())
        assert not closing.done()

    assert enrolling.result()["id"] == "p2"
    assert_verifies(here, expect(closing.result(), 200)["fingerprint"])
