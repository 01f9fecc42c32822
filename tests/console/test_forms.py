"""What holds for every form: it comes back when refused, and is acted on only once."""

import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from urllib.parse import quote
from uuid import uuid4

import pytest

import app.console.pages
from app.service.studies.simulating import studies_being_simulated
from app.web.routing import routes_in
from tests.console.html_forms import form_in, forms_in
from tests.console.test_pages import words_of
from tests.evaluations import ENDLESS_EVALUATION, stop_any_evaluation
from tests.harness import ADMIN_KEY, expect, report, wait_for
from tests.scenario_runs import ENDLESS, set_up, start, stop_any_run
from tests.service.participants.test_contacts import TEXTING
from tests.visitor import Visitor

S = "/studies/{study}"
P = S + "/participants/{participant}"
DESIGN = "/scenarios/{design_id}"
STOP = "/scenario-runs/{run_id}/stop"
EVALUATION = S + "/evaluations/{evaluation_id}"
INBOX = S + "/inbox/{reply_id}/handled"
WHY = {"reason": "my reason"}
NO_REASON = {"reason": "a\0b"}


class Case(NamedTuple):
    good: dict
    bad: dict | None = NO_REASON  # its one field is refused
    page: str | None = None  # if it is not the route itself
    before: tuple = ()  # a change that makes the form apply
    steps: tuple = ()  # the button to press on each review


STEPS = b"id,time,value\np1,2027-01-04T08:00Z,1\np1,2027-01-04T09:00Z,0"
CONFIRM = ({"confirmed": "true"},)
CASES = {
    "/keys": Case({"name": "a colleague", "role": "auditor"}, {"name": "x" * 300}),
    "/keys/{key_id}/revoke": Case(WHY),
    "/new-study": Case({"id": "{new}", "days": "9"}, {"timezone": "Detroit"}, steps=CONFIRM),
    "/new-study/design": Case({"id": "{new}", "review": "true"}, {"days": "many"}, steps=CONFIRM),
    DESIGN: Case(ENDLESS, {"trials": "0"}),
    STOP: Case({}, None, "/scenario-runs/{run_id}"),
    S + "/enrol": Case({"id": "p2", "start_date": "2027-01-04"}, {"id": "p1"}),
    S + "/roster": Case({"file": b"id,start_date\nr1,2027-01-04"}, None, S + "/enrol", steps=({},)),
    S + "/import": Case({"file": STEPS, "minutes": "60"}, None, steps=({},)),
    S + "/monitoring": Case({"silent_hours": "48"}, {"silent_hours": "4o"}),
    S + "/alerts": Case({"emails": "a@example.org"}, {"emails": "a"}, S + "/monitoring"),
    S + "/channel/webhook": Case({"url": "http://127.0.0.1/a"}, {"url": "ftp://a"}, S + "/channel"),
    S + "/channel/twilio": Case({"from": "+12025550102"}, {"from": "555"}, S + "/channel"),
    S + "/channel/test": Case({"to": "+12025550101"}, {"to": "555"}, S + "/channel"),
    S + "/channel/remove": Case(WHY, page=S + "/channel"),
    S + "/jobs/{kind}": Case(WHY, page=S + "/jobs"),
    S + "/incidents/{incident_id}/{status}": Case({"note": "n"}, {"note": "\0"}, S + "/incidents"),
    INBOX: Case(WHY, page=S + "/inbox"),
    S: Case(WHY, page=S + "?arm={arm}"),
    S + "/learning": Case(WHY),
    S + "/report": Case(WHY),
    S + "/results": Case(WHY),
    S + "/evaluations": Case(WHY | {"reruns": "19"}, {"probability": "2"}, S + "/results"),
    EVALUATION + "/stop": Case({}, None, EVALUATION),
    S + "/audit/verify": Case({}, {"fingerprint": "half a line"}, S + "/audit"),
    S + "/audit/fingerprint": Case({}, None, S + "/audit"),
    S + "/simulate": Case({"people": "1", "days": "1"}, {"people": "0"}),
    S + "/manage/resume": Case(WHY, before=("/pause",)),
    S + "/manage/clock": Case(WHY, {"time": "2020-01-01T00:00"}),
    S + "/manage/amend": Case(WHY | {"days": "31"}, {"allocation.upper": "2"}, steps=CONFIRM),
    S + "/manage/close": Case(WHY),
    S + "/manage/reopen": Case(WHY, before=("/close",)),
    P + "/amend": Case(WHY | {"timezone": "Europe/Oslo"}, {"timezone": "Mars"}, steps=CONFIRM),
    P + "/pause": Case(WHY, {"until": "2020-01-01"}),
    P + "/resume": Case(WHY, before=("/participants/p1/pause",)),
    P + "/opt-out": Case(WHY),
    P + "/opt-in": Case(WHY, before=("/participants/p1/opt-out",)),
    P + "/token": Case(WHY),
    P + "/stage": Case(WHY),
    P + "/reply": Case({"text": "STOP"}, {"text": "x" * 2_001}, P),
    P + "/reward": Case(WHY | {"day": "1", "reward": "0.5"}, {"day": "0"}, steps=CONFIRM),
    P + "/retract": Case(WHY | {"first_day": "1", "last_day": "1"}, {"last_day": "1.5"}),
    P + "/exclude": Case(WHY),
    P + "/include": Case(WHY, before=("/participants/p1/exclude",)),
    P + "/withdraw": Case(WHY | {"accept_late_data": "true"}),
    P + "/reinstate": Case(WHY, before=("/participants/p1/withdraw",)),
    P + "/erase": Case(WHY | {"confirm": "p1"}, {"confirm": "p2"}),
}
# These come back like the others, but each submission is acted on: the stop must never wait, a
# streamed export is not kept, and a design that is saved again is still one design.
REPEATED = {
    S + "/manage/pause": Case(WHY),
    S + "/export": Case(WHY),
    S + "/manuscript": Case(WHY, {"screened": "0"}),  # it may tell of a people file
    S + "/export/archive": Case(WHY, None, S + "/export"),
    S + "/scenarios": Case({}, None, S + "/protocol"),
}
WITHOUT_A_PAGE = {"/sign-in", "/sign-out", P + "/status/{status}"}
WITH_A_FILE = {S + "/roster", S + "/import"}  # a browser does not fill a file in again
EVERY_FORM = CASES | REPEATED


