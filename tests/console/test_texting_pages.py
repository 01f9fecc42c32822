"""What the console's general pages say in a study in which the service keeps the time."""

import re

import pytest

from tests.clients.test_shipping import onboarding_link
from tests.console.html_forms import form_in, forms_in
from tests.console.test_browser import page as page
from tests.console.test_pages import words_of
from tests.harness import ADMIN_KEY, START, expect, wait_for
from tests.texting import ALWAYS, QUESTION, go, outbox, reply
from tests.visitor import Visitor

ASKED_AND_MEASURED = ALWAYS | {
    "dispatch": None,
    "question": None,
    "components": {
        "pill": {
            "times_of_day": ["morning"],
            "dispatch": {"times": {"morning": "09:00"}},
            "question": QUESTION,
        },
        "walk": {"times_of_day": ["evening"]},
    },
}


@pytest.fixture
def study(service):
    """A study in which the first question is open."""
    study = service.study(**ALWAYS | {"question": QUESTION | {"unanswered": None}})
    go(study, 1, "11:00")
    return study


@pytest.fixture
def admin(service):
    return Visitor(service.url, ADMIN_KEY)


def said(visitor, study, path=""):
    return words_of(visitor.get(f"/studies/{study.id}{path}"))


def test_an_erasure_says_how_many_replies_nobody_has_read(study, admin):
    assert "Unread" not in said(admin, study, "/participants/p1/erase")
    for text in ("1", "chest pain", "please ring", "thanks"):
        reply(study, text)
    expect(study.post(f"/inbox/{study.items('/inbox')[0]['id']}/handled", {}), 200)

    assert "in the inbox: 2." in said(admin, study, "/participants/p1/erase")
    for _ in range(2):
        assert expect(study.staff("erase", confirm="p1"), 200)["unread_replies"] == 2


def test_a_pause_says_that_it_drops_what_falls_due_and_does_so(study, admin):
    go(study, 1, "18:30")
    for path in ("/manage/pause", "/participants/p1/pause"):
        assert "dropped for good" in said(admin, study, path)
        assert "phone" not in said(admin, study, path)

    expect(study.staff("pause"), 200)
    go(study, 1, "20:30")
    expect(study.staff("resume"), 200)
    go(study, 1, "21:00")

    assert outbox(study)[2, "question"] == "stopped"


def test_a_dispatched_points_outcome_counts_on_its_own_date(study, admin):
    go(study, 1, "20:30")
    reply(study, "2")
    go(study, 2, "23:30")

    assert re.search(
        r"Tue 05 Jan so far today 1 100% 0% 0% .* Mon 04 Jan 1 100% 50% 50%", said(admin, study)
    )


def test_an_answered_question_says_so_and_times_name_their_zone(study, admin):
    reply(study, "1.")
    reply(study, "thanks")
    expect(study.staff("amend", timezone="Europe/Paris"), 200)

    theirs = said(admin, study, "/participants/p1")

    assert "· answered" in theirs
    assert "delivered" not in theirs
    assert "last contact was on 4 Jan 2027, 12:00, their time" in theirs
    assert "It was answered" in said(admin, study, "/participants/p1/decisions/1")
    assert "11:00 (UTC)" in said(admin, study, "/inbox")


def test_blinded_staff_are_told_to_pass_a_reply_on_and_an_ended_problem_says_so(study, admin):
    coordinator = Visitor(study.service.url, study.service.key("coordinator", study.id))
    reply(study, "chest pain")

    advice = said(coordinator, study, "/incidents")
    assert "Pass this on to unblinded staff at once" in advice
    assert "Read it now" not in advice

    assert "problem is over" not in said(admin, study)
    study.sql("UPDATE incidents SET ended_at = now() WHERE study_id = :study RETURNING id")
    assert "(the problem is over)" in said(admin, study)


