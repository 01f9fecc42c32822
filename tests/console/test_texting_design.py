"""Staff design, review and amend a texting trial, and enrol people with times of their own."""

import html
import json
import re
from uuid import uuid4

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown

from app.cli.shared.terminal import CommandError
from tests.bilingual import BILINGUAL
from tests.commands import rebandit
from tests.console.html_forms import form_in
from tests.console.test_browser import page as page
from tests.console.test_pages import words_of
from tests.harness import ADMIN_KEY, Study, bearer, expect, refusal
from tests.visitor import Visitor

CLASHING = {"morning": "16:00"}


@pytest.fixture(scope="module")
def admin(service):
    return Visitor(service.url, ADMIN_KEY)


@pytest.fixture
def texting(service):
    return service.study(**BILINGUAL)


def test_a_texting_trial_is_entered_in_the_form_and_reviewed(service, admin):
    typed = {
        "id": uuid4().hex,
        "dispatch.times.0.#": "morning",
        "dispatch.times.0": "9:00",
        "dispatch.times.1.row": "new",
        "dispatch.times.1.#": "evening",
        "dispatch.times.1": "18:00-20:00",
        "texts.0.#": "dose",
        "texts.0.text": "<b>It’s time</b>, {name}.\r\n" + "x" * 60,
        "question.text": "Taken? Reply 1.",
        "question.answers.0.#": "1",
        "question.answers.0": "1",
        "question.unanswered": "0",
    }

    review = form_in(admin.get("/new-study/design")).send(admin, review="true", **typed)
    form_in(review).send(admin, confirmed="true")

    assert "<b>" not in review.text
    assert "2 70 characters to a segment, because of ’" in words_of(review)
    assert "Taken? Reply 1. 1" in words_of(review)
    stored = Study(service, typed["id"]).get()["protocol"]
    assert stored["texts"]["dose"]["text"] == "<b>It’s time</b>, {name}.\n" + "x" * 60
    assert stored["dispatch"] == BILINGUAL["dispatch"]
    assert (stored["question"]["answers"], stored["question"]["unanswered"]) == ({"1": 1}, 0)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"question.answers.1": ""}, "“2” needs a reward"),
        ({"question.answers.0.#": "yes"}, "reserved word"),
        ({"texts.0.text": "Hello {Name}"}, "is no placeholder"),
        ({"dispatch.times.0": "17:00"}, "open at the same time"),
    ],
)
def test_a_mistake_comes_back_with_its_cause_and_all_that_was_typed(admin, mistake, cause):
    form = form_in(admin.get("/new-study/design?start=texting"))

    refused = form.send(admin, id=uuid4().hex, review="true", **mistake)

    assert cause in html.unescape(refused.text)
    assert form_in(refused).fields.items() >= mistake.items()


def test_a_renamed_time_of_day_keeps_its_time_and_its_texts(admin):
    form = form_in(admin.get("/new-study/design?start=texting"))

    review = form.send(admin, id=uuid4().hex, review="true", times_of_day="dawn, evening")

    assert "dawn at 08:00" in review.text
    assert "time of day: dawn" in review.text


def test_a_live_texting_design_can_be_taken_to_the_scenarios(texting, admin):
    expect(texting.amend(texts={"paseo": {"text": 'Dos\n"líneas" \\'}}), 201)

    saved = form_in(admin.get(f"/studies/{texting.id}/protocol")).send(admin)

    assert "/scenarios/" in saved.headers["location"]


def test_texts_wordings_and_times_are_amended_in_the_form(texting, admin):
    expect(texting.amend(texts={"paseo": {"text": "Dos\nlíneas"}}), 201)
    typed = {
        "reason": "clearer",
        "texts.0.#": "",
        "texts.1.text": "Dos\r\nlíneas",  # untouched, as a browser sends it
        "texts.2.#": "stroll",
        "texts.2.text": "A stroll?",
        "question.text_by.0.0": "¿Paseó?",
        "dispatch.times.0": "08:00",
    }
    form = form_in(admin.get(f"/studies/{texting.id}/manage/amend"))

    review = form.send(admin, **typed)
    form_in(review).send(admin, confirmed="true")

    stored = texting.get()["protocol"]
    assert "question.open_minutes" not in form.fields
    assert "Dos" not in words_of(review)
    assert stored["texts"].keys() == {"paseo", "stroll"}
    assert stored["question"]["text_by"] == {"language": {"es": "¿Paseó?"}}
    assert stored["dispatch"]["times"]["morning"] == "08:00"


def test_a_study_without_dispatch_is_not_offered_its_keys_to_amend(study, admin):
    fields = form_in(admin.get(f"/studies/{study.id}/manage/amend")).fields

    assert not [name for name in fields if name.startswith(("dispatch", "texts", "question"))]


def test_a_text_is_removed_by_the_command(service, texting):
    settings = "--set", "texts.walk=null", "--set", "texts.stroll.text=A stroll?"

    printed = rebandit(
        "study", "amend", texting.id, *settings, "--reason", "clearer",
        database_url=service.runtime.database_url,
    )  # fmt: skip

    assert json.loads(printed.stdout)["protocol"]["texts"].keys() == {"paseo", "stroll"}


