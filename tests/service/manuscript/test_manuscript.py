"""The manuscript counts what the export, the board's report and the analysis count."""

import io
import json
import statistics
import zipfile
from collections import Counter
from contextlib import closing
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from app import __version__
from app.cli.commands import commands
from app.postgres.engines import snapshot
from app.service.manuscript.writing import manuscript_files
from app.service.results.board import board_report
from app.store.audit.staff_actions import Actor
from tests.archives import archive_of, replayed
from tests.commands import rebandit
from tests.designs import on_day
from tests.harness import FORCE, SEED, Study, bearer, expect, refusal
from tests.service.manuscript.counts import STANDINGS, miscounts
from tests.service.manuscript.trial import DESIGN, PEOPLE, attributes_of, people_file, played
from tests.visitor import Visitor

WITH_PEOPLE = {"outcome": "sbp@week_12", "columns": ["sex", "C(race)", "sbp@baseline"]}
STAGE_CAUSES = """
SELECT cause FROM allocations WHERE study_id = :study AND participant_id IN (
    SELECT id FROM participants WHERE study_id = :study AND arm = 'adaptive'
)
"""


@pytest.fixture(scope="module")
def trial(service):
    return played(service)


@pytest.fixture(scope="module")
def written(trial):
    return trial.get("/manuscript")


def with_people(study, content=None, **options):
    path = f"{study.path}/manuscript"
    return study.service.http.post(path, params=options, content=content or people_file())


def arms_of(written):
    return {arm["arm"]: arm for arm in written["flow"]["arms"]}


def total(written, count):
    return sum(arm[count] for arm in written["flow"]["arms"])


def cells(written, characteristic):
    rows = written["baseline"]["rows"]
    return {row["label"]: row["cells"] for row in rows if row["characteristic"] == characteristic}


def diagram_text(written):
    svg = ElementTree.fromstring(written["files"]["consort.svg"])
    return " ".join(" ".join(svg.itertext()).split())


def test_everyone_is_counted_once_as_what_became_of_them(trial, written):
    assert (written["flow"]["enrolled"], written["flow"]["always_excluded"]) == (19, 1)
    counts = dict(zip(STANDINGS, [13, 1, 0, 1, 1, 0, 2, 1], strict=True))
    counts |= {"not_randomised": 1, "analysed": 13, "outcome_awaited": 1, "outcome_missing": 2}
    counts |= {"with_decision": 15}
    assert {name: total(written, name) for name in counts} == counts
    assert miscounts(trial, written["flow"]) == []
    assert "Enrolled (n = 19) • Randomised (n = 18)" in diagram_text(written)
    assert "Assessed" not in diagram_text(written)


def test_the_counts_are_those_of_the_boards_report(service, trial, written):
    study = service.runtime.study(trial.id)
    board = board_report(service.runtime, Actor("a test"), study, True, None).closed.flow
    test_phones_arm = trial.get("/participants/test phone")["arm"]
    for name, arm in arms_of(written).items():
        aside = name == test_phones_arm
        reported = board[name]
        assert arm["allocated"] + aside == reported["allocated"]
        assert arm["excluded"] + aside == reported["excluded"]
        assert (arm["withdrawn"], arm["erased"]) == (reported["withdrawn"], reported["erased"])
        assert arm["completed"] + arm["consent_ended"] == reported["finished"]
        assert arm["in_follow_up"] == reported["not started"]
        assert arm["analysed"] == reported["with a reward"]


def test_the_counts_are_those_of_the_export(trial, written):
    rows = trial.export()

    def people(column, keep=lambda _row: True):
        kept = {row["participant_id"]: row[column] for row in rows if keep(row)}
        return Counter(filter(None, kept.values()))

    def counted(count):
        return +Counter({name: arm[count] for name, arm in arms_of(written).items()})

    assert counted("analysed") == people("arm", lambda row: row["reward"])
    stage = arms_of(written)["adaptive"]["stages"]["support"]
    assert stage["arms"] == people("stage_support")
    assert stage["not_qualified"]
    assert stage["excluded_before"] == 1
    causes = Counter(row.cause for row in trial.sql(STAGE_CAUSES))
    assert stage["withdrawn_before"] == causes["withdrawn"]
    assert stage["outside_consent"] == causes["ended"]
    assert causes["withdrawn"] + causes["ended"]
    assert arms_of(written)["usual_care"]["with_message"] == 0
    randomised = sum(row["available"] == "1" and 0 < float(row["probability"]) < 1 for row in rows)
    decided = sum(bool(row["decided_at"]) for row in rows)
    assert (
        f"it recorded {decided} decision points, and randomised whether to send a message at "
        f"{randomised} of them"
    ) in written["files"]["methods.txt"]


