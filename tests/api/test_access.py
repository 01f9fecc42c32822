import pytest

from tests.harness import ADMIN_KEY, bearer, expect, point, refusal, report

S = "/v1/studies/{study}"
P = S + "/participants/{participant}"
STAFF, READERS, PHONES = {"staff"}, {"staff", "auditor"}, {"backend", "participant"}
CARERS, FOLLOWERS = STAFF | {"coordinator"}, READERS | {"coordinator"}

# Who may, besides an admin.
WHO_MAY = {
    ("post", "/v1/keys"): set(),
    ("get", "/v1/keys"): set(),
    ("post", "/v1/keys/{key_id}/revoke"): set(),
    ("post", "/v1/studies"): set(),
    ("get", "/metrics"): READERS,
    ("get", "/v1/studies"): FOLLOWERS,
    ("get", S): FOLLOWERS,
    ("get", S + "/incidents"): FOLLOWERS,
    ("get", S + "/jobs"): READERS,
    ("get", S + "/actions"): READERS,
    ("get", S + "/export.csv"): READERS,
    ("get", S + "/archive.zip"): READERS,
    ("post", S + "/archive.zip"): READERS,
    ("get", S + "/export.dictionary.csv"): READERS,
    ("get", S + "/jobs/{job_id}"): READERS,
    ("get", S + "/policies/{version}"): READERS,
    ("post", S + "/incidents/{incident_id}/acknowledge"): CARERS,
    ("post", S + "/incidents/{incident_id}/resolve"): CARERS,
    ("get", S + "/monitoring"): FOLLOWERS,
    ("post", S + "/monitoring"): STAFF,
    ("get", S + "/alerts"): set(),
    ("post", S + "/alerts"): set(),
    ("post", S + "/alerts/test"): set(),
    ("get", S + "/channel"): set(),
    ("post", S + "/channel"): set(),
    ("post", S + "/channel/test"): set(),
    ("post", S + "/channel/remove"): set(),
    ("post", S + "/participants/import"): CARERS,
    ("post", S + "/rewards/import"): STAFF | {"backend"},
    ("post", S + "/updates"): STAFF,
    ("post", S + "/clock"): STAFF,
    ("post", S + "/participants"): CARERS | {"backend"},
    ("get", S + "/participants"): FOLLOWERS | {"backend"},
    ("get", P): FOLLOWERS,
    ("get", P + "/status"): FOLLOWERS | PHONES,
    ("get", P + "/changes"): FOLLOWERS,
    ("post", P + "/amend"): CARERS | PHONES,
    ("post", S + "/inbox/{reply_id}/handled"): STAFF,
    ("get", P + "/contact"): CARERS | {"backend"},
    ("post", P + "/opt-out"): CARERS | PHONES,
    ("post", P + "/opt-in"): CARERS | PHONES,
    ("post", P + "/state"): PHONES,
    ("post", P + "/replies"): PHONES,
    ("get", P + "/conversation"): READERS | PHONES,
    ("get", S + "/inbox"): STAFF,
    ("post", P + "/pause"): CARERS | {"backend"},
    ("post", P + "/stages/{stage}"): CARERS | {"backend"},
    ("post", P + "/resume"): CARERS | {"backend"},
    ("post", P + "/withdraw"): CARERS | {"backend"},
    ("post", P + "/token"): CARERS | {"backend"},
    ("post", P + "/reinstate"): CARERS,
    ("post", P + "/exclude"): CARERS,
    ("post", P + "/include"): CARERS,
    ("post", P + "/erase"): set(),
    ("post", S + "/pause"): STAFF,
    ("post", S + "/resume"): STAFF,
    ("post", S + "/close"): set(),
    ("post", S + "/reopen"): set(),
    ("post", S + "/amendments"): set(),
    ("get", S + "/amendments"): READERS,
    ("get", S + "/protocols/{version}"): READERS,
    ("get", S + "/changes"): READERS,
    ("get", S + "/export.changes.csv"): READERS,
    ("post", P + "/decisions"): PHONES,
    ("post", P + "/reports"): PHONES,
    ("post", P + "/decisions/ahead"): PHONES,
    ("post", P + "/decisions/{index}/delivery"): PHONES,
    ("post", P + "/decisions/{index}/reward"): PHONES | CARERS,
    ("get", P + "/decisions"): READERS,
    ("get", S + "/results"): READERS,
    ("get", S + "/comparisons"): READERS,
    ("get", S + "/manuscript"): READERS,
    ("post", S + "/manuscript"): READERS,
    ("get", S + "/manuscript/{file}"): READERS,
    ("post", S + "/evaluations"): READERS,
    ("get", S + "/evaluations/latest"): READERS,
    ("get", S + "/evaluations/{evaluation_id}"): READERS,
    ("post", S + "/evaluations/{evaluation_id}/stop"): READERS,
    ("get", S + "/report.html"): FOLLOWERS,
    ("get", P + "/decisions/{index}"): READERS,
}
PUBLIC = {("get", "/healthz"), ("get", "/readyz")}


