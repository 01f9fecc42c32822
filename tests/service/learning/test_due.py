from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from tests.harness import FORCE, START, expect, held_inserts, refusal, running_service, wait_for

at = datetime.fromisoformat
DAYLIGHT_SAVING = pytest.mark.parametrize(
    ("update_time", "start", "nights"),
    [
        ("02:30", "2027-03-13T17:00Z", ["2027-03-14", "2027-03-15"]),
        ("01:30", "2027-11-06T17:00Z", ["2027-11-07", "2027-11-08"]),
    ],
    ids=["skipped hour", "repeated hour"],
)


class WallClock:
    """Stands in for the system's time, and can tell when the scheduler has looked at it."""

    def __init__(self, now):
        self.now, self.readings = now, 0

    def __call__(self):
        self.readings += 1
        return self.now

    def move(self, now):
        self.now, before = now, self.readings
        wait_for(lambda: self.readings > before + 3)


def through_the_change(start):
    """Every half hour of the night of the change, and then the next day."""
    return [at(start) + timedelta(hours=11 + half / 2) for half in range(11)] + [
        at(start) + timedelta(hours=40)
    ]


def finished(study, count):
    def done():
        jobs = study.items("/jobs")
        return len(jobs) >= count and all(job["status"] == "succeeded" for job in jobs) and jobs

    return [(job["night"], job["kind"], job["attempts"]) for job in wait_for(done)]


@DAYLIGHT_SAVING
def test_simulated_nights_run_once_across_daylight_saving(service, update_time, start, nights):
    study = service.study(starts_at=at(start), timezone="America/Detroit", update_time=update_time)

    for now in through_the_change(start):
        expect(study.set_clock(now), 200)

    assert finished(study, 2) == [(night, "posterior", 1) for night in nights]


@DAYLIGHT_SAVING
def test_live_nights_run_once_across_daylight_saving_on_three_workers(
    start_service, update_time, start, nights
):
    clock = WallClock(at(start))
    workers = [start_service(live_time=clock, tick_seconds=0.05) for _ in range(3)]
    study = workers[0].study("live", at(start), timezone="America/Detroit", update_time=update_time)
    for index in (1, 2):
        expect(study.decide(index), 201)

    *night_of_change, next_day = through_the_change(start)
    for now in night_of_change:
        clock.move(now)
    finished(study, 1)
    clock.move(next_day)

    assert finished(study, 2) == [(night, "posterior", 1) for night in nights]
    assert study.count("policies") == 2


def test_the_live_scheduler_waits_for_the_update_time(start_service):
    clock = WallClock(START)
    study = start_service(live_time=clock, tick_seconds=0.05).study("live")

    clock.move(at("2027-01-05T03:59:59Z"))
    assert study.items("/jobs") == []
    clock.move(at("2027-01-05T04:00:00Z"))
    assert finished(study, 1) == [("2027-01-05", "posterior", 1)]
    clock.move(at("2027-01-05T03:00:00Z"))  # the host's clock is set back
    clock.move(at("2027-01-05T04:00:01Z"))
    assert len(study.items("/jobs")) == 1


def test_one_run_catches_up_after_downtime(database):
    with running_service(database, live_time=lambda: START) as before:
        study = before.study("live")
        for index in (1, 2):
            expect(study.decide(index), 201)

    with running_service(database, live_time=lambda: START + timedelta(days=9)) as after:
        study.service = after
        assert finished(study, 1) == [("2027-01-13", "hyperparameters", 1)]
        assert study.get("/policies/latest")["hyperparameter_fit"]["accepted"]


def test_the_scheduler_runs_on_the_system_clock(start_service):
    now = datetime.now(UTC)
    due = now - timedelta(hours=1)
    study = start_service().study("live", now - timedelta(hours=2), update_time=f"{due:%H:%M}")

    assert finished(study, 1) == [(due.date().isoformat(), "posterior", 1)]


def test_racing_clock_requests_all_wait_for_the_one_update(start_service):
    workers = [start_service(), start_service()]
    study = workers[0].study()
    study.play([2, 3])

    def advance(number):
        body = {"now": "2027-01-20T08:00Z"}
        return expect(workers[number % 2].http.post(f"{study.path}/clock", json=body), 200)

    with ThreadPoolExecutor(6) as pool:
        assert [reading["policy_version"] for reading in pool.map(advance, range(6))] == [1] * 6
    assert finished(study, 1) == [("2027-01-20", "hyperparameters", 1)]


def test_one_slow_study_does_not_hold_up_another(start_service):
    service = start_service()
    slow, quick = service.study(), service.study(policy="blr")
    for study in (slow, quick):
        study.play([2, 3])

    with held_inserts(service, "participant_posteriors") as held:
        slow.request_update()
        held()
        assert quick.update()["policy_version"] == 1


def test_only_a_simulated_clock_moves_and_only_forwards(service, study):
    refusal(study.set_clock(START - timedelta(seconds=1)), 409, "clock_backwards")
    refusal(service.study("live").set_clock("2099-01-01T00:00Z"), 409, "clock_is_live")

    assert at(study.get()["now"]) == START


@pytest.mark.parametrize(
    "damage", [('"days":30', '"days":0'), ('"UTC"', '"Gone"'), ("04:00", "late")]
)
def test_a_damaged_protocol_holds_up_no_other_study(start_service, damage):
    before = start_service(live_time=lambda: START)
    damaged, healthy = before.study("live"), before.study("live")
    damaged.sql(
        FORCE + "UPDATE protocols SET document = replace(document, :a, :b) WHERE study_id = :study",
        a=damage[0],
        b=damage[1],
    )

    start_service(live_time=lambda: START + timedelta(days=1))

    assert finished(healthy, 1) == [("2027-01-05", "posterior", 1)]
    assert damaged.count("jobs") == 0