def test_an_amendments_review_has_the_changed_texts_segments_and_takes_keywords(study, admin):
    form = form_in(admin.get(f"/studies/{study.id}/manage/amend"))
    typed = {"texts.0.text": "á" * 71, "keywords.opt_out": "PARAR, baja"}

    review = form.send(admin, reason="clearer", **typed)
    form_in(review).send(admin, confirmed="true")

    assert "2 70 characters to a segment" in words_of(review)
    assert "Take the stairs" not in words_of(review)
    assert "also opt the person out: PARAR, baja." in said(admin, study, "/protocol")


def test_a_roster_takes_its_country_at_once_and_gives_no_tokens_without_an_app(study, admin):
    upload = form_in(admin.get(f"/studies/{study.id}/enrol"), "roster")
    file = b"id,start_date,mobile\nr1,2027-01-05,2025550143"

    review = upload.send(admin, file=file, phone_country="US")
    done = forms_in(review.text)[-1].send(admin)

    assert "token" not in words_of(review)
    assert "content-disposition" not in done.headers
    assert study.get("/participants/r1/contact")["phone"] == "+12025550143"


def test_simulating_warns_of_the_webhook(study, admin):
    assert "are posted to it" in said(admin, study, "/simulate")


def test_staff_reply_as_a_participant_only_in_a_rehearsal(service, study, admin):
    live = service.study("live", START.replace(year=2026), **ALWAYS)
    blinded = Visitor(service.url, service.key("coordinator"))
    path = "/participants/p1"

    form_in(admin.get(f"/studies/{study.id}{path}"), "reply").send(admin, text="1")

    assert "the reward is 1" in said(admin, study, path)
    for visitor, where, status in [(admin, live, 409), (blinded, study, 403)]:
        assert "Reply as" not in said(visitor, where, path)
        assert visitor.post(f"/studies/{where.id}{path}/reply", text="STOP").status_code == status
        assert not where.get(path)["opted_out"]


def test_the_console_plays_those_who_are_enrolled(service, admin):
    study = service.study(study_id="-not-an-option", **ALWAYS)

    form_in(admin.get(f"/studies/{study.id}/simulate"), "simulate").send(admin, days="2")

    wait_for(lambda: "You can leave" not in said(admin, study, "/simulate"))
    assert "have played 2 days" in said(admin, study, "/simulate")
    assert [person["id"] for person in study.items("/participants")] == ["p1"]
    assert study.count("rewards") > 1


def test_only_a_reward_that_is_no_answer_is_offered_for_import(service, study, admin):
    mixed = service.study(**ASKED_AND_MEASURED)

    offered = admin.get(f"/studies/{mixed.id}/import").text

    choices = re.search(r'name="component".*?</select>', offered)[0]
    assert re.findall('value="(.*?)"', choices) == ["walk"]
    assert "nothing to import" in said(admin, study, "/import")


def test_the_phone_page_offers_only_the_apps_points(service, page):
    page.goto(onboarding_link(service.study(**ASKED_AND_MEASURED)))
    page.get_by_role("button", name="Report").wait_for()

    assert page.locator("#point option").all_inner_texts() == ["evening, walk"]


@pytest.mark.parametrize(("most", "number"), [(1, r"0\.\d{3}"), (5000, r"\d+")])
def test_why_rounds_to_the_rewards_scale_and_its_parts_add_up(service, admin, most, number):
    learning = {name: value for name, value in ALWAYS.items() if "policy" not in name}
    keys = {"preset": "recommended-2", "reward": {"min": 0, "max": most}, "warm_up": {"days": 0}}
    study = service.study(**learning | keys)
    go(study, 2, "10:00")

    why = said(admin, study, "/participants/p1/decisions/3").replace("−", "-")

    def figure(before):
        return float(re.search(rf"{before} ([-+]{number})(?!\.?\d)", why)[1])

    later = figure("That includes")
    assert figure("the reward by") == pytest.approx(figure("was put at") + later)
    assert later == pytest.approx(figure("two parts:") + figure("directly, and"))
