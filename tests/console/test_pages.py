import base64
import html
import re

import numpy as np
import pytest

import app.console.pages
from app.trial.protocol.amendments import DISPATCH_KEYS
from app.trial.protocol.protocol import Protocol
from app.web.routing import routes_in
from tests.designs import WHOLE
from tests.harness import ADMIN_KEY, FORCE, SEED, expect, report, wait_for
from tests.messy import play_messy_trial
from tests.timed import BUDGET, EVENTS, TIMED
from tests.visitor import Visitor
from tests.walking import WALKING, post_point, walking_state

S = "/studies/{study}"
P = S + "/participants/{participant}"
READERS, STAFF = {"staff", "auditor"}, {"staff"}

CARERS, FOLLOWERS = STAFF | {"coordinator"}, READERS | {"coordinator"}


def pages(who, base, names, methods=("GET",)):
    return {(method, f"{base}/{name}"): who for name in names.split() for method in methods}


# Who may, besides an admin.
BOTH = ("GET", "POST")
WHO_MAY = {
    **{("GET", path): FOLLOWERS for path in ["/", "/studies", "/unsent", "/scenarios", S, P]},
    **pages(set(), "", "new-study new-study/design keys keys/{key_id}/revoke", BOTH),
    **pages(FOLLOWERS, S, "participants incidents monitoring protocol"),
    **pages(FOLLOWERS, S, "report", BOTH),
    **pages(READERS, S, "jobs manage audit export/dictionary"),
    **pages(READERS, S, "learning", BOTH),
    ("POST", S): READERS,
    **pages(READERS, S, "manuscript", BOTH),
    **pages(READERS, S, "export results", BOTH),
    **pages(READERS, S, "audit/verify audit/fingerprint export/archive scenarios", ["POST"]),
    **pages(READERS, S, "evaluations evaluations/{evaluation_id}/stop", ["POST"]),
    **pages(READERS, S, "evaluations/{evaluation_id}"),
    **pages(READERS, P, "decisions/{index}"),
    **pages(CARERS, S, "enrol", BOTH),
    **pages(CARERS, S, "roster incidents/{incident_id}/{status}", ["POST"]),
    **pages(CARERS, P, "amend pause resume token reward exclude include withdraw reinstate", BOTH),
    **pages(CARERS, P, "retract stage opt-out opt-in", BOTH),
    **pages(STAFF, S, "inbox"),
    **pages(STAFF, S, "inbox/{reply_id}/handled", ["POST"]),
    **pages(CARERS, P, "status/{status}", ["POST"]),
    **pages(STAFF, S, "simulate import", BOTH),
    **pages(STAFF, P, "reply", ["POST"]),
    **pages(STAFF, S, "monitoring jobs/{kind}", ["POST"]),
    **pages(STAFF, S + "/manage", "pause resume clock", BOTH),
    **pages(set(), S + "/manage", "amend close reopen", BOTH),
    **pages(set(), S, "alerts", ["POST"]),
    **pages(set(), S, "channel"),
    **pages(set(), S + "/channel", "webhook twilio test remove", ["POST"]),
    **pages(set(), P, "erase", BOTH),
}
OWN_TESTS = {
    ("GET", "/sign-in"),
    ("POST", "/sign-in"),
    ("POST", "/sign-out"),
    ("GET", S + "/phone"),
    # Who may depends on the design's study.
    *pages(None, "/scenarios", "{design_id}", BOTH),
    *pages(None, "/scenario-runs", "{run_id} {run_id}/report {run_id}/figures"),
    ("POST", "/scenario-runs/{run_id}/stop"),
}


@pytest.fixture(scope="module")
def cast(service):
    study, other = service.study(), service.study()
    keys = {
        role: service.key(role, study.id) for role in ("staff", "coordinator", "auditor", "backend")
    }
    keys |= {"participant": study.token, "nobody": None, "admin": ADMIN_KEY}
    keys["stranger"] = service.key("staff", other.id)
    return study, {role: Visitor(service.url, key) for role, key in keys.items()}


@pytest.fixture
def here(study):
    return f"/studies/{study.id}"


@pytest.fixture(scope="module")
def admin(service):
    return Visitor(service.url, ADMIN_KEY)


def test_every_route_has_an_entry():
    routes = {(m, route.path) for route in routes_in(app.console.pages) for m in route.methods}

    assert routes == set(WHO_MAY) | OWN_TESTS