def test_every_form_has_a_case():
    posted = {route.path for route in routes_in(app.console.pages) if "POST" in route.methods}

    assert posted == EVERY_FORM.keys() | WITHOUT_A_PAGE


@pytest.fixture
def study(service):
    two_arms = {"a": {}, "b": {}}
    return service.study(arms=two_arms, stages={"support": {"arms": two_arms}})


@pytest.fixture
def admin(service):
    yield Visitor(service.url, ADMIN_KEY)
    stop_any_run(service)
    stop_any_evaluation(service)


def opened(study, visitor, route):
    """The route's form, and good values for it."""
    case = EVERY_FORM[route]
    study.play([2, 2, 2])  # into day 2, so that a policy has been learned
    study.decide(1, report(0))  # a conflicting report, for its incident
    for path in case.before:
        expect(study.post(path, WHY), 200)
    key = expect(study.service.http.post("/v1/keys", json={"name": "n", "role": "auditor"}), 201)
    names = {"study": study.id, "participant": "p1", "key_id": key["id"], "new": uuid4().hex}
    names["arm"] = study.get("/participants/p1")["arm"]
    if "/channel/" in route:  # in a rehearsal, which sends no SMS
        expect(study.post("/channel", {"kind": "twilio", "from": "+12025550100"}), 200)
    if route in (INBOX, P + "/reply"):
        texting = study.service.study(**TEXTING)
        expect(texting.post("/participants/p1/replies", {"id": "1", "text": "hello"}), 201)
        names["study"] = texting.id
    if route == EVALUATION + "/stop":
        names["evaluation_id"] = expect(study.post("/evaluations", ENDLESS_EVALUATION), 202)["id"]
    if route in (DESIGN, STOP):
        assumptions = set_up(visitor)
        names["design_id"] = assumptions.url.path.rpartition("/")[2]
        if route == STOP:
            names["run_id"] = start(visitor, assumptions, **ENDLESS).rpartition("/")[2]
    page = visitor.get((case.page or route).format(**names))
    ending = "" if route.endswith("}") else route.rpartition("/")[2]
    good = {
        name: value.format(**names) if isinstance(value, str) else value
        for name, value in case.good.items()
    }
    return form_in(page, ending), good


def log_length(study):
    return study.sql("SELECT count(*) FROM staff_actions WHERE key_id = 1")[0][0]


@pytest.mark.parametrize("route", CASES)
def test_a_second_submission_gets_the_first_ones_answer(study, admin, route):
    form, typed = opened(study, admin, route)
    for button in CASES[route].steps:
        review = form.send(admin, **typed)
        assert review.status_code == 200
        form, typed = last_form(review), button
    before = log_length(study)

    with ThreadPoolExecutor(2) as clicks:
        first, second = clicks.map(lambda _: form.send(admin, **typed), range(2))
    after = log_length(study)

    assert first.status_code in (200, 303), words_of(first)
    assert answer(second) == answer(first)
    assert after > before
    if route == S + "/simulate":  # its end is logged, and must not fall into a later test's count
        wait_for(lambda: study.id not in studies_being_simulated(study.service.runtime))
    else:
        assert answer(form.send(admin, **typed)) == answer(first)
        assert log_length(study) == after


