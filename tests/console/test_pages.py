import base64
import html
import re

import numpy as np
import pytest

import app.console.pages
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
    **{("GET", path): FOLLOWERS for path in ["/", "/studies", S, P]},
    **pages(set(), "", "new-study new-study/design keys keys/{key_id}/revoke", BOTH),
    **pages(FOLLOWERS, S, "participants incidents monitoring protocol"),
    **pages(FOLLOWERS, S, "report", BOTH),
    **pages(READERS, S, "jobs manage audit export/dictionary"),
    **pages(READERS, S, "learning", BOTH),
    ("POST", S): READERS,
    **pages(READERS, S, "export results", BOTH),
    **pages(READERS, S, "audit/verify audit/fingerprint", ["POST"]),
    **pages(READERS, P, "decisions/{index}"),
    **pages(CARERS, S, "enrol", BOTH),
    **pages(CARERS, S, "roster incidents/{incident_id}/{status}", ["POST"]),
    **pages(CARERS, P, "amend pause resume token reward exclude include withdraw reinstate", BOTH),
    **pages(CARERS, P, "retract", BOTH),
    **pages(CARERS, P, "status/{status}", ["POST"]),
    **pages(STAFF, S, "simulate", BOTH),
    **pages(STAFF, S, "monitoring jobs/{kind}", ["POST"]),
    **pages(STAFF, S + "/manage", "pause resume clock", BOTH),
    **pages(set(), S + "/manage", "amend close reopen", BOTH),
    **pages(set(), S, "alerts", ["POST"]),
    **pages(set(), P, "erase", BOTH),
}
OWN_TESTS = {
    ("GET", "/sign-in"),
    ("POST", "/sign-in"),
    ("POST", "/sign-out"),
    ("GET", S + "/phone"),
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


def test_every_route_has_an_entry():
    routes = {(m, route.path) for route in routes_in(app.console.pages) for m in route.methods}

    assert routes == set(WHO_MAY) | OWN_TESTS


@pytest.mark.parametrize(("method", "route"), WHO_MAY)
def test_who_may(cast, method, route):
    study, visitors = cast
    path = route.format(
        study=study.id, participant="p1", index=1, incident_id=0, key_id=0, status="x", kind="x"
    )

    def outcome(visitor):
        response = visitor.get(path) if method == "GET" else visitor.post(path)
        assert response.status_code < 500
        return (
            "sign in"
            if response.headers.get("location") == "/console/sign-in"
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
        {"stranger"} if route in ("/", "/studies") else set()
    )
    if method == "POST":
        admin = visitors["admin"]
        assert admin.post(path, csrf=visitors["staff"].csrf).status_code == 403
        forged = admin.http.post(
            path, data={"csrf": admin.csrf}, headers={"Sec-Fetch-Site": "cross-site"}
        )
        assert forged.status_code == 403


def test_a_sign_in_is_guarded_and_ends_with_its_key_or_by_signing_out(service):
    issued = expect(service.http.post("/v1/keys", json={"name": "n", "role": "auditor"}), 201)
    leaving, staying = Visitor(service.url, issued["key"]), Visitor(service.url, issued["key"])
    cookie, stolen = leaving.signing_in.headers["set-cookie"], dict(leaving.http.cookies)

    assert "HttpOnly" in cookie
    assert "SameSite=strict" in cookie
    assert issued["key"] not in cookie
    assert "default-src 'none'" in leaving.get("/sign-in").headers["content-security-policy"]
    assert Visitor(service.url).post("/sign-in", key=ADMIN_KEY, csrf="").status_code == 403
    assert Visitor(service.url, "wrong").signing_in.status_code == 401

    leaving.post("/sign-out")
    leaving.http.cookies.update(stolen)
    assert leaving.get("/studies/none").status_code == 303
    assert staying.get("/studies/none").status_code == 404
    service.http.post(f"/v1/keys/{issued['id']}/revoke", json={"reason": "left"})
    assert staying.get("/studies/none").status_code == 303


@pytest.mark.parametrize(
    "protocol",
    [{}, {"policy": "blr", "preset": "recommended-2"}, {"policy": "fixed"}, WALKING],
    ids=["rebandit", "blr", "fixed", "custom"],
)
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


def test_forms_do_what_they_say(service):
    study, visitor = service.study(), Visitor(service.url, ADMIN_KEY)
    here = f"/studies/{study.id}"
    study.play([2, 2])

    enrolled = visitor.post(
        f"{here}/enrol", id="007", start_date="2027-01-04", timezone="europe/oslo"
    )
    again = visitor.post(f"{here}/enrol", id="007", start_date="2027-01-04")
    visitor.post(f"{here}/participants/007/status/paused", reason="ill")
    visitor.post(f"{here}/monitoring", silent_hours="48")
    visitor.post(f"{here}/jobs/hyperparameters", reason="now")

    token = re.search(r"rbp_[\w-]+", enrolled.text)[0]
    assert study.post("/participants/007/reports", {}, token).status_code == 422
    assert (again.status_code, "already enrolled" in again.text) == (409, True)
    assert [study.get("/participants/007")[k] for k in ("status", "timezone")] == [
        "paused",
        "Europe/Oslo",
    ]
    assert study.get("/monitoring")["thresholds"]["silent_hours"] == 48
    assert study.job_when(study.items("/jobs")[0]["id"], "succeeded")["policy_version"] == 1
    assert visitor.post(f"{here}/export").text.startswith("participant_id,")
    assert visitor.post(f"{here}/participants/007/token", reason="a\0b").status_code == 422
    assert visitor.get(f"{here}/participants?search=%00").status_code == 422


def words_of(response):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", response.text)).split())


@pytest.fixture
def here(study):
    return f"/studies/{study.id}"


@pytest.fixture
def admin(service):
    return Visitor(service.url, ADMIN_KEY)


def test_adherence_counts_surveys_and_contact_counts_requests(study, here, admin, monkeypatch):
    for who in ("keen", "gone"):
        study.enrol(who)
    for index in range(1, 5):
        study.go_to(index)
        expect(study.decide(index, report(0)), 201)
        expect(study.decide(index, report(2 * (index > 1)), "keen"), 201)
    study.go_to(5)

    def listed(query):
        return re.findall(
            r"(\w+) active 3 (\d+%)", words_of(admin.get(f"{here}/participants?{query}"))
        )

    figures = "received 33% of the surveys were finished, in the 7 days before today Contact 67%"
    assert figures in words_of(admin.get(here))
    assert listed("order=adherence&descending=true") == [
        ("keen", "100%"),
        ("gone", "0%"),
        ("p1", "0%"),
    ]
    assert listed("order=last_contact")[0] == ("gone", "0%")
    assert listed("status=active&search=EE") == [("keen", "100%")]
    assert listed("status=paused") == []
    assert "Day 2, evening Tue 5 Jan 2027" in words_of(admin.get(f"{here}/participants/keen"))

    monkeypatch.setattr("app.service.monitoring.counts.LARGE_STUDY_PARTICIPANTS", 3)
    wait_for(lambda: figures in words_of(admin.get(here)))
    study.staff("exclude", "gone")
    assert figures in words_of(admin.get(here))
    study.go_to(6)  # the checks count again
    assert "Outcomes received 50%" in words_of(admin.get(here))
    assert "counted ahead" in words_of(admin.get(here))
    study.enrol("late")
    assert [who for who, _ in listed("order=adherence&descending=true")] == ["keen", "p1", "late"]
    assert [who for who, _ in listed("order=day&status=active&search=e")] == ["keen", "late"]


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


def test_likely_mistakes_are_confirmed_first_and_refusals_read_as_sentences(study, here, admin):
    typed = {"id": "P1", "start_date": "2027-01-04"}
    roster = {"checked": base64.urlsafe_b64encode(b"id,start_date\nold,2026-01-04").decode()}

    assert "They count as two people" in admin.post(f"{here}/enrol", **typed).text
    assert "is before the study" in admin.post(f"{here}/roster", **roster).text
    assert study.count("participants") == 1
    assert "rbp_" in admin.post(f"{here}/enrol", **typed, confirmed="true").text
    assert "rbp_" in admin.post(f"{here}/roster", **roster, sure="true").text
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
    assert Protocol.model_fields.keys() - paper - learned - fixed - others == within_others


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
        ("manage/amend", {"days": "x"}, "Days for each participant must be a number"),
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