def test_blinded_staff_see_the_times_and_the_question_but_no_text(service, admin):
    own = {name: BILINGUAL[name] for name in ("dispatch", "question")}
    keys = BILINGUAL | dict.fromkeys(own) | {"components": {"walk": own}}
    study = service.study(**keys, arms={"usual": {}, "silence": {"send": "never"}})
    key = service.key("coordinator")
    expect(study.amend(texts={"walk": {"text": "Time for a stroll?"}}), 201)

    seen = words_of(Visitor(service.url, key).get(f"/studies/{study.id}/protocol"))
    seen += service.http.get(study.path, headers=bearer(key)).text
    unblinded = words_of(admin.get(f"/studies/{study.id}/protocol"))

    for open_words in ("morning at 09:00", "Did you walk?", "¿Caminó?", "A reply of STOP"):
        assert open_words in seen
        assert open_words in unblinded
    for hidden in ("stroll", "paseo", "silence"):
        assert hidden not in seen
        assert hidden in unblinded


def test_own_times_that_clash_are_refused_at_enrolment_and_when_amended(texting):
    body = {"id": "p2", "start_date": "2027-01-04", "notification_times": CLASHING}

    enrolment = texting.post("/participants", body)
    amendment = texting.staff("amend", notification_times=CLASHING)

    for response in (enrolment, amendment):
        refusal(response, 422, "invalid_input")
        assert "open at the same time" in response.json()["detail"]


def test_a_roster_names_the_row_whose_times_clash(service, texting, tmp_path):
    roster = tmp_path / "roster.csv"
    rows = ["id,start_date,notification_times.morning", "a,2027-01-04,08:00", "b,2027-01-04,16:00"]
    roster.write_text("\n".join(rows))

    with pytest.raises(CommandError, match=r"row 3, column .*morning: .* open at the same time"):
        rebandit(
            "participants", "import", texting.id, roster, database_url=service.runtime.database_url
        )

    assert texting.count("participants") == 1


def test_the_protocols_times_cannot_be_moved_against_a_participants_own(texting):
    expect(texting.staff("amend", notification_times={"morning": "14:00"}), 200)

    refused = texting.amend(dispatch={"times": {"evening": "16:00"}})

    refusal(refused, 422, "invalid_input")
    assert "first amend the participant p1" in refused.json()["detail"]
    expect(texting.amend(dispatch={"times": {"evening": "17:00"}}), 201)


@pytest.mark.slow
def test_a_newcomer_writes_a_text_rehearses_it_and_amends_it_in_a_browser(service, page):
    def press(name):
        page.get_by_role("button", name=name).first.click()

    study = Study(service, "texted")
    page.goto(f"{service.url}/console")
    page.get_by_label("Your key").fill(ADMIN_KEY)
    press("Sign in")
    page.goto(f"{service.url}/console/new-study")
    page.get_by_label("Start from").select_option(label="Text messages, with no app")
    press("Open the form")
    page.get_by_label(re.compile("^Id")).fill(study.id)
    page.locator("[id='texts.3'] > summary").click()
    page.locator("[name='texts.3.#']").fill("evening")
    page.locator("[name='texts.3.text']").fill("Good evening, {name}.\nIt’s time 🙂")
    page.locator("[id='texts.3.when'] > summary").click()
    page.locator("[id='texts.3.when.0'] > summary").click()
    page.locator("[id='texts.3.when.0']").get_by_label("Depends on").fill("time_of_day")
    page.locator("[id='texts.3.when.0']").get_by_label("Value").fill("evening")
    assert Axe().run(page).violations_count == 0
    press("Review the study")
    shown(page.get_by_role("row", name="time of day: evening")).to_contain_text("because of ’ 🙂")
    texts = page.get_by_role("region", name="Texts")
    assert texts.evaluate("table => table.scrollWidth <= table.clientWidth")
    assert Axe().run(page).violations_count == 0
    press("Create the study")
    page.get_by_role("link", name="simulate some people").click()
    page.get_by_label("People", exact=True).fill("3")
    page.get_by_label("Days").fill("2")
    press("Simulate")
    shown(page.get_by_text("3 people have played 2 days")).to_be_visible(timeout=90_000)
    page.goto(f"{service.url}/console/studies/{study.id}/manage/amend")
    page.locator("[name='question.text']").fill("Taken? 1 is yes, 2 is no.")
    page.get_by_label("Reason").fill("shorter")
    press("Review the change")
    shown(page.locator("main li")).to_have_count(1)
    press("Confirm")

    stored = study.get()["protocol"]
    assert stored["texts"]["evening"]["text"] == "Good evening, {name}.\nIt’s time 🙂"
    assert stored["question"]["text"] == "Taken? 1 is yes, 2 is no."
    assert (study.count("rewards"), study.items("/incidents")) == (12, [])
