"""A short trial in which everything happens that a real one meets."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from copy import copy
from datetime import timedelta
from urllib.parse import quote

import numpy as np

from app.service.audit.verify.findings import Findings
from app.service.audit.verify.study import verify
from app.service.runtime import Runtime
from tests.harness import expect, report
from tests.walking import walking_state

PEOPLE = ["p001", "p002", "p003", "p004", "=1+1", "p1"]  # p001 is never late or missing
DAYS = 6


def play_messy_trial(service, study_id=None, **protocol):
    """It breaks the policy for a while, so it needs a service of its own."""
    study = service.study(
        study_id=study_id, **protocol | {"days": DAYS, "hyperparameter_every_days": 2}
    )
    times = study.get()["protocol"]["times_of_day"]
    queues = {who: [] for who in PEOPLE}
    streams = dict(zip(PEOPLE, np.random.default_rng(5).spawn(len(PEOPLE)), strict=True))
    for who in PEOPLE[:-1]:
        study.enrol(who)

    def live_through(who, day, time_of_day):
        rng, path = streams[who], f"/participants/{quote(who)}"
        sent = report(
            int(rng.integers(4)), cannabis_use=[int(rng.integers(24))] * int(rng.integers(2))
        )
        if protocol.get("design") == "custom":
            sent = {
                "state": walking_state(rng) | {"at_home_or_work": -0.0},
                "reward": 9 * rng.random(),
            }
        body, luck = {"day": day, "time_of_day": time_of_day, "report": sent}, rng.random()
        if who != "p001" and luck < 0.25:
            queues[who] += [body] * (luck < 0.15)
            return
        if luck > 0.8:
            expect(study.post(f"{path}/reports", body), 201)  # first the report, then the decision
        answer = expect(study.post(f"{path}/decisions", body | {"available": luck < 0.93}), 201)
        if answer["action"]:
            study.post(f"{path}/decisions/{answer['index']}/delivery", {"status": "shown"})
        while queues[who]:
            expect(study.post(f"{path}/reports", queues[who].pop()), 201)

    def live_a_day(day, people):
        for time_of_day in times:
            list(pool.map(live_through, people, [day] * len(people), [time_of_day] * len(people)))

    with ThreadPoolExecutor(len(PEOPLE)) as pool:
        for day in range(1, DAYS + 1):
            expect(study.set_clock(study.starts_at + timedelta(days=day - 1, hours=6)), 200)
            people = [who for who in PEOPLE if who != "p004" or day < 5]
            if change := {2: ("pause", "p002"), 3: ("resume", "p002"), 5: ("withdraw", "p004")}.get(
                day
            ):
                expect(study.staff(*change), 200)
            if day == 4:
                with unreadable_policies(service):
                    live_a_day(day, people)
            else:
                job = study.request_update("hyperparameters")  # runs while the day's decisions do
                live_a_day(day, people)
                study.job_when(job, "succeeded")
    expect(study.set_clock(study.starts_at + timedelta(days=DAYS + 1)), 200)
    return study


@contextmanager
def unreadable_policies(service):
    service.sql("ALTER TABLE participant_posteriors RENAME COLUMN mean TO lost")
    try:
        yield
    finally:
        service.sql("ALTER TABLE participant_posteriors RENAME COLUMN lost TO mean")


@contextmanager
def opened(database_url):
    with closing(Runtime(database_url)) as runtime:
        yield runtime


def mismatches(database_url, study_id, fingerprint=None):
    with opened(database_url) as runtime:
        return mismatches_in(runtime, study_id, fingerprint)


def mismatches_in(runtime, study_id, fingerprint=None):
    return [found for found in findings_in(runtime, study_id, fingerprint) if not found.release]


def findings_in(runtime, study_id, fingerprint=None):
    """On that runtime's connections, but with nothing that it remembers."""
    fresh, found = copy(runtime), []
    fresh._studies = {}
    verify(fresh, fresh.study(study_id), Findings(found.append), lambda *_: None, fingerprint)
    return found


def assert_verifies(study, fingerprint=None):
    found = mismatches_in(study.service.runtime, study.id, fingerprint)
    assert not found, "\n".join(map(str, found))
