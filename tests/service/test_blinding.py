"""Nothing that a coordinator can read depends on what was sent, or on the policy."""

import re

import pytest

from app.postgres.engines import parse_url
from app.store.monitoring import incidents
from app.trial.records.incident_kinds import KINDS
from tests.api.test_access import WHO_MAY
from tests.harness import FORCE, Study, bearer, expect, refusal, running_service
from tests.messy import play_messy_trial
from tests.visitor import Visitor

TELLING = ["message_rate", "unassigned_message", "failed_deliveries", "variances_held_back"]
SUBMISSION = re.compile(r'name="submission" value="[\w-]+"')  # random for each page that is shown


@pytest.fixture(scope="module")
def template(create_database, migrated):
    with create_database(migrated) as url:
        with running_service(url) as service:
            study = play_messy_trial(service, "blind", max_messages_per_day=1)
            with service.engine.begin() as db:
                for kind in TELLING:
                    incidents.record(db, study.id, kind, "a secret", "p001", {"index": "a secret"})
            for found in study.items("/incidents"):
                if found["kind"] in TELLING:
                    study.post(f"/incidents/{found['id']}/acknowledge", {"note": "a secret"})
        yield parse_url(url).database


@pytest.fixture
def trial(create_database, template):
    with create_database(f"TEMPLATE {template}") as url, running_service(url) as service:
        yield Study(service, "blind")


def all_that_is_read(study, key, visitor):
    routes = [
        route
        for (method, route), who in WHO_MAY.items()
        if method == "get" and "coordinator" in who
    ]
    paths = [route.format(study=study.id, participant="p001") for route in routes]
    answers = {path: study.service.http.get(path, headers=bearer(key)).text for path in paths}
    report = answers.pop(f"{study.path}/report.html")
    answers["report"] = report.partition("<h3>Fingerprint")[0]
    pages = {address: SUBMISSION.sub("", page) for address, page in visitor.crawl().items()}
    return answers | pages


@pytest.mark.parametrize("role", ["coordinator", "auditor"])
def test_turning_every_decision_round_changes_nothing_for_a_coordinator(trial, role):
    key = trial.service.key(role, trial.id)
    visitor = Visitor(trial.service.url, key)
    before = all_that_is_read(trial, key, visitor)

    trial.sql(
        FORCE + "UPDATE decisions SET action = 1 - action, probability = 0.9 - probability, "
        "available = true, unavailable_reason = NULL, fallback = false; DELETE FROM deliveries; "
        "UPDATE policies SET rewards_used = 7, noise_variance = 9"
    )
    after = all_that_is_read(trial, key, visitor)

    differing = {place for place in before if before[place] != after.get(place)}
    everything = "".join(before.values())
    is_blinded = role == "coordinator"
    assert (not differing) == is_blinded, differing
    assert ("a secret" not in everything) == ("allocation" not in everything) == is_blinded
    assert KINDS["message_rate"].title in everything


def test_a_coordinator_acknowledges_what_they_may_not_read_and_gets_no_closed_report(trial):
    key, http = trial.service.key("coordinator", trial.id), trial.service.http
    (found,) = (one for one in trial.items("/incidents") if one["kind"] == "unassigned_message")

    handled = expect(
        trial.post(f"/incidents/{found['id']}/acknowledge", {"note": "told"}, key), 200
    )

    assert (handled["participant_id"], handled["evidence"], handled["note"]) == (None, [], "told")
    closed = http.get(f"{trial.path}/report.html?closed=true", headers=bearer(key))
    refusal(closed, 403, "forbidden")
    assert (
        Visitor(trial.service.url, key).post("/studies/blind/report", closed="1").status_code == 403
    )
    refusal(trial.reward(1, 3, "p001", key), 403, "forbidden")
    expect(trial.correct(1, 0.5, "p001", key), 201)


def test_the_protocols_hash_confirms_no_guess_at_a_blinded_setting(service):
    studies = [service.study(policy="fixed", fixed_probability=secret) for secret in (0.3, 0.6)]
    key = service.key("coordinator")
    visitor = Visitor(service.url, key)

    seen = [expect(service.http.get(one.path, headers=bearer(key)), 200) for one in studies]

    assert seen[0]["protocol_hash"] == seen[1]["protocol_hash"]
    listed = service.http.get("/v1/studies", headers=bearer(key)).text
    for study in studies:
        page = visitor.get(study.path.removeprefix("/v1") + "/protocol").raise_for_status().text
        assert study.get()["protocol_hash"] not in listed + page
    expect(studies[0].amend(fixed_probability=0.4), 201)
    amended = expect(service.http.get(studies[0].path, headers=bearer(key)), 200)
    assert amended["protocol_hash"] != seen[0]["protocol_hash"]
