"""The conversation, the inbox and the phone page of a study in which the service keeps the time."""

import re

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown

from tests.clients.test_shipping import onboarding_link
from tests.console.html_forms import form_in, forms_in
from tests.console.test_browser import MARKUP
from tests.console.test_browser import page as page
from tests.console.test_pages import words_of
from tests.harness import ADMIN_KEY, expect, refusal
from tests.service.channels.texting import PROTOCOL
from tests.visitor import Visitor

GREETING = PROTOCOL | {
    "send": "always",
    "texts": {"walk": {"text": "Time for a short walk, {name}?"}},
    "question": PROTOCOL["question"] | {"unanswered": 0},
}


@pytest.fixture
def study(service):
    """At 10:30 on day 1, with a message sent and its question open."""
    study = service.study(**GREETING)
    expect(study.staff("amend", contact={"name": "Firstname"}), 200)
    go_to(study, 4, "10:30")
    return study


def go_to(study, january, time):
    expect(study.set_clock(f"2027-01-{january:02}T{time}:00Z"), 200)


def reply(study, text):
    return expect(study.post("/participants/p1/replies", {"id": text, "text": text}), 201)


def seen_by(role, study, path):
    visitor = Visitor(study.service.url, study.service.key(role, study.id))
    return visitor.get(f"/studies/{study.id}{path}")


def open_incidents(study):
    return [row["kind"] for row in study.items("/incidents") if row["status"] != "resolved"]


def test_each_role_sees_its_part_of_the_conversation(study):
    reply(study, "1")
    reply(study, "my own words")

    staff, auditor, blinded = (
        words_of(seen_by(role, study, "/participants/p1"))
        for role in ("staff", "auditor", "coordinator")
    )

    assert re.search("my own words.*reward is 1.*Did you walk.*short walk, Firstname", staff)
    assert "short walk" in auditor
    assert not re.search("Firstname|my own words", auditor)
    assert not re.search("Conversation|walk|my own words", blinded)
    assert [seen_by(role, study, "/inbox").status_code for role in ("auditor", "coordinator")] == [
        403,
        403,
    ]


def test_handling_a_senders_last_reply_resolves_its_incident_and_the_next_alerts_again(study):
    staff = Visitor(study.service.url, study.service.key("staff", study.id))
    inbox = f"/studies/{study.id}/inbox"
    reply(study, "first words")
    reply(study, "second words")

    form_in(staff.get(inbox)).send(staff, reason="rang them")
    assert "unmatched_reply" in open_incidents(study)
    assert "second words" not in staff.get(inbox).text
    assert "second words" in staff.get(inbox + "?handled=true").text
    form_in(staff.get(inbox)).send(staff)
    assert "unmatched_reply" not in open_incidents(study)
    assert forms_in(staff.get(inbox).text) == []

    reply(study, "third words")
    assert "unmatched_reply" in open_incidents(study)


def test_the_api_marks_a_reply_once_and_only_in_its_own_study(study, service):
    reply(study, "some words")
    (waiting,) = study.items("/inbox?handled=false")
    path = f"/inbox/{waiting['id']}/handled"

    refusal(service.study().post(path, {}), 404, "reply_not_found")
    first, second = (expect(study.post(path, {}), 200) for _ in range(2))

    assert first == second
    assert (study.items("/inbox?handled=false"), study.items("/inbox")) == ([], [first])
    assert [row["action"] for row in study.items("/actions")].count("handle_reply") == 1


def test_adherence_and_last_contact_go_by_replies_and_not_by_the_services_own_reports(study):
    study.enrol("p2")
    reply(study, "1")
    go_to(study, 4, "18:05")
    reply(study, "thanks")
    go_to(study, 5, "08:00")

    listed = words_of(seen_by("staff", study, "/participants?order=adherence"))
    blinded = words_of(seen_by("coordinator", study, "/participants?order=last_contact"))
    overview = words_of(seen_by("staff", study, ""))
    board = words_of(study.service.http.get(f"{study.path}/report.html"))

    assert "p2 active 2 0% – p1 active 2 50% 4 Jan 2027, 18:05" in listed
    assert "p2 active 2 0% – p1 active 2 50% 4 Jan 2027, 10:30" in blinded
    assert "Questions answered 33%" in overview
    assert "Questions answered 1 3 33%" in board


def test_someone_who_answers_no_question_is_silent_though_the_service_reports_for_them(service):
    study = service.study(**GREETING | {"days": 9})
    study.enrol("p2")
    for january in range(4, 10):
        go_to(study, january, "10:30")
        expect(study.post("/participants/p1/replies", {"id": str(january), "text": "1"}), 201)

    silent = [row for row in study.items("/incidents") if row["kind"] == "silent_participant"]

    assert [row["participant_id"] for row in silent] == ["p2"]


def test_the_phone_page_shows_the_texts_and_takes_replies_and_states(study, page):
    def send(text):
        page.get_by_label("Your reply").fill(text)
        page.get_by_role("button", name="Send", exact=True).click()

    page.goto(onboarding_link(study))
    shown(page.get_by_text("Time for a short walk, Firstname?")).to_be_visible()
    send(" 1 ")
    shown(page.get_by_role("status")).to_contain_text("the reward 1")
    send(MARKUP)
    shown(page.get_by_text(MARKUP)).to_be_visible()
    page.get_by_text("What an app or a sensor would send").click()
    page.get_by_label("I can take messages").uncheck()
    page.get_by_role("button", name="Use these values").click()
    shown(page.get_by_role("status")).to_contain_text("next decisions")
    go_to(study, 4, "19:30")
    send("Stop")
    shown(page.get_by_text("Day 1 of 3")).to_contain_text("You have opted out")

    assert study.trace(1)["reward"] == 1
    assert study.trace(2)["unavailable_reason"] == "requested"
    for address in (None, "inbox", "participants/p1"):
        if address == "inbox":
            page.goto(f"{study.service.url}/console")
            page.get_by_label("Key").fill(ADMIN_KEY)
            page.get_by_role("button", name="Sign in").click()
        if address:
            page.goto(f"{study.service.url}/console/studies/{study.id}/{address}")
        shown(page.get_by_text(MARKUP)).to_be_visible()
        assert page.locator("img").count() == 0
        assert page.evaluate("document.body.scrollWidth") == page.viewport_size["width"]
        assert Axe().run(page).violations_count == 0


def test_beside_a_dispatched_component_only_a_phones_own_report_is_a_contact(service):
    shared = {name: PROTOCOL[name] for name in ("design", "days", "policy", "reward", "texts")}
    texted = {"times_of_day": ["evening"], "dispatch": {"times": {"evening": "18:00"}}}
    components = {"app": {"times_of_day": ["morning"]}, "texted": texted}
    study = service.study(**shared, components=components, learning_component="app")
    expect(study.decide(1, {}, component="app"), 201)
    go_to(study, 4, "20:00")

    listed = words_of(seen_by("staff", study, "/participants"))

    assert study.count("reports") == 2
    assert "4 Jan 2027, 08:00" in listed
