"""Results, the closed report and the API say what `rebandit analyze` finds in the export."""

import html
import json
import re
import shlex
import subprocess
import sys
import tomllib
from collections import Counter
from random import Random

import pytest

from app.web.templating import templates_of
from tests.commands import rebandit
from tests.designs import ask, on_day, page, play_over_http, trial_of
from tests.harness import bearer, expect, refusal
from tests.sensing import SENSING
from tests.side_by_side import DESIGN, play, played
from tests.visitor import Visitor
from tests.walking import EXAMPLES

FILTERS = templates_of("app.web").filters
FIXED = SENSING | {"policy": "fixed"}


@pytest.fixture(scope="module")
def trial(service):
    return played(service)


def saved_export(study, folder):
    path = folder / "export.csv"
    path.write_bytes(study.service.http.get(f"{study.path}/export.csv").content)
    return path


def analysed(export, *options):
    """The command's report, and each of its differences by the label that a page gives it."""
    report = json.loads(rebandit("analyze", export, *options, "--json").stdout)
    if "arms" in report:
        keys = "estimate", "lower", "upper", "p_value"
        labelled = {f"{row['arm']} against {row['versus']}": row for row in report["differences"]}
    else:
        keys = "estimate", "ci_low", "ci_high", "p_value"
        versus = report.get("versus", "no message")
        labelled = {f"{row['term']} against {versus}": row for row in report["effects"]}
        labelled |= {row["term"]: row for row in report["differences"]}
    return report, {label: [row[key] for key in keys] for label, row in labelled.items()}


def closed_report(study, query=""):
    response = study.service.http.get(f"{study.path}/report.html?closed=true{query}")
    return response.raise_for_status().text


def sections(text):
    """A page's comparisons, by the options of the command that each one names."""
    found = re.findall(r"<section.*?</section>", text, re.DOTALL)
    commands = (re.search(r"<code>rebandit analyze export.csv (.*?)</code>", own) for own in found)
    return {html.unescape(cmd[1]): own for cmd, own in zip(commands, found, strict=True) if cmd}


def rows_of(text):
    rows = re.findall(r'<tr><th scope="row">([^<]*)</th>(.*?)</tr>', text, re.DOTALL)
    return {html.unescape(label): re.findall(r"<td>([^<]*)", cells) for label, cells in rows}


def assert_shows(cell, *numbers):
    """Each number in the cell is the expected one, rounded to the decimals that it has."""
    written = cell.replace("−", "-").replace(",", "").split(" to ")
    for text, number in zip(written, numbers, strict=True):
        assert float(text) == pytest.approx(round(number, len(text.partition(".")[2])))


def assert_all_equal_the_command(study, export, expected_options, **asked):
    answer = expect(study.service.http.get(f"{study.path}/comparisons", params=asked), 200)
    shown = sections(page(study, "/results", reason="a test", **asked))
    reported = sections(closed_report(study))
    assert list(shown) == expected_options
    for options, given in zip(expected_options, answer["comparisons"], strict=True):
        report, differences = analysed(export, *shlex.split(options))
        assert differences
        assert given["warnings"] == report["warnings"]
        assert differences == {
            f"{row['name']} against {row['versus'] or 'no message'}": [
                row[key] for key in ("estimate", "ci_low", "ci_high", "p_value")
            ]
            for row in given["differences"]
        }
        for text in (shown[options], reported[options]):
            rows = rows_of(text)
            assert text.count("<circle") == len(differences)
            for label, (estimate, low, high, p_value) in differences.items():
                assert_shows(rows[label][0], estimate)
                assert_shows(rows[label][1], low, high)
                assert html.unescape(rows[label][2]) == FILTERS["p"](p_value)
            for arm in report.get("arms", ()):
                figures = arm["participants"], arm["mean"], arm["se"]
                for cell, number in zip(rows[arm["name"]], figures, strict=True):
                    assert_shows(cell, number)
    return answer