@pytest.fixture(scope="module")
def cast(service):
    study, other = service.study(), service.study()
    roles = ("staff", "coordinator", "auditor", "backend")
    own = {role: service.key(role, study.id) for role in roles} | {"participant": study.token}
    strangers = [service.key(role, other.id) for role in roles]
    return study, own, [*strangers, other.token, study.enrol("p2")["token"]]


def test_every_route_has_an_entry(service):
    paths = expect(service.http.get("/openapi.json"), 200)["paths"]

    assert {(method, path) for path in paths for method in paths[path]} == set(WHO_MAY) | PUBLIC


@pytest.mark.parametrize(("method", "route"), WHO_MAY)
def test_who_may(service, cast, method, route):
    study, own, strangers = cast
    path = route.format(
        study=study.id,
        participant="p1",
        index=1,
        job_id=1,
        evaluation_id=0,
        incident_id=0,
        key_id=0,
        reply_id=0,
        version=0,
        stage="s",
        file="consort.svg",
    )

    def status(key):
        headers = bearer(key) if key else {"Authorization": ""}
        body = {"reruns": -1} if route.endswith("/evaluations") else {}  # or one would start
        return service.http.request(method, path, json=body, headers=headers).status_code

    assert [status(None), status("no such key")] == [401, 401]
    admitted = {role for role, key in own.items() if status(key) != 403}
    assert admitted == WHO_MAY[method, route]
    assert {status(key) for key in [ADMIN_KEY, *map(own.get, admitted)]} <= {200, 404, 409, 422}
    if route.startswith(S):
        assert {status(key) for key in strangers} == {403}


def test_only_an_admin_sees_the_seed(service, cast):
    study, own, _ = cast

    def seen(path):
        return expect(service.http.get(path, headers=bearer(own["staff"])), 200)

    assert study.get()["seed"] == "golden"
    assert "seed" not in seen(study.path)
    assert seen("/v1/studies")["items"] == [seen(study.path)]


def test_revocation_takes_effect_at_once(service, study):
    issued = expect(service.http.post("/v1/keys", json={"name": "n", "role": "auditor"}), 201)
    expect(service.http.get(study.path, headers=bearer(issued["key"])), 200)

    expect(service.http.post(f"/v1/keys/{issued['id']}/revoke", json={"reason": "left"}), 200)

    response = service.http.get(study.path, headers=bearer(issued["key"]))
    refusal(response, 401, "unauthenticated")
    assert response.headers["WWW-Authenticate"] == "Bearer"


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/participants/p1/decisions", {**point(2), "report": report()}),
        ("/participants/p1/decisions", {**point(1), "report": report()}),
        ("/participants/p1/decisions", {**point(1), "report": report(0)}),
        ("/participants/p1/decisions", {}),
        ("/participants/p2/decisions", {}),
        ("/participants/p1/reports", {**point(2), "report": report()}),
        ("/participants/p1/reports", {**point(1), "report": report()}),
    ],
    ids=["new", "repeat", "conflict", "invalid", "another's", "new report", "repeated report"],
)
def test_a_token_that_a_worker_knows_ends_at_once_too(study, path, body):
    first = {**point(1), "report": report()}
    expect(study.post("/participants/p1/decisions", first, study.token), 201)

    study.sql("UPDATE keys SET revoked_at = now() WHERE study_id = :study")  # as another instance

    for _ in range(2):
        refusal(study.post(path, body, study.token), 401, "unauthenticated")
    assert [study.count(table) for table in ("reports", "decisions", "incidents")] == [1, 1, 0]


@pytest.mark.parametrize("path", ["decisions", "reports", "decisions/1/delivery", "pause"])
def test_a_wrong_key_is_refused_before_an_unusable_body(cast, path):
    study, own, _ = cast

    def send(key):
        url = f"{study.path}/participants/p1/{path}"
        return study.service.http.post(url, content=b"{", headers=bearer(key))

    refusal(send("no such key"), 401, "unauthenticated")
    refusal(send(own["auditor"]), 403, "forbidden")
    refusal(send(ADMIN_KEY), 422, "invalid_json")


def test_a_new_token_ends_the_old(study):
    token = expect(study.staff("token"), 200)["token"]

    refusal(study.post("/participants/p1/reports", {}, study.token), 401, "unauthenticated")
    refusal(study.post("/participants/p1/reports", {}, token), 422, "invalid_input")


def test_keys_are_not_stored(service, cast):
    stored = "".join(row[0] for row in service.sql("SELECT keys::text FROM keys"))

    for key in [ADMIN_KEY, *cast[1].values()]:
        assert key not in stored
        assert key.encode().hex() not in stored


def test_a_key_is_limited_only_to_a_study_that_exists_and_never_for_an_admin(service, study):
    def create(**body):
        return service.http.post("/v1/keys", json={"name": "n", **body})

    assert "admin" in refusal(create(role="admin", study=study.id), 422, "invalid_input")
    assert "role" in refusal(create(role="participant"), 422, "invalid_input")
    refusal(create(role="staff", study="none such"), 404, "study_not_found")
