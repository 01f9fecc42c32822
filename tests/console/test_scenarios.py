"""The scenarios, from a design's review to their report and back."""

import csv
import html
import re
import tomllib

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown

from app.console.starting_points import starting_points
from app.service.scenarios.keeping import KEPT, protocol_of, save_design
from app.service.studies import background_process
from app.store import scenarios
from app.store.scenarios import Design
from app.trial.protocol.new import check_protocol
from tests.console.html_forms import form_in, forms_in
from tests.console.test_browser import page as page
from tests.console.test_pages import words_of
from tests.harness import ADMIN_KEY, PATIENCE_SECONDS, expect, wait_for
from tests.scenario_runs import DESIGN, ENDLESS, TINY, ended, followed, set_up, start, stop_any_run
from tests.visitor import Visitor


@pytest.fixture
def admin(service, monkeypatch):
    monkeypatch.setattr(background_process, "_LOWEST_PRIORITY", 0)  # or a busy machine starves it
    yield Visitor(service.url, ADMIN_KEY)
    stop_any_run(service)


def saved_protocol(service, page):
    design_id = int(page.url.path.rpartition("/")[2])
    return protocol_of(service.runtime.read(scenarios.find_design, design_id))


def test_a_run_gives_both_files_for_what_was_assumed_and_leads_back_to_the_review(service, admin):
    assumed = {"effect.<script>walk": "0.35", "effect.a=b.c": "0.2", "dropping_out": "45"}
    run = start(admin, set_up(admin, "from a file"), **TINY, **assumed, habituation="0.07")

    finished = ended(admin, run)
    report, figures = admin.get(f"{run}/report"), admin.get(f"{run}/figures")
    download = admin.get(f"{run}/report?download=true")

    assert "All 6 trials are done" in words_of(finished)
    assert service.sql("SELECT trials_done FROM scenario_runs ORDER BY id DESC")[0] == (6,)
    for stated in ("0.35 standard deviations", "0.2 standard deviations", "45%", "<script>walk"):
        assert stated in words_of(report)
    assert "takes 0.07 standard deviations" in words_of(report)
    assert "<script" not in report.text + finished.text
    for response in (report, download):
        assert response.headers["content-security-policy"].startswith("default-src 'none'")
        assert "script-src" not in response.headers["content-security-policy"]
    assert download.content == report.content
    assert download.headers["content-disposition"] == 'attachment; filename="report.html"'
    assert len({row["world"] for row in csv.DictReader(figures.text.splitlines())}) == 6
    assert run in admin.get("/scenarios").text

    later = Visitor(service.url, ADMIN_KEY)
    review = form_in(later.get(run), "/new-study").send(later)
    edited = forms_in(review.text)[-1].send(later, revise="true")
    forms_in(review.text)[-1].send(later, confirmed="true")

    assert form_in(edited, "/new-study").fields["toml"].strip() == DESIGN.decode().strip()
    created = service.runtime.study("from a file").protocol
    assert created == check_protocol(tomllib.loads(DESIGN.decode()))


def test_the_design_form_comes_back_as_it_was_typed_even_if_its_id_is_taken_meanwhile(
    service, admin
):
    form = form_in(admin.get("/new-study/design?start=yes-or-no"))
    review = form.send(admin, id="taken meanwhile", days="11", review="true")
    assumptions = followed(admin, forms_in(review.text)[-1].send(admin, scenarios="true"))
    expect(service.http.post("/v1/studies", json={"id": "taken meanwhile"}), 201)

    back = form_in(forms_in(assumptions.text)[-1].send(admin))

    assert saved_protocol(service, assumptions).days == 11
    assert back.invalid == {"id"}
    assert (back.fields["id"], back.fields["days"]) == ("taken meanwhile", "11")


@pytest.mark.parametrize("name", starting_points())
def test_the_simulator_gets_the_reviewed_design_with_defaults_that_are_allowed(
    service, admin, name
):
    text = starting_points()[name].text

    assumptions = set_up(admin, file=text.encode())
    refused = form_in(assumptions).send(admin, seed="-1")

    assert saved_protocol(service, assumptions) == check_protocol(tomllib.loads(text))
    assert form_in(refused).invalid == {"seed"}


@pytest.mark.parametrize(
    ("field", "typed", "problem"),
    [
        ("participants", "", "Participants is required"),
        ("participants", "2001", "at most 2000"),
        ("participants", "1500", "at most 1,369 in a design with so many decision points"),
        ("trials", "137", "at most 136 for so many participants"),
        ("effect.message", "0", "must be more than 0"),
        ("effect.message", "nan", "must be a number"),
        ("dropping_out", "101", "Dropping out must be at most 100"),
    ],
)
def test_a_bad_assumption_is_named_beside_its_field(service, admin, field, typed, problem):
    before = service.sql("SELECT id FROM scenario_runs")

    refused = form_in(set_up(admin, file=b"days = 365")).send(admin, **{field: typed, "seed": "7"})

    again = form_in(refused)
    assert refused.status_code == 422
    assert problem in words_of(refused)
    assert (again.invalid, again.fields[field], again.fields["seed"]) == ({field}, typed, "7")
    assert service.sql("SELECT id FROM scenario_runs") == before


@pytest.mark.slow
def test_another_worker_shows_the_progress_refuses_a_second_run_and_stops_the_first(
    start_service, admin
):
    here, there = (Visitor(start_service().url, ADMIN_KEY) for _ in range(2))
    run = start(here, set_up(here, "first"), **ENDLESS)

    refused = form_in(set_up(there)).send(there, trials="3")
    wait_for(lambda: re.search(r"[1-9]\d* of 6,000 trials are done", there.get(run).text))
    form_in(there.get(run), "/stop").send(there)

    assert refused.status_code == 409
    assert "only one run goes at a time" in refused.text
    assert form_in(refused).fields["trials"] == "3"
    assert "stopped this run after" in words_of(ended(there, run))
    assert there.get(f"{run}/report").status_code == 404
    again = set_up(there, "first", b"days = 2")
    assert form_in(again).fields["trials"] == "1000"
    assert start(there, again) != run


