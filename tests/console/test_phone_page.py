"""A rehearsal's phone page loses nothing that was typed, and sends nothing twice."""

from playwright.sync_api import expect as shown

from tests.clients.test_shipping import onboarding_link
from tests.console.test_browser import page as page
from tests.harness import expect, wait_for
from tests.sensing import SENSING
from tests.timed import EVENTS, incidents, minute


def report(page, steps="0.5", clicks=1):
    button = page.get_by_role("button", name="Report")
    page.get_by_label("steps").fill(steps)
    button.click(click_count=clicks)
    shown(button).to_be_enabled()


def test_reports_made_offline_on_several_days_all_arrive(service, page):
    study = service.study(**SENSING, policy="fixed")
    page.goto(onboarding_link(study))
    report(page, "0.1")
    page.get_by_label("Go offline").check()

    for day in (2, 3):
        expect(study.set_clock(minute(0, day)), 200)
        report(page, f"0.{day}")
        shown(page.get_by_text(f"Day {day} of 30")).to_be_visible()
    assert study.count("reports") == 1
    expect(study.set_clock(minute(0, 5)), 200)
    page.get_by_label("Go offline").uncheck()

    shown(page.get_by_text("Waiting to be sent: 0")).to_be_visible()
    stored = study.sql("SELECT day, report FROM reports WHERE study_id = :study ORDER BY day")
    assert [(day, sent["state"]["steps"]) for day, sent in stored] == [(1, 0.1), (2, 0.2), (3, 0.3)]
    assert not {"conflicting_report", "wrong_clock"} & set(incidents(study))


def test_each_press_is_one_event_whatever_the_reloads_and_double_clicks(service, page):
    study = service.study(**EVENTS)
    page.goto(onboarding_link(study))

    report(page)
    page.reload()
    report(page)
    assert study.count("decisions") == 2
    report(page, clicks=2)
    shown(page.get_by_text("Waiting to be sent: 0")).to_be_visible()
    assert study.count("decisions") == 3


def test_a_blank_field_sends_nothing_and_can_be_filled_in(service, page):
    study = service.study(**SENSING, send="always")
    page.goto(onboarding_link(study))

    report(page, "")
    report(page)
    shown(page.get_by_role("status")).to_have_text("A message for you")

    page.get_by_role("button", name="Send the outcome").click()
    shown(page.get_by_text("fill in a value first")).to_be_visible()
    page.get_by_label("Reward").fill("6")
    page.get_by_role("button", name="Send the outcome").click()
    assert wait_for(lambda: study.trace(1)["reward"]) == 6
    assert incidents(study) == []
