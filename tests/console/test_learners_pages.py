"""The console, in a study with two learners."""

from uuid import uuid4

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown

from app.console.protocol_fields import fields_of, keys_in
from app.console.protocol_file import as_toml
from app.trial.protocol.amendments import merged
from app.trial.protocol.new import check_protocol
from tests.console.html_forms import form_in
from tests.console.test_browser import go, page  # noqa: F401, since `page` is a fixture
from tests.designs import HYPERTENSION
from tests.harness import ADMIN_KEY, Study
from tests.hypertension import latest, play_days, start_trial
from tests.visitor import Visitor


def test_staff_follow_each_learner_in_a_browser(service, page):  # noqa: F811
    walk = {"update_every_days": 2, "wear": {"window": 9}, "warm_up": {"days": 1}}
    study = start_trial(service, merged(HYPERTENSION, {"components": {"walk": walk}}))
    play_days(study, range(1, 4))
    console = f"{service.url}/console{study.path.removeprefix('/v1')}"
    main = page.get_by_role("main")

    def inspect():
        assert Axe().run(page).violations_count == 0
        assert page.evaluate("document.body.scrollWidth") == 375

    page.goto(f"{service.url}/console")
    page.get_by_label("Key").fill(ADMIN_KEY)
    page.get_by_role("button", name="Sign in").click()
    page.goto(console)
    shown(main).to_contain_text("version 2, from")
    shown(main).to_contain_text("version 1, from")
    inspect()

    main.get_by_role("link", name="walk", exact=True).click()
    page.get_by_role("button", name="Show what it has learned").click()
    shown(main).to_contain_text("This page is about walk, whose rewards run from 0 to 5000")
    shown(main).to_contain_text("the rewards of the next 9 points")
    shown(main.get_by_role("heading", name="home 1")).to_be_visible()
    inspect()
    page.get_by_role("navigation", name="Learners").get_by_role("link", name="pill").click()
    shown(main).to_contain_text("Policy version 2 has learned")
    assert "version 1 of walk has learned" in str(study.items("/actions"))

    go(page, "Jobs")
    shown(main).to_contain_text("Every 2 days at 04:00 a job updates the policy of walk")
    page.get_by_label("Component").select_option("walk")
    page.get_by_label("Reason").fill("to see")
    page.get_by_role("button", name="Run now", exact=True).click()
    shown(main.get_by_role("row").nth(1)).to_contain_text("walk")
    inspect()
    study.settle()
    assert [latest(study, name)["version"] for name in ("pill", "walk")] == [2, 2]

    page.goto(f"{console}/participants/p1/decisions/8")
    shown(main).to_contain_text("policy version 1 of walk expected")
    shown(main).to_contain_text("of their last 9 points")
    page.goto(f"{console}/participants/p1/decisions/2")
    shown(main).to_contain_text("it was one of the participant's first days")

    go(page, "Protocol")
    shown(main.get_by_role("heading", name="Starting beliefs of walk: what")).to_be_visible()
    shown(main).to_contain_text("Each of pill, walk has a model of its own")
    inspect()


def test_a_second_learner_is_designed_reviewed_and_amended_in_forms(service):
    admin, study = Visitor(service.url, ADMIN_KEY), Study(service, uuid4().hex)
    form = form_in(admin.get("/new-study/design?start=yes-or-no"))
    form = form_in(form.send(admin, **{"components.0.#": "pill"}))
    typed = {"#": "walk", "reward.min": "0", "reward.max": "5000", "baseline.0.#": "intercept"}
    typed = {f"components.1.{name}": value for name, value in typed.items()}

    review = form.send(admin, id=study.id, noise_variance="0.2", review="true", **typed)
    form_in(review).send(admin, confirmed="true")

    assert "Starting beliefs of walk" in review.text
    assert "The component walk has rewards from 0 to 5000, so it gets defaults" in review.text
    assert latest(study, "walk")["population_mean"][0] == 2500
    steepness = study.get()["protocol"]["components"]["walk"]["allocation"]["b"]
    form = form_in(admin.get(f"/studies/{study.id}/manage/amend"))
    preview = form.send(admin, reason="fewer", **{"components.1.allocation.upper": "0.6"})
    form_in(preview).send(admin, confirmed="true")
    curve = study.get()["protocol"]["components"]["walk"]["allocation"]
    assert (curve["upper"], curve["b"], curve["lower"]) == (0.6, steepness, None)


def test_an_uploaded_design_keeps_its_lists_in_the_form_and_in_the_review(service):
    admin, study = Visitor(service.url, ADMIN_KEY), Study(service, uuid4().hex)
    keys = HYPERTENSION | {"arms": {"all": {"teaches": True}, "some": {"teaches": ["walk"]}}}
    expected = check_protocol(keys).model_dump(mode="json")

    review = form_in(admin.get("/new-study")).send(admin, as_toml(keys).encode(), id=study.id)
    form_in(review).send(admin, confirmed="true")

    assert study.get()["protocol"] == expected
    assert keys_in(fields_of(keys))["arms"] == keys["arms"]


def test_every_page_opens_and_an_unknown_learner_is_refused(start_service):
    service = start_service()
    later = {"times_of_day": ["night"], "policy": "fixed", "has_model": True}
    keys = merged(HYPERTENSION, {"components": {"later & more": later}})
    play_days(start_trial(service, keys, study_id="s"), [1, 2], ["p1"])
    admin = Visitor(service.url, ADMIN_KEY)

    pages = admin.crawl()

    (text,) = [text for url, text in pages.items() if "learning?component=later" in url]
    assert "and does not learn" in text
    assert "must be one of pill" in admin.get("/studies/s/learning?component=x").text
