"""From an idea to a rehearsal, without writing TOML."""

import re
import tomllib

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown

from app.console.protocol_fields import fields_of, keys_in
from app.console.protocol_file import as_toml
from app.console.protocol_form import Layout
from app.console.starting_points import starting_points
from app.trial.assignment.outlook import first_day_warnings, outlooks
from app.trial.errors import Invalid
from app.trial.protocol.amendments import amended
from app.trial.protocol.new import check_protocol
from tests.console.test_browser import page as page
from tests.designs import page as text_of
from tests.harness import ADMIN_KEY, START, Study, expect, wait_for
from tests.messy import assert_verifies
from tests.sensing import SENSING, sensed
from tests.visitor import Visitor
from tests.walking import example

BARE = {name: SENSING[name] for name in SENSING if name not in ("baseline", "advantage")}


@pytest.mark.parametrize("name", starting_points())
def test_each_starting_point_comes_through_the_form_unchanged(name):
    keys = tomllib.loads(starting_points()[name].text)

    nodes = Layout(fields_of(keys)).nodes().values()
    written = as_toml(keys_in({path: text for node in nodes for path, text in node.as_sent()}))

    assert tomllib.loads(written) == keys
    assert all(0 <= one.first_probability <= 1 for one in outlooks(check_protocol(keys)))


def test_terms_without_priors_get_weak_ones_from_the_rewards_range():
    state = {"steps": {"min": 0, "max": 50}}
    given = {"baseline": {"intercept": {"mean": 1, "sd": 2}, "steps": {}}}
    listed = check_protocol(BARE | {"state": state, "advantage": ["intercept", "steps"]} | given)

    priors = [
        (p.mean, p.sd, p.weak) for p in (*listed.baseline.values(), *listed.advantage.values())
    ]
    assert priors == [(1, 2, False), (0, 0.03, True), (0, 0.9, True), (0, 0.006, True)]
    assert list(check_protocol(BARE).baseline) == ["intercept", "steps"]
    assert check_protocol(BARE).baseline["intercept"].mean == 4.5
    assert amended([listed], {"reward": {"max": 90}}).advantage == listed.advantage
    with pytest.raises(Invalid, match="unknown term 'stpes'"):
        check_protocol(BARE | {"baseline": ["stpes"]})


def test_the_outlook_is_what_the_service_then_does_and_warns_of_a_bound(service):
    keys = example("medication.toml") | {"timezone": "UTC"}
    (outlook,) = outlooks(check_protocol(keys))
    study = service.study(attributes={"site": "north"}, **keys)

    first = expect(study.decide(1, {"state": {"location": "home"}}), 201)["probability"]

    assert outlook.first_probability == pytest.approx(first)
    assert f"{first:.0%}, at its bound" in first_day_warnings(check_protocol(keys))[0]
    warmed_up = check_protocol(keys | {"warm_up": {"days": 7}})
    assert (outlooks(warmed_up)[0][2:], first_day_warnings(warmed_up)) == ((0.5, 7), [])
    (capped,) = outlooks(check_protocol(BARE | {"policy": "fixed", "max_messages_per_day": 1}))
    assert capped.messages_a_week == pytest.approx(7 * 0.75, abs=0.1)


@pytest.mark.slow
def test_a_newcomer_designs_a_study_and_fills_it_with_simulated_people(service, page):
    def press(name):
        page.get_by_role("button", name=name).first.click()

    page.goto(f"{service.url}/console")
    page.get_by_label("Your key").fill(ADMIN_KEY)
    press("Sign in")
    page.goto(f"{service.url}/console/new-study")
    press("Open the form")
    page.locator("[name=days]").fill("many")
    page.locator("[id='state.1'] > summary").click()
    for key, value in {"#": 'at "home"', "min": "0", "max": "1"}.items():
        page.locator(f"[name='state.1.{key}']").fill(value)
    page.get_by_label(re.compile("^Id")).fill("designed")
    press("Review the study")
    shown(page.get_by_role("alert")).to_contain_text("Days must be a whole number")
    assert Axe().run(page).violations_count == 0
    page.locator("[name=days]").fill("4")
    press("Review the study")
    press("Edit")
    shown(page.locator("[name=days]")).to_have_value("4")
    page.locator("[name=days]").fill("6")
    press("Review the study")
    shown(page.get_by_text("takes part for 6 days")).to_be_visible()
    page.go_back()
    shown(page.locator("[name=days]")).to_have_value("6")
    page.locator("[name=days]").fill("5")
    press("Review the study")
    shown(page.locator("pre")).to_contain_text('"at \\"home\\"" = {min = 0, max = 1}')
    shown(page.get_by_role("row", name="50% about 7.0")).to_be_visible()
    shown(page.get_by_text("weak: chosen")).to_have_count(4)
    page.get_by_role("button", name="Create the study").dblclick()
    page.get_by_role("link", name="simulate some people").click()
    page.get_by_label("People", exact=True).fill("8")
    page.get_by_label("Days").fill("3")
    press("Simulate")
    shown(page.get_by_role("progressbar")).to_be_visible()
    shown(page.get_by_text("8 people have played 3 days")).to_be_visible(timeout=90_000)

    study = Study(service, "designed")
    assert (study.count("decisions"), study.items("/incidents")) == (48, [])
    assert "The mean reward by day" in text_of(study)
    assert "95% interval" in text_of(study, "/results", reason="a look")
    learned = text_of(study, "/learning", reason="a look")
    assert re.search("no evidence yet that|The 95% interval is", learned)
    assert study.sql(
        "SELECT revoked_at IS NULL FROM keys WHERE study_id = :study AND role = 'staff'"
    ) == [(False,)]
    assert_verifies(study)
    page.goto(f"{service.url}/console/studies/designed/participants/sim001")
    for region in page.get_by_role("region").all():  # on a phone, nothing is cut off
        assert region.evaluate("own => own.scrollWidth <= own.clientWidth")


def test_a_simulation_that_cannot_run_says_why(service):
    admin, live = Visitor(service.url, ADMIN_KEY), service.study("live", START.replace(year=2026))
    study = service.study(**SENSING, weekdays=["sunday"])

    def start(where, days):
        return admin.post(f"/studies/{where.id}/simulate", people="2", days=days)

    assert "Only a rehearsal" in start(live, "1").text
    assert "at most the protocol" in start(study, "31").text
    assert start(study, "1").status_code == 303
    assert "still running" in start(study, "1").text
    wait_for(lambda: "those days have no decision point" in text_of(study, "/simulate"))


def test_a_closed_study_has_nobody_active_and_nothing_more_due(service):
    study = service.study(**SENSING)
    expect(study.decide(1, sensed()), 201)
    expect(study.reward(1, 3), 201)
    assert all(
        words in text_of(study) for words in ("1 active", "of 2 due by tonight", "<strong>3<")
    )

    expect(study.change("close"), 200)

    assert all(words in text_of(study) for words in ("1 finished", "of 1 due by tonight"))