@pytest.mark.parametrize("outcome", [None, "mood"])
def test_arms_kinds_and_levels_equal_the_command(trial, tmp_path, outcome):
    export = saved_export(trial, tmp_path)
    more = " --component walk" + (" --outcome outcome_mood" if outcome else "")
    asked = {"component": "walk"} | ({"outcome": outcome} if outcome else {})

    options = [own + more for own in ("--arms", "--by-message", "--factor framing")]
    answer = assert_all_equal_the_command(trial, export, options, **asked)

    results = expect(trial.service.http.get(f"{trial.path}/results", params=asked), 200)
    assert {name: results[name] for name in answer} == answer
    report, _ = analysed(export, *more.split())
    (effect,) = report["effects"]
    assert results["marginal"] | {"term": effect["term"]} == pytest.approx(effect)
    assert (results["points"], results["missing"]) == (report["rows_used"], report["missing"])
    shown = page(trial, "/results", **asked)
    assert_shows(re.search(r'class="figure">([^<]*)', shown)[1], effect["estimate"])
    heading = f"Results for {'the outcome “mood”' if outcome else 'the reward'}: walk"
    reported = closed_report(trial).partition(heading)[2]
    assert_shows(re.search(r"On average.*?<td>([^<]*)", reported)[1], effect["estimate"])


def test_the_page_says_which_is_ahead_and_users_names_stay_text(trial):
    shown = sections(page(trial, "/results", component="walk"))

    levels = shown["--factor framing --component walk"]
    assert "highest with <strong>“gain”" in levels
    assert "lead over “plain” and “loss” is clear" in levels
    kinds = shown["--by-message --component walk"]
    assert "&lt;b&gt;tip against no message" in kinds
    assert "<b>" not in kinds + closed_report(trial)


def test_diamante_has_results_though_it_always_sends(service, tmp_path):
    keys = tomllib.loads((EXAMPLES / "trials/diamante.toml").read_text())
    # The arms depend on the id, and under some ids so few people never draw one of the levels.
    study = play_over_http(service, trial_of(keys | {"days": 6}, 15), study_id="diamante")

    options = ["--arms", "--factor feedback", "--factor motivation", "--factor time"]
    options = [f"{option} --component coaching" for option in options]
    answer = assert_all_equal_the_command(study, saved_export(study, tmp_path), options)

    daily = {dose["arm"]: dose["messages"] / dose["days"] for dose in answer["dose_by_arm"]}
    assert daily == {"adaptive": 1, "random": 1, "control": 0}
    for text in (page(study, "/results", reason="a test"), closed_report(study)):
        assert "no effect of sending one at a point. More data will not cure this." in text
        assert text.count("Zhang et al.") == 1
    refusal(service.http.get(f"{study.path}/results"), 409, "not_estimable")


def test_each_arms_dose_is_that_of_the_export(trial):
    points = trial.export()
    shown = page(trial, "/results", component="plan").partition("The dose of messages")[2]
    reported = closed_report(trial).partition("Message dose")[2].partition("Results for")[0]

    for text, components in ((shown, ["plan"]), (reported, ["plan", "walk"])):
        for arm in DESIGN["arms"]:
            own = [row for row in points if row["arm"] == arm and row["component"] in components]
            by_day = Counter()
            for row in own:
                if row["status"] == "decided":
                    by_day[row["participant_id"], row["day"]] += int(row["action"])
            assert rows_of(text)[arm][:4] == [
                str(len({row["participant_id"] for row in own})),
                str(by_day.total()),
                f"{by_day.total() / len(by_day):.2f}",
                str(max(by_day.values())),
            ]


def test_the_open_part_has_no_arm_and_the_blinded_see_nothing(trial):
    opened, _, closed = closed_report(trial, "&by=arm").partition("Closed part</h2>")
    key = trial.service.key("coordinator", trial.id)

    assert not any(arm in opened for arm in DESIGN["arms"])
    assert "<h3>By arm</h3>" in closed
    assert "person-" not in opened + closed
    for route in ("results", "comparisons"):
        response = trial.service.http.get(f"{trial.path}/{route}", headers=bearer(key))
        refusal(response, 403, "forbidden")
    visitor = Visitor(trial.service.url, key)
    assert visitor.post(f"/studies/{trial.id}/results", component="walk").status_code == 403


def test_a_look_is_logged_with_what_it_showed(trial):
    page(trial, "/results", component="walk", outcome="mood", moderator="day", reason="asked")
    trial.get("/comparisons?component=plan&outcome=reward")

    assert [(one["subject"], one["reason"]) for one in trial.items("/actions?limit=1000")[-2:]] == [
        ("walk on mood by day, comparing arms, kinds, framing", "asked"),
        ("plan, comparing arms", None),
    ]