def last_form(response):
    return forms_in(response.text)[-1]


def answer(response):
    return response.status_code, response.headers.get("location"), response.content


@pytest.mark.parametrize("route", [route for route, case in EVERY_FORM.items() if case.bad])
def test_a_refused_form_comes_back_filled_in_with_the_problem_at_its_field(study, admin, route):
    form, good = opened(study, admin, route)
    bad = EVERY_FORM[route].bad
    before = log_length(study)

    refused = form.send(admin, **good | bad)

    again = form_in(refused, form.action)
    assert refused.status_code in (409, 422)
    assert again.invalid == bad.keys()
    assert (good | bad).items() - {("review", "true")} <= again.fields.items()
    assert not re.search("Input should|quotes|Unprocessable|_", alert_in(refused))
    assert log_length(study) == before


def alert_in(response):
    return re.search(r'role="alert">(.*?)</p>', response.text)[1]


@pytest.mark.parametrize("route", [route for route in EVERY_FORM if route not in WITH_A_FILE])
def test_a_form_that_is_sent_while_signed_out_comes_back_after_signing_in(study, admin, route):
    form, good = opened(study, admin, route)
    admin.post("/sign-out")
    before = log_length(study)

    asked = form.send(admin, **good)
    mistyped = form_in(asked).send(admin, key="wrong")
    signed_in = form_in(mistyped).send(admin, key=ADMIN_KEY)
    page = admin.http.get(admin.http.base_url.join(signed_in.headers["location"]))

    assert "You had been signed out" in page.text
    assert good.items() - {("review", "true")} <= form_in(page, form.action).fields.items()
    assert log_length(study) == before + 1  # the sign-in


@pytest.mark.parametrize(
    ("then", "leads_to"),
    [
        ("/studies/a%20b/incidents?resolved=true", "/studies/a%20b/incidents?resolved=true"),
        ("//example.org/", "/"),
        ("https://example.org/", "/"),
    ],
)
def test_signing_in_returns_only_to_a_page_of_the_console(service, then, leads_to):
    visitor = Visitor(service.url)

    signed_in = visitor.post("/sign-in", key=ADMIN_KEY, then=then)

    assert signed_in.headers["location"] == "/console" + leads_to


def test_a_page_that_needs_a_sign_in_is_returned_to(service, study):
    visitor, page = Visitor(service.url), f"/studies/{quote(study.id)}/incidents?resolved=true"

    asked = visitor.http.get(page, follow_redirects=True)

    assert form_in(asked).send(visitor, key=ADMIN_KEY).headers["location"] == "/console" + page


def test_an_old_form_is_obeyed_once_the_study_has_changed_since(study, admin):
    form = form_in(admin.get(f"/studies/{study.id}/participants/p1/pause"))
    form.send(admin, **WHY)
    study.staff("resume", "p1")

    form.send(admin, **WHY)

    assert study.get("/participants/p1")["status"] == "paused"


def test_a_repeated_pause_does_not_claim_to_be_logged(study, admin):
    def pause():
        sent = admin.post(f"/studies/{study.id}/manage/pause", **WHY)
        return admin.http.get(admin.http.base_url.join(sent.headers["location"])).text

    first, second = pause(), pause()

    assert "written in the log" in first
    assert "written in the log" not in second
    assert "Nothing was changed" in second


def test_a_kept_token_is_unreadable_in_the_database_and_goes_with_the_sign_in(study, admin):
    def kept():
        return [bytes(content) for (content,) in study.sql("SELECT content FROM submissions")]

    others = kept()
    shown = form_in(admin.get(f"/studies/{study.id}/participants/p1/token")).send(admin, **WHY)
    (ours,) = set(kept()) - set(others)
    admin.post("/sign-out")

    assert re.search(r"rbp_[\w-]+", shown.text)[0].encode() not in ours
    assert shown.headers["cache-control"] == "no-store"
    assert kept() == others


def test_only_the_form_that_was_sent_is_filled_in(study, admin):
    form = form_in(admin.get(f"/studies/{study.id}/monitoring"), "/alerts")

    refused = form.send(admin, emails="nobody", **WHY)

    assert form_in(refused, "/monitoring").fields["reason"] == ""
    assert form_in(refused, "/monitoring").fields["silent_hours"] != ""


def test_saving_one_threshold_leaves_a_colleagues_change_to_another(study, admin):
    form = form_in(admin.get(f"/studies/{study.id}/monitoring"), "/monitoring")
    other = next(
        name for name in study.get("/monitoring")["thresholds"] if "share" in name or "rate" in name
    )
    expect(study.post("/monitoring", {other: 0.123}), 200)

    form.send(admin, silent_hours="48")

    thresholds = study.get("/monitoring")["thresholds"]
    assert (thresholds["silent_hours"], thresholds[other]) == (48, 0.123)
