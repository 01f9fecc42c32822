"""Between a job's two transactions, nobody holds the study's lock."""

from datetime import timedelta

import pytest

from app.service.learning import due, running
from app.store.audit.staff_actions import Actor
from tests.messy import mismatches


@pytest.fixture
def run_with_a_rival(start_service, database, monkeypatch):
    """Runs an update, and lets another worker act once the job is marked as running."""
    service = start_service(tick_seconds=3_600)
    played, runtime, start_next = service.study(), service.runtime, running._start_next
    played.play([2, 3])
    study = runtime.study(played.id)

    def run(rival):
        def start_and_stall(*arguments):
            monkeypatch.setattr(running, "_start_next", start_next)
            job = start_next(*arguments)
            rival(runtime, study)
            return job

        due.request_update(runtime, Actor("a test"), study, "posterior", "a test")
        monkeypatch.setattr(running, "_start_next", start_and_stall)
        running.run_due(runtime, study)
        assert mismatches(database, study.id) == []
        (job,) = played.items("/jobs")
        incidents = [incident["kind"] for incident in played.items("/incidents")]
        return job["status"], job["policy_version"], job["attempts"], incidents

    return run


def test_a_job_that_has_just_started_is_left_to_its_worker(run_with_a_rival, monkeypatch):
    monkeypatch.setattr(running, "_GRACE", timedelta(hours=1))

    assert run_with_a_rival(running.run_due) == ("succeeded", 1, 1, [])


def test_a_worker_that_was_taken_for_dead_does_not_run_its_job_again(run_with_a_rival, monkeypatch):
    monkeypatch.setattr(running, "_GRACE", timedelta(0))

    outcome = run_with_a_rival(lambda runtime, study: running.run_due(runtime, study, at_once=True))

    assert outcome == ("succeeded", 1, 2, ["update_failed"])
