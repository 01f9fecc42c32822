import hashlib
import json
import re
from urllib.parse import quote

import httpx
import pytest

from tests.harness import expect, refusal
from tests.service.participants.test_contacts import TEXTING


def test_a_protocol_is_frozen_whole_with_its_hash(service):
    study = service.study(days=10)
    shown = study.get()

    again = service.http.post("/v1/studies", json={"id": study.id, "protocol": {"days": 20}})

    refusal(again, 409, "study_exists")
    assert study.get() == shown
    assert shown["protocol"]["days"] == 10
    assert shown["protocol"]["baseline"]["no_cannabis"] == {"mean": -0.69, "sd": 0.98}
    ((document,),) = study.sql("SELECT document FROM protocols WHERE study_id = :study")
    assert hashlib.sha256(document.encode()).hexdigest() == shown["protocol_hash"]


def test_a_study_is_live_with_a_random_seed_unless_told(service):
    first, second = (
        expect(service.http.post("/v1/studies", json={"id": name}), 201) for name in ("Ab", "aB")
    )

    assert first["clock"] == "live"
    assert len(first["seed"]) == 64
    assert first["seed"] != second["seed"]


@pytest.mark.parametrize(
    "name",
    ["007", "zoë 7", "'; DROP TABLE decisions; --", "100%s?#%2F", "<b>", "import", "x" * 128],
)
def test_an_id_stays_text(study, name):
    assert study.enrol(name)["id"] == name
    expect(study.decide(1, who=name), 201)
    assert study.get(f"/participants/{quote(name)}")["id"] == name


def test_enrolment_and_the_life_of_a_participant(service):
    study = service.study(timezone="Europe/Oslo")
    times = {"morning": "08:00", "evening": "20:30"}
    enrolled = study.enrol("p2", notification_times=times, consent_start_date="2027-01-01")

    assert (enrolled["timezone"], enrolled["notification_times"]) == ("Europe/Oslo", times)
    duplicate = study.post("/participants", {"id": "p2", "start_date": "2027-02-01"})
    refusal(duplicate, 409, "participant_exists")
    assert study.get("/participants/p2") | {"token": enrolled["token"], "notes": []} == enrolled
    steps = ["pause", "resume", "withdraw"]
    statuses = [expect(study.staff(step, "p2"), 200)["status"] for step in steps]
    assert statuses == ["paused", "active", "withdrawn"]
    refusal(study.staff("resume", "p2"), 409, "withdrawn")
    logged = "SELECT action, reason FROM staff_actions WHERE study_id = :study AND subject = 'p2'"
    assert study.sql(logged + " ORDER BY id") == [("enrol", None)] + [(s, "a test") for s in steps]


def test_lists_come_in_pages(study):
    names = ["B", "a&b=c", "p1", "é", "😀"]
    for name in set(names) - {"p1"}:
        study.enrol(name)
    study.play([2, 2, 2])

    def walk(path, field):
        pages, cursor = [], ""
        while cursor is not None:
            page = study.get(f"{path}?limit=2&cursor={cursor}")
            pages.append([item[field] for item in page["items"]])
            cursor = page["next"]
        return pages

    assert walk("/participants", "id") == [names[:2], names[2:4], names[4:]]
    assert walk("/participants/p1/decisions", "index") == [[1, 2], [3]]


def test_ready_means_that_the_database_answers(start_service, service):
    own = start_service()
    name = own.engine.url.database
    expect(own.http.get("/readyz"), 200)

    service.sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    service.sql(
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = :n", n=name
    )
    refusal(own.http.get("/readyz"), 503, "database_unavailable")
    expect(own.http.get("/healthz"), 200)

    service.sql(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    expect(own.http.get("/readyz"), 200)


def test_the_docs_page_needs_no_internet_and_no_key(service):
    with httpx.Client(base_url=service.url, trust_env=False) as anyone:
        page = anyone.get("/docs").text
        assets = re.findall(r'(?:src|href)="([^"]+)"', page)

        assert "://" not in page
        assert len(assets) >= 2
        assert {anyone.get(path).status_code for path in [*assets, "/openapi.json"]} == {200}


def test_every_example_in_the_docs_works(start_service):
    service = start_service()
    http = service.http
    texting = service.study(**TEXTING)  # some routes need `dispatch`, which excludes `ahead_days`
    with_dispatch = ["send_state"]
    paths = expect(http.get("/openapi.json"), 200)["paths"]
    posts = {paths[path]["post"]["operationId"]: path for path in paths if "post" in paths[path]}
    order = (
        "create_study enrol request_decision report_delivery send_reward send_report advance_clock "
    )
    order += "import_rewards request_decisions_ahead ask_for_stage "
    order += "manuscript_with_people archive_with_people "
    order += "request_update pause resume replace_token withdraw create_key revoke_key "
    order += "start_evaluation stop_evaluation "
    order += "import_participants set_thresholds set_alert_routes send_test_alert "
    order += "set_channel send_test_text remove_channel send_reply handle_reply "
    order += "acknowledge resolve reinstate amend exclude include pause_study resume_study "
    order += "amend_protocol close_study reopen_study opt_out opt_in erase "
    order += " ".join(with_dispatch)

    assert sorted(order.split()) == sorted(posts)
    values = {"incident_id": 1, "evaluation_id": 1}
    queries = {
        "import_rewards": {"minutes": 60},
        "manuscript_with_people": {"outcome": "sbp_12", "columns": "age"},
        "archive_with_people": {"outcome": "sbp_12", "columns": "age"},
    }
    for name in order.split():
        operation = paths[posts[name]]["post"]
        for parameter in operation.get("parameters", []):
            if "examples" in parameter:
                values[parameter["name"]] = parameter["examples"]["example"]["value"]
        if name in with_dispatch:
            values |= {"study": texting.id, "participant": "p1"}
        (form,) = operation["requestBody"]["content"].values()
        body = form["examples"]["example"]["value"]
        sent = body if isinstance(body, str) else json.dumps(body)
        response = http.post(posts[name].format(**values), content=sent, params=queries.get(name))
        assert str(response.status_code) in operation["responses"]
        assert response.is_success, response.text
        if name == "create_key":
            values["key_id"] = response.json()["id"]