def test_a_refusal_keeps_the_choices_and_hides_nothing_else(trial):
    by_time = page(trial, "/results", component="plan", moderator="time_of_day")
    elsewhere = page(trial, "/results", component="plan", outcome="mood")

    assert "only one time of day. More data will not cure this." in by_time
    assert "On average, a message changed" in by_time
    assert "<circle" in sections(by_time)["--arms --component plan"]
    assert "does not collect the outcome “mood”. More data will not cure this." in elsewhere
    assert re.findall(r'value="(\w+)" selected', elsewhere) == ["plan", "mood"]
    for query in ("outcome=sleep", "outcome=mood&component=plan"):
        refusal(trial.service.http.get(f"{trial.path}/comparisons?{query}"), 422, "invalid_input")


def test_too_early_a_look_says_that_more_data_will_cure_it(service):
    study = service.study(**DESIGN)

    for day in (None, 1, 2):
        if day:
            on_day(study, day)
            expect(ask(study, day, "morning", "walk", reward=3 if day > 1 else None), 201)
        shown = page(study, "/results", component="walk")
        reasons = re.findall(r'class="notice yellow"[^>]*>([^<]*)', shown)
        assert len(reasons) == 4
        assert all(text.endswith("More data should cure this.") for text in reasons)
        assert not re.search("--|row|table", "".join(reasons).replace("usable rows", ""))
    assert 'value="plan" selected' in page(study, "/results", component="plan")


def test_a_large_study_keeps_the_effect_and_gives_the_commands(trial, monkeypatch):
    rows = len(trial.export())
    monkeypatch.setattr("app.service.results.comparisons.MOST_ROWS", rows)
    monkeypatch.setattr("app.service.results.comparisons.MOST_ROWS_READ", rows + 1)
    first, *others = trial.get("/comparisons?component=walk")["comparisons"]
    assert first["differences"]
    assert all("too many" in other["why_not"]["reason"] for other in others)

    monkeypatch.setattr("app.service.results.comparisons.MOST_ROWS", rows - 1)
    shown = page(trial, "/results", component="walk", outcome="mood")

    assert "On average, a message changed the outcome “mood”" in shown
    assert len(sections(shown)) == shown.count(f"export has over {rows - 1} rows") == 3


def test_kinds_that_are_always_sent_are_compared_with_each_other(service, tmp_path):
    state = SENSING["state"] | {"message": {"min": 0, "max": 1, "default": 0}}
    keys = {"send": "always", "messages": {"tip": 1, "praise": 1}, "state": state}
    study = service.study(**FIXED | keys)
    play(study, [f"q{number}" for number in range(5)], range(1, 4), Random(0))

    assert_all_equal_the_command(study, saved_export(study, tmp_path), ["--factor message"])


def test_what_was_never_drawn_together_is_not_compared(service, tmp_path):
    people, rng = [f"q{number}" for number in range(5)], Random(0)
    study = service.study(**FIXED, send="always", messages={"a": 1})
    play(study, people, range(1, 2), rng)
    expect(study.amend(messages={"b": 1}), 201)
    play(study, people, range(2, 3), rng)

    (kinds,) = study.get("/comparisons")["comparisons"]
    assert kinds["why_not"]["reason"].startswith("no two levels were sent in the same arm")
    assert kinds["why_not"]["more_data_helps"] is False

    expect(study.amend(messages={"b": 1, "c": 1}), 201)
    play(study, people, range(3, 6), rng)
    assert_all_equal_the_command(study, saved_export(study, tmp_path), ["--factor message"])
    shown = page(study, "/results", reason="a test")
    assert shown.count("were never sent in the same arm") == 2
    assert "None of them has been found to be above all the others." in shown


def test_the_comparisons_need_none_of_the_libraries_that_serve_leaves_out(trial, tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "formulaic", "statsmodels", "matplotlib"]))
import app.server
from app.service.results import comparisons as c
export, roles = open(sys.argv[1], "rb").read(), c.Roles(component="walk")
c._fill_with_arms(c.Comparison.model_construct(), export, roles)
for factor in (None, "framing"):
    c._fill_with_messages(c.Comparison.model_construct(), export, roles, factor)
"""
    subprocess.run([sys.executable, "-c", script, saved_export(trial, tmp_path)], check=True)
