import json
import socket
from contextlib import suppress
from types import SimpleNamespace

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from app.service.access import callers
from app.service.access.keys import ensure_admin
from app.service.runtime import Runtime
from tests.harness import (
    ADMIN_KEY,
    SEED,
    Service,
    bearer,
    expect,
    failing_inserts,
    point,
    refusal,
    report,
)
from tests.processes import serving
from tests.visitor import Visitor


def statuses(send, times):
    return [send().status_code for _ in range(times)]


def test_a_runaway_phone_is_stopped_and_a_busy_trial_is_not(start_service):
    study = start_service(rate_limit_scale=0.05).study()  # a token gets 10 at once
    other = study.enrol("p2")["token"]
    body = {**point(1), "report": report()}

    runaway = statuses(lambda: study.post("/participants/p2/decisions", body, other), 30)
    stopped = study.post("/participants/p2/decisions", body, other)
    for index in range(1, 31):
        study.go_to(index)
        decide = {**point(index), "report": report()}
        twice = statuses(
            lambda b=decide: study.post("/participants/p1/decisions", b, study.token), 2
        )
        assert twice == [201, 200]

    assert (runaway[:2], runaway[-1]) == ([201, 200], 429)
    refusal(stopped, 429, "too_many_requests")
    assert int(stopped.headers["Retry-After"]) >= 1


def test_guessing_is_stopped_by_address_and_real_keys_behind_it_still_work(start_service, database):
    service = start_service(rate_limit_scale=0.05)  # 3 wrong keys
    study, chosen = service.study(), "a second key that a person chose"
    ensure_admin(Runtime(database), chosen)

    def ask(key, address="192.0.2.1"):
        return service.http.get("/v1/studies", headers=bearer(key) | {"X-Forwarded-For": address})

    assert statuses(lambda: ask("a guess"), 5) == [401, 401, 401, 429, 429]
    assert ask(callers.random_key("rbk")).status_code == 429
    assert ask(chosen).status_code == 429
    assert [ask(key).status_code for key in (ADMIN_KEY, service.key("auditor"), study.token)] == [
        200,
        200,
        403,
    ]
    assert ask(chosen, "192.0.2.2").status_code == 200
    assert [Visitor(service.url, "a guess").signing_in.status_code for _ in range(4)][-1] == 429


def test_revocation_reaches_every_instance(start_service):
    first, second = start_service(), start_service()
    issued = expect(first.http.post("/v1/keys", json={"name": "n", "role": "auditor"}), 201)
    expect(second.http.get("/v1/studies", headers=bearer(issued["key"])), 200)

    first.http.post(f"/v1/keys/{issued['id']}/revoke", json={"reason": "left"})

    refusal(second.http.get("/v1/studies", headers=bearer(issued["key"])), 401, "unauthenticated")


def test_cors_is_off_unless_an_origin_is_listed(start_service, service):
    def allowed(target, origin):
        headers = {"Origin": origin, "Access-Control-Request-Method": "POST"}
        headers["Access-Control-Request-Headers"] = "authorization,content-type"
        return target.http.options("/v1/studies", headers=headers).is_success

    open_to_one = start_service(cors_origins="https://app.example")

    assert allowed(open_to_one, "https://app.example")
    assert not allowed(open_to_one, "https://other.example")
    assert not allowed(service, "https://app.example")


@pytest.fixture(scope="module")
def two_workers(create_database):
    """What two workers exposed and logged, after good, failing and oversized requests."""
    with create_database() as url, serving("--workers", 2, database_url=url) as started:
        service = Service(started.url, url)
        service.http.headers["Connection"] = "close"  # so that both workers get some
        study, other = service.study(), service.study()
        token = study.enrol("patient-x")["token"]
        for _ in range(40):
            study.decide(1, report(cannabis_use=[17]), "patient-x")
        with failing_inserts(service, "decisions"):
            service.http.headers["X-Request-ID"] = "from-the-app"
            failed = study.decide(2, who="patient-x")
        service.http.get("/wp-admin/patient-x")
        exposed = service.http.get(
            "/metrics", headers=bearer(service.key("auditor", study.id))
        ).text

        with socket.create_connection(("127.0.0.1", httpx.URL(started.url).port)) as flood:
            sent = 0
            with suppress(OSError):
                flood.sendall(b"GET /healthz HTTP/1.1\r\nX: ")
                while sent < 64:
                    flood.sendall(b"x" * 2**20)
                    sent += 1
        log = started.log()

    return SimpleNamespace(
        study=study,
        other=other,
        token=token,
        failed=failed,
        exposed=exposed,
        samples=[s for family in text_string_to_metric_families(exposed) for s in family.samples],
        header_megabytes_sent=sent,
        log=log,
    )


def test_two_workers_count_requests_together(two_workers):
    counts = {
        s.labels["status"]: s.value
        for s in two_workers.samples
        if s.name == "rebandit_requests_total" and s.labels["route"].endswith("/decisions")
    }

    assert counts == {"201": 1, "200": 39, "503": 1}


def test_a_studys_key_gets_the_metrics_of_that_study_alone(two_workers):
    enrolled = [
        (s.labels, s.value) for s in two_workers.samples if s.name == "rebandit_participants"
    ]

    assert enrolled == [({"study": two_workers.study.id}, 2)]
    assert two_workers.other.id not in two_workers.exposed


def test_the_json_log_traces_a_failure_by_the_callers_request_id(two_workers):
    lines = [json.loads(line) for line in two_workers.log.splitlines()]

    assert two_workers.failed.headers["X-Request-ID"] == "from-the-app"
    assert [line["level"] for line in lines if line["request_id"] == "from-the-app"][:2] == [
        "ERROR",
        "INFO",
    ]


def test_no_secret_reaches_the_log_or_the_metrics(two_workers):
    for secret in (ADMIN_KEY, SEED, two_workers.token, "patient-x", "cannabis"):
        assert secret not in two_workers.log + two_workers.exposed


def test_an_endless_header_is_cut_off(two_workers):
    assert two_workers.header_megabytes_sent < 64
