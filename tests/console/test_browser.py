import csv
import re
import shutil
from itertools import product

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown
from playwright.sync_api import sync_playwright

from tests.harness import ADMIN_KEY, Study, expect, report
from tests.service.participants.test_roster_files import ROSTERS
from tests.visitor import Visitor
from tests.walking import EXAMPLES

# The first is Chromium without its own windows and services, which halves its time.
BROWSERS = ["chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"]
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def page():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        pytest.skip("the browser tests need Chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser.new_context(viewport={"width": 375, "height": 700}).new_page()
        browser.close()


def go(page, name):
    link = page.get_by_role("link", name=name).first
    if not link.is_visible():
        page.get_by_text("More", exact=True).click()
    link.click()


def test_a_coordinators_morning_on_a_phone(service, study, page):
    complaints = []
    page.on("dialog", lambda dialog: (complaints.append("a script ran"), dialog.dismiss()))
    page.on(
        "console",
        lambda message: "Security Policy" in message.text and complaints.append(message.text),
    )

    def follow(name):
        assert page.locator("img").count() == 0
        assert page.locator("html").bounding_box()["width"] == page.evaluate(
            "document.body.scrollWidth"
        )
        go(page, name)

    def upload(content):
        file = {"name": "roster.csv", "mimeType": "text/csv", "buffer": content.encode("utf-16")}
        page.get_by_label("Roster file").set_input_files(file)
        page.get_by_role("button", name="Check the file").click()

    page.goto(f"{service.url}/console")
    shown(page.get_by_label("Your key")).to_be_focused()
    page.keyboard.type(service.key("staff", study.id) + "\n")
    shown(page.get_by_text("Rehearsal.")).to_be_visible()
    assert page.evaluate("document.cookie") == ""

    follow("Enrol")
    upload(f"ID;Start date\n007;04.01.2027\nx;{MARKUP}")
    shown(page.get_by_role("cell", name=MARKUP)).to_be_visible()
    upload(f"ID;Start date\n007;13.01.2027\n{MARKUP};04.01.2027")
    shown(page.get_by_role("cell", name="Monday 04 January 2027")).to_be_visible()
    assert study.count("participants") == 1
    with page.expect_download() as download:
        page.get_by_role("button", name="Enrol 2").dblclick()
    tokens = csv.DictReader(download.value.path().read_text().splitlines())
    assert [row["id"] for row in tokens] == ["007", MARKUP]

    *_, answer = study.play([3, 3, 2], who=MARKUP)
    follow("Participants")
    follow(MARKUP)
    follow("Why, at point 3?")
    shown(page.get_by_role("heading", level=1)).to_have_text(
        f"Why {'a' if answer['action'] else 'no'} message?"
    )
    for words in (
        "engaged, morning",
        f"{answer['probability']:.1%}",
        f"{100 * answer['seed'] / 2**53:.2f}",
    ):
        shown(page.locator("main")).to_contain_text(words)
    shown(page.get_by_role("img", name="The allocation curve")).to_be_visible()

    study.decide(3, report(0), MARKUP)
    follow("Overview")
    follow("A phone sent two different reports")
    for button in ("Acknowledge", "Resolve"):
        page.get_by_label("Note").fill(f"{button} {MARKUP}")
        page.get_by_role("button", name=button).click()
    follow("Show the resolved ones")
    shown(page.locator(".note")).to_contain_text(f"Resolve {MARKUP}")
    follow("Learning")
    follow("Overview")
    shown(page.get_by_text("No open problem")).to_be_visible()
    assert complaints == []


@pytest.mark.slow
def test_a_study_from_creation_to_closing_with_no_terminal(start_service, page):
    service, axe, inspected = start_service(), Axe(), set()
    study = Study(service, "diary")

    def inspect():
        """Each kind of page once: by axe, and for anything that lies off a phone's screen."""
        title = page.get_by_role("heading", level=1).inner_text()
        if title not in inspected:
            inspected.add(title)
            found = axe.run(page, options={"reporter": "no-passes"})
            assert found.violations_count == 0, f"{title}: {found.generate_report()}"
            assert page.evaluate("document.documentElement.scrollWidth") == 375, title

    def follow(name):
        go(page, name)
        inspect()

    def press(name, **typed):
        for label, value in typed.items():
            page.get_by_label(re.compile("^" + label.replace("_", " "))).first.fill(value)
        page.get_by_role("button", name=name).click()
        inspect()

    def chore(name, **typed):
        follow(name)
        press(name, Reason="a test", **typed)

    def sees(text):
        shown(page.locator("body")).to_contain_text(text)

    page.goto(f"{service.url}/console")
    inspect()
    press("Sign in", Your_key=ADMIN_KEY)
    follow("Create a study")
    page.get_by_label("Protocol file").set_input_files(EXAMPLES / "miwaves.toml")
    press("Review the study", Id="diary", First_day="2027-01-04", Days="5", Time_zone="utc")
    sees("Each participant takes part for 5 days.")
    press("Create the study")

    follow("Keys")
    press("Make the key", Name="our coordinator")
    coordinator = page.locator(".token").inner_text()
    assert "our coordinator (coordinator)" in Visitor(service.url, coordinator).get("/studies").text
    follow("Back to the keys")
    follow("Revoke our coordinator")
    press("Revoke", Reason="left")
    assert Visitor(service.url, coordinator).signing_in.status_code == 401

    follow("reBandit")
    follow("Enrol")
    page.get_by_label("Roster file").set_input_files(ROSTERS / "qualtrics.csv")
    press("Check the file")
    page.get_by_label("The start dates are in").select_option(label="Q2 (First day in the study)")
    press("Read it again")
    with page.expect_download():
        press("Enrol 1")
    for who in ("p1", "p2", "p3", "p4", "p5"):
        follow("Enrol")
        press("Enrol", Id=who, Start_date="2027-01-04")
        if who == "p1":
            sees("They count as two people")
            press("Enrol all the same")
    shown(page.get_by_role("img", name="The onboarding link as a QR code")).to_be_visible()

    people, rng = ["P1", "p1", "p2", "p3", "p4", "p5"], np.random.default_rng(0)
    for day in range(1, 5):
        for index, who in product((2 * day - 1, 2 * day), people):
            expect(study.decide(index, report(int(rng.integers(4))), who), 201)
        follow("Manage")
        chore("Move the clock")

    follow("Participants")
    follow("p5")
    follow("Amend")
    press("Review the change", Time_zone="Europe/Oslo", Reason="moved")
    sees("Timezone: from UTC to Europe/Oslo")
    press("Confirm")
    chore("Pause", Messages_resume_on="2027-01-20")
    follow("Correct a reward")
    press("Review the change", Reason="a test", Day="1", Reward="0.5")
    sees("Day 1, morning: reward: from 3 to 0.5")
    press("Confirm")
    for name in ("Resume", "Withdraw", "Reinstate", "Exclude", "Include again"):
        chore(name)
    follow("Why, at point 1?")
    page.go_back()
    chore("Erase", Their_id="p5")
    sees("Their records are erased.")

    chore("Stop all messages")
    assert expect(study.decide(9), 201)["unavailable_reason"] == "study_paused"
    chore("Resume messages")
    follow("Amend the protocol")
    page.get_by_text("Paste keys").click()
    press("Review the change", Upper="0.7", Other_keys="late_hours = 8", Reason="the board")
    sees("Allocation upper: from 0.8 to 0.7")
    press("Confirm")
    for name in ("Protocol", "Learning", "Jobs", "Monitoring", "Incidents", "Export", "Results"):
        follow(name)
    page.get_by_label("Also show it by").select_option("time_of_day")
    inspected.remove("Results")
    press("Show the results")
    sees("On average, a message changed the reward by")
    follow("Report")
    page.get_by_label("Add the closed part").check()
    press("Show the report")
    sees("Messages assigned")
    page.go_back()

    follow("Manage")
    chore("Close the study")
    fingerprint = page.locator(".token").inner_text()
    follow("Audit")
    sees("Looked at the results: by time_of_day")
    press("Verify", A_fingerprint=fingerprint)
    sees("Everything matches")
    assert [change["action"] for change in study.items("/changes")] == [
        "amend", "pause", "resume", "withdraw", "reinstate", "exclude", "include", "erase",
        "pause_study", "resume_study", "amend_protocol", "close_study",
    ]  # fmt: skip