@pytest.mark.parametrize(("method", "route"), WHO_MAY)
def test_who_may(cast, method, route):
    study, visitors = cast
    ids = {"incident_id": 0, "key_id": 0, "reply_id": 0, "evaluation_id": 0}
    path = route.format(study=study.id, participant="p1", index=1, status="x", kind="x", **ids)

    def outcome(visitor):
        fields = {"reruns": "-1"} if route.endswith("/evaluations") else {}  # or one would start
        response = visitor.get(path) if method == "GET" else visitor.post(path, **fields)
        assert response.status_code < 500
        return (
            "sign in"
            if response.headers.get("location", "").startswith("/console/sign-in")
            else response.status_code
        )

    found = {role: outcome(visitor) for role, visitor in visitors.items()}
    assert {role for role in found if found[role] == "sign in"} == {
        "nobody",
        "backend",
        "participant",
    }
    admitted = {role for role in found if found[role] not in ("sign in", 403)}
    assert admitted == WHO_MAY[method, route] | {"admin"} | (
        {"stranger"} if route in ("/", "/studies", "/unsent", "/scenarios") else set()
    )
    if method == "POST":
        admin = visitors["admin"]
        assert admin.post(path, csrf=visitors["staff"].csrf).status_code == 403
        forged = admin.http.post(
            path, data={"csrf": admin.csrf}, headers={"Sec-Fetch-Site": "cross-site"}
        )
        assert forged.status_code == 403


@pytest.fixture
def issued(service):
    return expect(service.http.post("/v1/keys", json={"name": "n", "role": "auditor"}), 201)


def test_a_sign_ins_cookie_is_guarded(service, issued):
    cookie = Visitor(service.url, issued["key"]).signing_in.headers["set-cookie"]

    assert "HttpOnly" in cookie
    assert "SameSite=strict" in cookie
    assert issued["key"] not in cookie


def test_the_sign_in_page_has_a_content_security_policy(admin):
    assert "default-src 'none'" in admin.get("/sign-in").headers["content-security-policy"]


def test_a_sign_in_needs_the_forms_csrf_token(service):
    assert Visitor(service.url).post("/sign-in", key=ADMIN_KEY, csrf="").status_code == 403


def test_a_wrong_key_does_not_sign_in(service):
    assert Visitor(service.url, "wrong").signing_in.status_code == 401


def test_signing_out_ends_that_sign_in_alone(service, issued):
    leaving, staying = Visitor(service.url, issued["key"]), Visitor(service.url, issued["key"])
    stolen = dict(leaving.http.cookies)

    leaving.post("/sign-out")
    leaving.http.cookies.update(stolen)

    assert leaving.get("/studies/none").status_code == 303
    assert staying.get("/studies/none").status_code == 404


def test_a_sign_in_ends_when_its_key_is_revoked(service, issued):
    visitor = Visitor(service.url, issued["key"])
    assert visitor.get("/studies/none").status_code == 404

    service.http.post(f"/v1/keys/{issued['id']}/revoke", json={"reason": "left"})

    assert visitor.get("/studies/none").status_code == 303


@pytest.mark.parametrize(
    "protocol",
    [{}, {"policy": "blr", "preset": "recommended-2"}, {"policy": "fixed"}, WALKING],
    ids=["rebandit", "blr", "fixed", "custom"],
)
@pytest.mark.slow
def test_every_link_leads_to_a_page_in_a_new_and_in_a_messy_study(start_service, protocol):
    service = start_service()
    expect(service.http.post("/v1/studies", json={"id": "new ?#%", "protocol": protocol}), 201)
    play_messy_trial(service, **protocol).decide(1, who="p001")

    pages = Visitor(service.url, ADMIN_KEY).crawl()

    everything = "".join(pages.values())
    assert all(url.startswith(service.url) for url in pages)
    assert SEED not in everything
    assert "The participant was paused" in everything
    assert ("fallback applied" in everything) == (protocol.get("policy") != "fixed")
    assert not any("Rehearsal." in page for url, page in pages.items() if "/new" in url)


def test_the_enrol_form_enrols_with_a_token_that_works(study, here, admin):
    enrolled = admin.post(
        f"{here}/enrol", id="007", start_date="2027-01-04", timezone="europe/oslo"
    )

    token = re.search(r"rbp_[\w-]+", enrolled.text)[0]
    assert study.post("/participants/007/reports", {}, token).status_code == 422
    assert study.get("/participants/007")["timezone"] == "Europe/Oslo"


def test_the_enrol_form_refuses_someone_who_is_enrolled(study, here, admin):
    study.enrol("007", timezone="Europe/Oslo")

    again = admin.post(f"{here}/enrol", id="007", start_date="2027-01-04")

    assert (again.status_code, "already enrolled" in again.text) == (409, True)
    assert study.get("/participants/007")["timezone"] == "Europe/Oslo"