def test_those_analysed_are_those_whom_analyze_compares(trial, tmp_path):
    written = expect(with_people(trial, **WITH_PEOPLE), 200)
    export, people = tmp_path / "export.csv", tmp_path / "people.csv"
    export.write_bytes(trial.service.http.get(f"{trial.path}/export.csv").content)
    people.write_bytes(people_file())
    options = "--arms", "--people", people, "--outcome", "sbp@week_12", "--json"
    compared = json.loads(rebandit("analyze", export, *options).stdout)["arms"]
    analysed = +Counter({name: arm["analysed"] for name, arm in arms_of(written).items()})
    assert analysed == {arm["name"]: arm["participants"] for arm in compared}
    assert total(written, "outcome_missing") == 6
    assert "Lost to follow-up for primary outcome" in written["files"]["consort.csv"]
    assert any("'99'" in note for note in written["notes"])
    assert any("leading zeros" in note for note in written["notes"])


def compared_with_analyze(study, content, folder):
    """The arms as `analyze` has them, with the outcome `sbp` and the control `before`."""
    (folder / "export.csv").write_bytes(study.service.http.get(f"{study.path}/export.csv").content)
    (folder / "people.csv").write_bytes(content)
    files = folder / "export.csv", "--people", folder / "people.csv"
    named = "--outcome", "sbp", "--controls", "before", "--json"
    arms = json.loads(rebandit("analyze", *files, *named, "--arms").stdout)["arms"]
    return {arm["name"]: arm["participants"] for arm in arms}


def with_a_control(ids):
    """The last person lacks the control."""
    rows = [f"{who},{130 + n * 7 % 11},{140 + n * n % 13}" for n, who in enumerate(ids[:-1])]
    return "\n".join(["id,sbp,before", *rows, f"{ids[-1]},135,"]).encode()


def test_a_stage_counts_as_analysed_those_with_the_outcome_and_the_controls(trial):
    arms = {row["participant_id"]: row["stage_support"] for row in trial.export()}
    drawn = next(filter(arms.get, arms))
    content = with_a_control(sorted(PEOPLE, key=lambda who: who == drawn))

    written = expect(with_people(trial, content, outcome="sbp", controls="before"), 200)

    stage = arms_of(written)["adaptive"]["stages"]["support"]
    assert stage["analysed"] == Counter(arm for who, arm in arms.items() if arm and who != drawn)
    assert sum(stage["analysed"].values()) == sum(stage["arms"].values()) - 1
    assert f"In calls (n = {stage['analysed']['calls']})" in diagram_text(written)
    assert "No value of a baseline covariate (n = 1)" in diagram_text(written)


def test_someone_who_never_had_an_event_is_analysed_as_allocated(service, tmp_path):
    keys = {"design": "custom", "triggered": True, "max_points_per_day": 3, "days": 4}
    keys |= {"reward": {"min": 0, "max": 1}, "arms": {"on": {}, "off": {"send": "never"}}}
    study = service.study(**keys)
    ids = [f"p{number}" for number in range(1, 13)]
    for who in ids[1:]:
        study.enrol(who)
    study.enrol("not begun", start_date="2027-01-09")
    for who in ids[:3]:
        expect(
            study.post(
                f"/participants/{who}/decisions",
                {"at": "2027-01-04T08:00:00Z", "report": {}},
            ),
            201,
        )
    content = with_a_control(ids)

    written = expect(with_people(study, content, outcome="sbp", controls="before"), 200)

    analysed = {name: arm["analysed"] for name, arm in arms_of(written).items()}
    assert sum(analysed.values()) == 11
    assert analysed == compared_with_analyze(study, content, tmp_path)
    assert Counter(row["status"] for row in study.export()) == {"decided": 3, "not_scheduled": 9}
    archive_of(service.runtime, study.id, tmp_path / "archive")
    assert replayed(tmp_path / "archive")[0] == []


def test_the_baseline_has_the_values_at_enrolment_by_arm(trial):
    written = expect(with_people(trial, **WITH_PEOPLE), 200)
    included = [who for who in PEOPLE if who not in ("004", "005")]
    arms = {who: trial.get(f"/participants/{who}")["arm"] for who in included}
    assert written["baseline"]["headings"] == ["Adaptive", "Usual care", "Coin", "All participants"]
    for place, arm in [(0, "adaptive"), (1, "usual_care"), (3, None)]:
        group = [who for who in included if arm in (None, arms[who])]
        assert written["baseline"]["participants"][place] == len(group)
        ages = [age for who in group if (age := attributes_of(who).get("age"))]
        mean, sd = statistics.mean(ages), statistics.stdev(ages)
        low, median, high = statistics.quantiles(ages, method="inclusive")
        shown = cells(written, "Age")
        assert shown["Mean (SD)"][place] == f"{mean:.1f} ({sd:.1f})"
        assert shown["Median (IQR)"][place] == f"{median:.1f} ({low:.1f} to {high:.1f})"
        assert shown["Missing"][place] == str(len(group) - len(ages))
        men = sum(int(who) % 4 == 0 for who in group)
        assert cells(written, "Sex")["Male"][place].startswith(f"{men} (")
    assert cells(written, "Sex")["Male"][2:] == ["–", "3 (18.8)"]
    assert list(cells(written, "Race")) == ["1", "2", "3"]
    assert list(cells(written, "Site (stratification factor)")) == ["north", "south"]
    assert not cells(written, "Stratum")  # it would repeat the site


