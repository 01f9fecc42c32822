"""Wherever a database connection is lost, the answer is 503, and a repeat succeeds."""

from contextlib import closing
from datetime import timedelta

import pytest
from sqlalchemy import event

from app.service.learning import running
from tests.faults.proxy import DatabaseProxy
from tests.harness import START, expect, refusal, running_service
from tests.messy import mismatches

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("pool", ["requests", "jobs"])
def test_new_connections_that_die_before_their_first_use(start_service, pool):
    service = start_service(tick_seconds=3_600)
    study, engine = service.study(), getattr(service.runtime, pool)

    def terminate(connection, _):  # as a server does that is shutting down
        service.sql("SELECT pg_terminate_backend(:pid, 5000)", pid=connection.get_backend_pid())

    engine.dispose()
    event.listen(engine, "connect", terminate)
    refusal(study.set_clock(START + timedelta(days=1)), 503, "database_unavailable")
    event.remove(engine, "connect", terminate)

    expect(study.set_clock(START + timedelta(days=1)), 200)


@pytest.fixture
def proxied(database):
    with (
        closing(DatabaseProxy(database)) as proxy,
        running_service(proxy.url, tick_seconds=3_600) as service,
    ):
        yield proxy, service.study(days=700, hyperparameter_every_days=700)


def cut_at_each_message(proxy, prepare, request):
    """Make the request anew until it needs no more messages than are let through."""
    number = 0
    while True:
        number += 1
        prepare(number)
        proxy.messages_left = number - 1
        response = request(number)
        was_cut, proxy.messages_left = proxy.messages_left < 0, float("inf")
        if not was_cut:
            return number
        assert response.status_code in (200, 201, 503), response.text
        assert request(number).is_success


def test_a_cut_at_any_message_of_a_decision(proxied, database):
    proxy, study = proxied

    points = cut_at_each_message(proxy, study.go_to, study.decide)

    assert points > 8
    assert (study.count("decisions"), study.count("rewards")) == (points, points - 1)
    assert study.count("audit.fallbacks") == 0
    assert mismatches(database, study.id) == []


def test_a_cut_at_any_message_of_a_clock_move_and_its_update(proxied, database, monkeypatch):
    monkeypatch.setattr(running, "_GRACE", timedelta(0))
    proxy, study = proxied

    def prepare(day):
        for index in (2 * day - 1, 2 * day):
            expect(study.decide(index), 201)
        study.service.runtime.jobs.dispose()  # so that a job's connecting is cut too

    days = cut_at_each_message(
        proxy, prepare, lambda day: study.set_clock(START + timedelta(days=day))
    )

    assert days > 80
    assert [job["status"] for job in study.items("/jobs")] == ["succeeded"] * days
    assert study.get("/policies/latest")["version"] == days
    assert mismatches(database, study.id) == []