def test_the_status_form_pauses_a_participant(study, here, admin):
    study.enrol("007")

    admin.post(f"{here}/participants/007/status/paused", reason="ill")

    assert study.get("/participants/007")["status"] == "paused"


def test_the_monitoring_form_sets_a_threshold(study, here, admin):
    admin.post(f"{here}/monitoring", silent_hours="48")

    assert study.get("/monitoring")["thresholds"]["silent_hours"] == 48


def test_the_jobs_form_starts_an_update(study, here, admin):
    study.play([2, 2])

    admin.post(f"{here}/jobs/hyperparameters", reason="now")

    assert study.job_when(study.items("/jobs")[0]["id"], "succeeded")["policy_version"] == 1


def test_the_export_form_gives_the_table(study, here, admin):
    study.play([2, 2])

    assert admin.post(f"{here}/export").text.startswith("participant_id,")


def test_a_null_character_in_a_form_is_refused(here, admin):
    assert admin.post(f"{here}/participants/p1/token", reason="a\0b").status_code == 422
    assert admin.get(f"{here}/participants?search=%00").status_code == 422


def words_of(response):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", response.text)).split())


FIGURES = "received 33% of the surveys were finished, in the 7 days before today Contact 67%"


def two_days_of_surveys(service):
    """p1 asks but finishes no survey, "keen" finishes them, and "gone" is never heard from."""
    study = service.study()
    for who in ("keen", "gone"):
        study.enrol(who)
    for index in range(1, 5):
        study.go_to(index)
        expect(study.decide(index, report(0)), 201)
        expect(study.decide(index, report(2 * (index > 1)), "keen"), 201)
    study.go_to(5)
    return study


@pytest.fixture(scope="module")
def surveyed(service):
    """The address of such a study, for tests that only read."""
    return f"/studies/{two_days_of_surveys(service).id}"


def listed(visitor, here, query):
    return re.findall(
        r"(\w+) active 3 (\d+%)", words_of(visitor.get(f"{here}/participants?{query}"))
    )


def test_adherence_counts_surveys_whereas_contact_counts_requests(surveyed, admin):
    assert FIGURES in words_of(admin.get(surveyed))


def test_participants_are_ordered_by_adherence_or_last_contact(surveyed, admin):
    assert listed(admin, surveyed, "order=adherence&descending=true") == [
        ("keen", "100%"),
        ("gone", "0%"),
        ("p1", "0%"),
    ]
    assert listed(admin, surveyed, "order=last_contact")[0] == ("gone", "0%")


def test_participants_are_filtered_by_status_or_search(surveyed, admin):
    assert listed(admin, surveyed, "status=active&search=EE") == [("keen", "100%")]
    assert listed(admin, surveyed, "status=paused") == []


def test_a_participants_page_dates_their_points(surveyed, admin):
    assert "Day 2, evening Tue 5 Jan 2027" in words_of(admin.get(f"{surveyed}/participants/keen"))


def test_a_large_study_shows_the_figures_that_were_last_counted(service, admin, monkeypatch):
    study = two_days_of_surveys(service)
    here = f"/studies/{study.id}"
    monkeypatch.setattr("app.service.monitoring.counts.LARGE_STUDY_PARTICIPANTS", 3)

    wait_for(lambda: FIGURES in words_of(admin.get(here)))
    study.staff("exclude", "gone")
    assert FIGURES in words_of(admin.get(here))
    study.go_to(6)  # the checks count again
    assert "Outcomes received 50%" in words_of(admin.get(here))
    assert "counted ahead" in words_of(admin.get(here))
    study.enrol("late")
    by_adherence = listed(admin, here, "order=adherence&descending=true")
    by_day = listed(admin, here, "order=day&status=active&search=e")
    assert [who for who, _ in by_adherence] == ["keen", "p1", "late"]
    assert [who for who, _ in by_day] == ["keen", "late"]


def test_in_a_custom_design_adherence_counts_outcomes(service, admin):
    study = service.study(**WALKING)
    for index in range(1, 6):
        sent = {
            "state": walking_state(np.random.default_rng(0)),
            "reward": 1 if index < 5 else None,
        }
        expect(post_point(study, "p1", index, sent), 201)

    assert "75% : 3 of 4 outcomes" in words_of(admin.get(f"/studies/{study.id}/participants/p1"))


def test_the_overview_says_when_nobody_would_hear_an_alert(start_service):
    service = start_service()
    here, admin = f"/studies/{service.study().id}", Visitor(service.url, ADMIN_KEY)
    assert "alerts have no address" in admin.get(here).text

    admin.post(f"{here}/alerts", emails="a@example.org", test="yes")  # no mail server is set

    wait_for(lambda: "Alerts are not being delivered" in admin.get(here).text)