@pytest.mark.parametrize(
    ("module", "failure"),
    [
        (
            "raise ModuleNotFoundError(name='matplotlib')",
            "this needs matplotlib, which is not installed: run `make install`",
        ),
        ("raise RuntimeError('<b>broken')", "it crashed: RuntimeError: <b>broken"),
        ("import os; os.kill(os.getpid(), 9)", "killed by signal 9, perhaps for lack of memory"),
    ],
)
def test_a_run_that_fails_says_why(admin, tmp_path, monkeypatch, module, failure):
    (tmp_path / "matplotlib.py").write_text(module)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")

    failed = ended(admin, start(admin, set_up(admin), **TINY))

    assert failure in html.unescape(re.search(r'role="alert">([^<]*)</p>', failed.text)[1])


def test_a_studys_scenarios_are_for_its_unblinded_staff_and_a_new_designs_for_admins(
    service, study, admin
):
    other = service.study()
    auditor, blinded, outsider = (
        Visitor(service.url, service.key(*key))
        for key in [("auditor", study.id), ("coordinator", study.id), ("staff", other.id)]
    )
    assert study.amend(days=31).is_success
    new_design = set_up(admin).url.path.removeprefix("/console")
    button = form_in(auditor.get(f"/studies/{study.id}/protocol"), "/scenarios")
    assumptions = followed(auditor, button.send(auditor))
    design = assumptions.url.path.removeprefix("/console")
    run = start(auditor, assumptions, **ENDLESS)

    assert saved_protocol(service, assumptions) == service.runtime.study(study.id).protocol
    assert followed(auditor, button.send(auditor)).url == assumptions.url
    assert f'{run}"' in auditor.get("/scenarios").text
    assert f'{new_design}"' in admin.get("/scenarios").text
    assert f'{new_design}"' not in auditor.get("/scenarios").text
    assert Visitor(service.url, service.key("staff")).get(new_design).status_code == 403
    assert "scenarios" not in blinded.get(f"/studies/{study.id}/protocol").text
    for visitor in (blinded, outsider):
        refusals = [visitor.get(path) for path in (design, run, f"{run}/report", f"{run}/figures")]
        posted = (design, f"{run}/stop", f"/studies/{study.id}/scenarios")
        refusals += [visitor.post(path) for path in posted]
        assert {refusal.status_code for refusal in refusals} == {403}
        assert study.id not in visitor.get("/scenarios").text


def test_only_the_latest_runs_and_designs_are_kept(service, admin):
    oldest = set_up(admin)
    first = start(admin, oldest, **ENDLESS)
    stop_any_run(service)
    saved = [Design(f"design {number}", None, "days = 2", None) for number in range(KEPT + 1)]
    designs = [f"/scenarios/{save_design(service.runtime, design)}" for design in saved]
    assert [admin.get(path).status_code for path in (first, *designs[:2])] == [200, 404, 200]
    service.sql(
        "INSERT INTO scenario_runs (design_id, assumptions, status, started_by) "
        "SELECT design_id, assumptions, 'stopped', started_by "
        "FROM scenario_runs, generate_series(2, :kept) WHERE id = :first",
        kept=KEPT,
        first=int(first.rpartition("/")[2]),
    )

    start(admin, admin.get(designs[-1]), **ENDLESS)

    assert service.sql("SELECT count(*) FROM scenario_runs") == [(KEPT,)]
    assert f"only the latest {KEPT} are kept" in admin.get(first).text


@pytest.mark.slow
def test_an_admin_tries_a_design_in_a_browser_and_then_creates_it(service, admin, page):
    complaints = []
    page.on(
        "console",
        lambda message: "Security Policy" in message.text and complaints.append(message.text),
    )

    def press(role, name):
        """Leave a page that is accessible, and that fits a phone's screen."""
        assert Axe().run(page).response["violations"] == []
        assert page.evaluate("document.body.scrollWidth") == page.viewport_size["width"]
        page.get_by_role(role, name=name).first.click()

    page.goto(f"{service.url}/console/new-study/design")
    page.get_by_label("Your key").fill(ADMIN_KEY)
    page.keyboard.press("Enter")
    page.locator("[name=id]").fill("tried first")
    page.locator("[name=days]").fill("4")
    page.get_by_role("button", name="Review the study").first.click()
    press("button", "Set up the scenarios")
    page.locator("[name=participants]").fill("4")
    page.get_by_label("Trials in each world").fill("0")
    press("button", "Start the scenarios")
    shown(page.locator(".problem")).to_have_text("Trials must be at least 1.")
    page.get_by_label("Trials in each world").fill("1")
    press("button", "Start the scenarios")
    shown(page.get_by_text("All 6 trials are done")).to_be_visible(timeout=PATIENCE_SECONDS * 1000)
    press("link", "Recent scenarios")
    press("link", "tried first, run")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download its figures").click()
    assert download.value.suggested_filename == "scenarios.csv"
    press("link", "Read the report")
    page.wait_for_url("**/report")
    assert page.locator("img").first.evaluate("image => image.naturalWidth") > 0
    page.go_back()
    press("button", "Back to the review")
    press("button", "Create the study")

    shown(page.get_by_text("Rehearsal.")).to_be_visible()
    assert service.runtime.study("tried first").protocol.days == 4
    assert complaints == []