def test_the_methods_tell_each_amendment_and_the_release_that_decided(written):
    methods = written["files"]["methods.txt"]
    for expected in (
        "in the ratio 2:1, in permuted blocks of random size (3, 6 or 9), stratified by site",
        "For one participant, the arm was not concealed",
        "kept between 0.2 and 0.8",
        "was binary, and recorded as 0 or 1",
        "On 5 January 2027, with 18 participants enrolled, the highest learned probability was "
        "changed from 0.8 to 0.7 (reason recorded: “Too many messages”).",
        "with 19 participants enrolled, the study's time zone was changed; the “coin” arm was "
        "added (a message was assigned at each available point with a fixed probability of 0.5); "
        "allocation was from then on to “adaptive”, “usual care” or “coin” in the ratio 2:1:1",
        "After allocation to “fewer”, a participant could get at most one message in any seven",
        f"version {__version__}.",
    ):
        assert expected in methods


def test_the_anonymous_files_have_no_date_reason_or_id(service, trial, written):
    study = service.runtime.study(trial.id)
    with snapshot(service.runtime.jobs) as db:
        files = manuscript_files(service.runtime, db, study, anonymous=True)
    everything = "".join(files.values())
    assert files.keys() == written["files"].keys()
    assert "With 18 participants enrolled, the highest" in everything
    private = "2027", "January", "Too many", "Moved", "Lisbon", "London", "p1", trial.id, SEED
    assert [text for text in private if text in everything] == []


def test_screening_and_reasons_are_shown_only_if_asked_for(service, trial, written):
    query = {"screened": 40, "not_enrolled": ["Ineligible = 12", "Declined=5"], "list_reasons": 1}
    asked = expect(service.http.get(f"{trial.path}/manuscript", params=query), 200)
    assert (
        "Assessed for eligibility (n = 40) Excluded (n = 21) • Ineligible (n = 12) "
        "• Declined (n = 5) • Reason not given (n = 4)"
    ) in diagram_text(asked)
    assert "Moved <away> for good (n = 1)" in diagram_text(asked)
    assert "Moved" not in json.dumps(written)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"screened": 18}, "19 are enrolled"),
        ({"screened": 20, "not_enrolled": "Declined=2"}, "only 1 are not enrolled"),
        ({"screened": 30, "not_enrolled": "Declined"}, "a reason and a count"),
        ({"screened": 30, "not_enrolled": ["a=1", "a=2"]}, "given twice"),
        ({"not_enrolled": "Declined=2"}, "screened: required"),
    ],
)
def test_impossible_screening_is_refused(service, trial, options, cause):
    answer = service.http.get(f"{trial.path}/manuscript", params=options)
    assert cause in refusal(answer, 422, "invalid_input")


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (None, {}, "name the people file's primary outcome"),
        (None, {"outcome": "sbp"}, "name the event"),
        (None, {"outcome": "dbp"}, "dbp"),
        (b"id,sbp\n001,120\n002,12o\n", {"outcome": "sbp"}, "row 3"),
        (b"id,sbp\nnobody,120\n", {"outcome": "sbp"}, "no id in the people file"),
    ],
)
def test_a_people_file_that_cannot_be_used_is_refused(trial, content, options, cause):
    assert cause in expect(with_people(trial, content, **options), 422)["detail"]


def test_blinded_staff_are_refused_and_the_others_are_logged(service, trial):
    key = service.key("coordinator", trial.id)
    for method, path in [("GET", ""), ("GET", "/consort.svg"), ("POST", "?outcome=sbp")]:
        url = f"{trial.path}/manuscript{path}"
        refusal(service.http.request(method, url, headers=bearer(key)), 403, "forbidden")
    visitor = Visitor(service.url, key)
    with closing(visitor.http):
        assert visitor.get(f"/studies/{trial.id}/manuscript").status_code == 403
        assert "manuscript" not in visitor.get(f"/studies/{trial.id}").text
    auditor = bearer(service.key("auditor", trial.id))
    answer = service.http.get(f"{trial.path}/manuscript/consort.svg?reason=Paper", headers=auditor)
    assert answer.headers["content-type"] == "image/svg+xml"
    logged = "SELECT actor, action FROM staff_actions WHERE study_id = :study AND reason = 'Paper'"
    assert trial.sql(logged) == [("auditor", "write_manuscript")]