def test_likely_mistakes_are_confirmed_first(study, here, admin):
    typed = {"id": "P1", "start_date": "2027-01-04"}
    roster = {"checked": base64.urlsafe_b64encode(b"id,start_date\nold,2026-01-04").decode()}

    assert "They count as two people" in admin.post(f"{here}/enrol", **typed).text
    assert "is before the study" in admin.post(f"{here}/roster", **roster).text
    assert study.count("participants") == 1
    assert "rbp_" in admin.post(f"{here}/enrol", **typed, confirmed="true").text
    assert "rbp_" in admin.post(f"{here}/roster", **roster, sure="true").text


def test_a_refusal_reads_as_a_sentence(here, admin):
    refused = admin.post(f"{here}/enrol", id="x", start_date="0027-01-04")

    assert "Start date must lie in the years 2000 to 2100." in refused.text


def test_the_protocol_page_explains_what_is_used_and_hides_the_rest(service, admin):
    def keys_shown(**protocol):
        page = admin.get(f"/studies/{service.study(**protocol).id}/protocol").text
        return set(re.findall(r"<dt><code>(\w+)", page))

    paper, learned, fixed = (
        keys_shown(),
        keys_shown(preset="recommended"),
        keys_shown(policy="fixed"),
    )
    limits = {"max_messages_per_day": 1, "min_points_between_messages": 1, "update_every_days": 2}
    others = (
        keys_shown(
            **WALKING,
            **limits,
            warm_up={"days": 2},
            messages={"a": 1},
            wear={},
            outcomes={"mood": {"min": 1, "max": 5}},
        )
        | keys_shown(**WHOLE, weekdays=["monday"])
        | keys_shown(send="always", factors={"tone": {"shares": {"warm": 1}}})
        | keys_shown(every_days=2, first_day=2, stages={"s": {"arms": {"a": {}, "b": {}}}})
        | keys_shown(**TIMED)
        | keys_shown(**EVENTS, **BUDGET, min_minutes_between_events=1)
    )

    assert paper - learned == {
        "action_cost",
        "first_reward_sd",
        "action_centering",
        "random_effects_variance",
    }
    assert fixed - paper == {"fixed_probability"}
    assert not fixed & {"allocation", "noise_variance", "update_time"}
    within_others = {
        "baseline",
        "advantage",
        "delayed_cost",
        "update_every_days",
        "shrinkage_follows_noise",
    }
    unexplained = Protocol.model_fields.keys() - paper - learned - fixed - others
    assert unexplained == within_others | set(DISPATCH_KEYS)


@pytest.mark.parametrize(("mean", "verb"), [(0.03, "raise"), (-0.03, "lower")])
def test_a_messages_delayed_effect_is_worded_by_its_sign(service, admin, mean, verb):
    study = service.study(delayed_cost="learned", dosage={"mean": mean})

    shown = words_of(admin.get(f"/studies/{study.id}/learning"))

    assert f"estimated to {verb} the rewards of the next six points by 0.03" in shown


def test_verify_names_a_changed_record(study, here, admin):
    study.play([2, 2])
    study.sql(
        FORCE + "UPDATE decisions SET action = 1 - action WHERE study_id = :study AND index = 2"
    )

    assert "participant 'p1', point 2, action" in words_of(admin.post(f"{here}/audit/verify"))
    assert admin.post(f"{here}/audit/verify", fingerprint="half a line").status_code == 422


@pytest.mark.parametrize(
    ("path", "typed", "cause"),
    [
        ("manage/amend", {"days": "x"}, "Days must be a whole number"),
        ("manage/clock", {"time": "2020-01-01T00:00"}, "the clock already reads"),
        ("manage/clock", {"time": "9999-12-31T23:59"}, "Time must lie in the years"),
        ("participants/p1/pause", {"until": "2020-01-01"}, "Until must be after"),
        ("participants/p1/amend", {"start_date": "2027-01-04"}, "Nothing would change"),
        ("participants/p1/erase", {"confirm": "p2"}, "Confirm must be the participant's id"),
        (
            "participants/p1/reward",
            {"day": "9", "time_of_day": "morning", "reward": "1"},
            "no decision",
        ),
    ],
)
def test_a_refused_chore_keeps_what_was_typed(study, here, admin, path, typed, cause):
    response = admin.post(f"{here}/{path}", **typed, reason="my reason")

    assert response.status_code in (409, 422)
    assert cause in words_of(response)
    assert 'value="my reason"' in response.text
    assert study.items("/changes") == []