def test_the_console_shows_the_three_and_downloads_the_same_files(service, trial):
    files = expect(with_people(trial, **WITH_PEOPLE, screened=25), 200)["files"]
    form = {"outcome": "sbp@week_12", "columns": "sex, C(race)\r\nsbp@baseline", "screened": "25"}
    visitor = Visitor(service.url, service.key("auditor", trial.id))
    with closing(visitor.http):
        path = f"/studies/{trial.id}/manuscript"
        assert "adaptive" not in visitor.get(path).text
        form["csrf"] = visitor.csrf
        upload = {"file": ("people.csv", people_file())}
        page = visitor.http.post(path, data=form, files=upload).raise_for_status().text
        download = visitor.http.post(path, data=form | {"download": "true"}, files=upload)
    assert files["consort.svg"] in page
    assert "3 (18.8)" in page
    assert "permuted blocks" in page
    archive = zipfile.ZipFile(io.BytesIO(download.content))
    assert {name: archive.read(name).decode("utf-8-sig") for name in archive.namelist()} == files


def test_the_command_writes_the_files_and_keeps_an_authors_edits(service, trial, tmp_path):
    people, out = tmp_path / "people.csv", tmp_path / "paper"
    people.write_bytes(people_file())
    arguments = ["manuscript", trial.id, "--out", str(out), "--people", str(people)]
    arguments += ["--outcome", "sbp@week_12", "--columns", "sex,C(race),sbp@baseline"]
    url = service.runtime.database_url
    printed = json.loads(rebandit(*arguments, "--json", database_url=url).stdout)
    assert printed == expect(with_people(trial, **WITH_PEOPLE), 200)
    assert {path.name: path.read_text("utf-8-sig") for path in out.iterdir()} == printed["files"]
    (out / "methods.txt").write_text("edited")
    again = CliRunner().invoke(commands, arguments, env={"REBANDIT_DATABASE_URL": url})
    assert again.exit_code == 1
    assert (out / "methods.txt").read_text() == "edited"
    rebandit(*arguments, "--overwrite", database_url=url)
    assert "permuted blocks" in (out / "methods.txt").read_text("utf-8-sig")


def test_a_closed_study_tells_whose_days_it_cut_short_and_names_each_release(service):
    study = service.study(days=2, policy="fixed")
    study.enrol("p2", start_date="2027-01-06")
    study.play([1, 2])
    old = "UPDATE decisions SET software_version = '0.3.0' WHERE study_id = :study AND index = 1"
    study.sql(FORCE + old)
    expect(study.change("pause"), 200)
    on_day(study, 3)
    expect(study.change("close"), 200)
    written = study.get("/manuscript")
    assert (total(written, "completed"), total(written, "study_closed")) == (1, 1)
    assert "Randomised" not in diagram_text(written)
    methods = written["files"]["methods.txt"]
    assert f"versions 0.3.0 (one decision) and {__version__} (one decision)" in methods
    assert "Staff paused all messages on one occasion" in methods
    assert "Learning" not in methods
    assert any("release notes" in note for note in written["notes"])
    refusal(service.http.get(f"{study.path}/manuscript/priors.csv"), 404, "not_found")


def test_leaving_after_the_last_day_is_no_discontinuation(service):
    study = service.study(days=2, policy="fixed")
    for who in ("p2", "p3", "p4"):
        study.enrol(who)
    on_day(study, 2)
    for who in ("p1", "p2"):
        expect(study.staff("opt-out", who), 200)
    on_day(study, 3)
    for action, who in [("withdraw", "p2"), ("withdraw", "p3"), ("opt-out", "p4")]:
        expect(study.staff(action, who), 200)
    written = study.get("/manuscript")
    counts = {"opted_out": 1, "withdrawn": 1, "completed": 2, "left_afterwards": 2}
    assert {name: total(written, name) for name in counts} == counts
    assert "Discontinued intervention (n = 2)" in diagram_text(written)


def test_no_randomisation_is_claimed_for_given_arms_and_early_amendments_are_design(service):
    study_id = "given arms"
    body = {"id": study_id, "clock": "simulated", "starts_at": "2027-01-04T08:00:00Z"}
    expect(service.http.post("/v1/studies", json=body | {"protocol": DESIGN}), 201)
    study = Study(service, study_id)
    assert study.get("/manuscript")["flow"]["enrolled"] == 0
    study.enrol("test phone", excluded=True)
    expect(study.amend(days=5), 201)
    study.enrol("p1", arm="adaptive")
    methods = study.get("/manuscript")["files"]["methods.txt"]
    assert "No arm was drawn by the service" in methods
    assert "At enrolment, participants were randomised" not in methods
    assert "take part for five days" in methods
    assert "was not amended after the first enrolment" in methods
