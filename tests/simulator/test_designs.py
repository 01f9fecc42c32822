"""Whole designs, played over HTTP, and then verified, shown and analysed."""

import json
import math
import re
from collections import defaultdict

import pandas as pd
import pytest
import tomlkit

from app.cli.shared.terminal import CommandError
from app.trial.protocol.amendments import merged
from simulator.in_process import play_in_process
from simulator.mishaps import REALISTIC
from tests.commands import rebandit, rebandit_sim
from tests.designs import ARMS, COMPONENTS, WHOLE, page, rehearse, trial_of
from tests.harness import ADMIN_KEY, FORCE, wait_for
from tests.messy import assert_verifies
from tests.sensing import SENSING
from tests.service.test_blinding import all_that_is_read
from tests.timed import BUDGET, TIMED
from tests.visitor import Visitor
from tests.walking import EXAMPLES, example

pytestmark = pytest.mark.slow

LEARNED, BUDGETED = (0.2, 0.8), (0.005, 0.995)
# Where a rule of the design makes some points unavailable.
UNAVAILABLE = {
    "intern-health": "only_after",
    "heartsteps-v2": "min_minutes_between_messages",
    "sense2stop": "min_minutes_between_messages",
}
BARIFIT = [
    f"{goal}_goal{rest}" for goal in ("variable", "percentile") for rest in ("", "_with_rest")
]
# As published: days to play; and by arm and component, a week's points and their probability.
# Events have no number. A probability that varies has its bounds.
# A budget plays two days, since its probability may stay the same all through the first.
DESIGNS = {
    "heartsteps-v1": (2, {("", "suggestion"): (35, 0.6), ("", "planning"): (7, 0.5)}),
    "drink-less": (
        4,
        {
            ("micro_randomised", ""): (7, 0.6),
            ("standard", ""): (7, 1),
            ("no_notification", ""): (7, 0),
        },
    ),
    "barifit": (
        2,
        {
            (arm, name): own
            for arm in BARIFIT
            for name, own in (("activity", (35, 0.3)), ("food_tracking", (7, 0.5)))
        },
    ),
    "sara": (
        7,
        {
            ("", "quotation"): (7, 0.5),
            ("", "reminder"): (7, 1),
            ("", "meme"): (7, 0.5),
            ("", "life_insight"): (5, 0.5),
        },
    ),
    "intern-health": (
        7,
        {
            ("notifications", "week"): (1, 0.75),
            ("notifications", "day"): (7, 0.5),
            ("no_notifications", "week"): (1, 0),
            ("no_notifications", "day"): (7, 0),
        },
    ),
    "diamante": (
        14,
        {
            ("adaptive", "coaching"): (7, 1),
            ("random", "coaching"): (7, 1),
            ("control", "coaching"): (7, 0),
            ("control", "mood"): (1, 1),
        },
    ),
    "reinforce": (2, {("texts", ""): (7, 1), ("control", ""): (7, 0)}),
    "pearl": (
        2,
        {(arm, ""): (7, arm != "control") for arm in ("control", "random", "fixed", "learned")},
    ),
    "ai-cbt-cp": (14, {("learned", ""): (1, 1), ("standard", ""): (1, 1)}),
    "miwaves": (2, {("", ""): (14, LEARNED)}),
    "m-bridge": (
        28,
        {
            ("early_start", ""): (0.5, 1),
            ("late_start", ""): (0.5, 1),
            ("assessment_only", ""): (0.5, 0),
        },
    ),
    "adapts-hct": (
        7,  # its warm-up lasts until the first update
        {("", "patient"): (14, 0.5), ("", "carer"): (7, 0.5), ("", "game"): (1, 0.5)},
    ),
    "oralytics": (2, {("", ""): (14, LEARNED)}),
    "heartsteps-v2": (2, {("", "walking"): (35, 0.25), ("", "anti_sedentary"): (None, BUDGETED)}),
    "sense2stop": (2, {("", "stress"): (None, BUDGETED), ("", "no_stress"): (None, BUDGETED)}),
    "lowsalt4life-2": (1, {("notifications", ""): (None, 0.5), ("app_alone", ""): (None, 0)}),
    "mars": (1, {("", ""): (42, 0.5)}),
    "jool": (2, {("", ""): (7, 0.5)}),
    "mybpmylife": (1, {("app", ""): (28, 0.25), ("control", ""): (28, 0)}),
    "valentine": (
        1,
        {
            ("messages", "walking"): (28, 0.25),
            ("messages", "exercise"): (7, 0.5),
            ("control", "walking"): (28, 0),
            ("control", "exercise"): (7, 0),
        },
    ),
}
# By arm, each factor's number of levels. The arms that learn are marked.
FACTORS = {
    "miwaves": {"": [3, 2]},
    "m-bridge": {"early_start": [2], "late_start": [2]},
    "diamante": {"adaptive*": [5, 4, 4], "random": [5, 4, 4]},
    "reinforce": {"texts*": [3, 2, 2, 2, 2]},
    "pearl": {"learned*": [6, 2], "random": [6, 2], "fixed": [6, 2]},
    "ai-cbt-cp": {"learned*": [3], "standard": [1]},
}
WEEKLY = WHOLE | {
    "days": 9,
    "preset": "recommended-2",
    "max_messages_per_day": 2,
    "factors": {
        "tone": {"shares": {"warm": 1, "plain": 2}, "learned": True, "moderators": ["site"]}
    },
    "state": WHOLE["state"]
    | {"plans": {"from": "action", "component": "plan"}, "day": {"from": "day"}},
    "advantage": {name: {"mean": 0.2, "sd": 1} for name in ("intercept", "plans", "day")},
    "components": {
        "walk": COMPONENTS["walk"] | {"weekdays": ["monday", "tuesday", "thursday", "friday"]},
        "plan": COMPONENTS["plan"] | {"messages": {"short": 1, "long": 1}},
    },
}


def test_every_example_has_its_design_here():
    assert {path.stem for path in (EXAMPLES / "trials").iterdir()} == set(DESIGNS)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_published_design_runs_with_its_shares(service, name):
    days, expected = DESIGNS[name]
    # A test of their own plays the stages.
    keys, parts = example(f"trials/{name}.toml") | {"days": days, "stages": {}}, defaultdict(list)
    study = rehearse(service, keys, 12)

    for row in study.export():
        if row["status"] != "not_scheduled":
            parts[row.get("arm", ""), row.get("component", "")].append(row)

    assert parts.keys() == expected.keys()
    for part, rows in parts.items():
        (weekly, chance), people = expected[part], {row["participant_id"] for row in rows}
        assert weekly is None or len(rows) == len(people) * weekly * days / 7
        assert all(row["status"] == "decided" and row["reward"] for row in rows)
        chances = [float(row["probability"]) for row in rows if row["available"] == "1"] or [0]
        low, high = chance if isinstance(chance, tuple) else (chance, chance)
        assert low <= min(chances) <= max(chances) <= high
        assert (max(chances) - min(chances) > 1e-9) == (low < high)
        excess = sum(int(row["action"]) for row in rows) - sum(chances)
        assert abs(excess) <= 3.3 * math.sqrt(sum(p * (1 - p) for p in chances))
    reasons = {row["unavailable_reason"] for rows in parts.values() for row in rows}
    assert reasons == {"", UNAVAILABLE.get(name, "")}
    drawn = {}
    for arm, factors in study.sql(
        "SELECT arm, factors FROM audit.decision_trace "
        "WHERE study_id = :study AND factors IS NOT NULL"
    ):
        learns = any(own["deviations"] for own in factors.values())
        drawn[(arm or "") + "*" * learns] = sorted(
            (len(own["probabilities"]) for own in factors.values()), reverse=True
        )
    assert drawn == FACTORS.get(name, {})
    assert study.items("/incidents") == []
    assert_verifies(study)


@pytest.mark.parametrize(
    ("name", "stage", "changes", "policies"),
    [
        ("m-bridge", "bridge", {"days": 56}, {"email": "fixed", "coaching": "fixed"}),
        (
            "lowsalt4life-2",
            "tailoring",
            {"days": 3, "stages": {"tailoring": {"day": 3}}},
            {"learned": "rebandit", "app_alone": "fixed"},
        ),
    ],
)
def test_a_published_second_stage_runs(service, name, stage, changes, policies):
    keys = merged(example(f"trials/{name}.toml"), changes)
    study = rehearse(service, keys, 24)

    since = [row for row in study.export() if row[f"stage_{stage}_applies"] == "1"]

    assert {row["arm"] for row in since} == set(keys["stages"][stage]["among"])
    assert {row[f"stage_{stage}"]: row["policy"] for row in since} == policies
    assert all((row["policy"] == "fixed") == (float(row["probability"]) == 0) for row in since)
    assert study.items("/incidents") == []
    assert_verifies(study)


def test_pearls_fixed_arm_draws_by_each_persons_survey(service):
    study = rehearse(service, example("trials/pearl.toml") | {"days": 1}, 24)

    rows = study.sql(
        "SELECT state, factors FROM audit.decision_trace WHERE study_id = :study AND arm = 'fixed'"
    )

    assert rows
    for state, factors in rows:
        assert factors["time"]["probabilities"][state["preferred_time"]] == 0.7
        assert factors["theme"]["probabilities"][state["barrier"]] == 0.5


@pytest.fixture(scope="module")
def messy(service, tmp_path_factory):
    study, folder = (
        rehearse(service, WEEKLY, 20, REALISTIC.model_copy(update={"stagger_days": 3})),
        tmp_path_factory.mktemp("design"),
    )
    (folder / "trial.csv").write_text(service.http.get(f"{study.path}/export.csv").text)
    (folder / "protocol.toml").write_text(tomlkit.dumps(WEEKLY))
    return study, folder


@pytest.fixture
def in_messy_folder(messy, monkeypatch):
    _, folder = messy
    monkeypatch.chdir(folder)


def test_a_messy_design_verifies(messy):
    study, _ = messy

    assert_verifies(study)


def test_a_messy_design_learns(messy):
    study, _ = messy

    assert study.get("/policies/latest")["rewards_used"] > 0


def test_the_pages_go_by_arm_or_component(messy):
    study, _ = messy

    assert "People by arm" in page(study, "?arm=coin&component=plan&by=site")
    assert "untreated</small>" not in page(study, "/participants?arm=coin")
    assert ", walk<" not in page(study, "/participants/p001?component=plan")
    assert "these arms: adaptive" in page(study, "/learning")
    assert all(
        name in page(study, "/report", closed="1", by="arm") for name in [*ARMS, *COMPONENTS]
    )


@pytest.mark.usefixtures("in_messy_folder")
def test_analyze_asks_which_component():
    with pytest.raises(CommandError, match="'plan', 'walk'; name one with --component"):
        rebandit("analyze", "trial.csv")


@pytest.mark.usefixtures("in_messy_folder")
def test_each_components_results_are_what_analyze_finds(messy):
    study, _ = messy

    for name in COMPONENTS:
        found = json.loads(rebandit("analyze", "trial.csv", "--component", name, "--json").stdout)
        shown = study.get(f"/results?component={name}")["marginal"]
        assert found["effects"][0]["estimate"] == pytest.approx(shown["estimate"])


@pytest.mark.usefixtures("in_messy_folder")
def test_a_lag_takes_the_reward_of_the_components_next_point():
    rows = pd.read_csv("trial.csv").query("component == 'walk' and step > 0")
    rows["reward"] = rows.groupby("participant_id").reward.shift(-1)
    rows.to_csv("shifted.csv")

    lagged, shifted = (
        json.loads(rebandit("analyze", *asked, "--component", "walk", "--json").stdout)["effects"]
        for asked in (["trial.csv", "--lag", 1], ["shifted.csv"])
    )

    assert lagged[0] == pytest.approx(shifted[0])


@pytest.mark.usefixtures("in_messy_folder")
def test_arms_are_compared_adjusting_for_stratum():
    shown = rebandit("analyze", "trial.csv", "--arms", "--component", "walk").stdout

    assert "adjusted for stratum" in shown


@pytest.mark.usefixtures("in_messy_folder")
def test_a_messy_design_serves_as_a_pilot(messy):
    _, folder = messy

    rebandit_sim("priors", "trial.csv", "--protocol", "protocol.toml", "--out", "next.toml")
    rebandit_sim("build", "trial.csv", "--protocol", "next.toml", "--out", "models.json")
    asked = "--protocol", "next.toml", "--user-models", "models.json", "--participants", 8
    power = rebandit_sim("power", *asked, "--effect", 0.2, "--json")
    assert json.loads(power.stdout)["counted"] == 6
    rebandit_sim("experiment", *asked, "--trials", 1, "--jobs", 1, "--out", "rehearsal")
    assert (folder / "rehearsal" / "report.html").exists()


def test_changing_everyones_arm_changes_nothing_for_a_coordinator(start_service):
    service = start_service()
    study = rehearse(service, WHOLE | {"days": 2}, 4)
    key = service.key("coordinator", study.id)
    visitor, staff = Visitor(service.url, key), Visitor(service.url, ADMIN_KEY)
    before, unblinded = all_that_is_read(study, key, visitor), staff.crawl()

    study.sql(
        FORCE
        + "UPDATE participants SET arm = CASE arm WHEN 'coin' THEN 'untreated' ELSE 'coin' END;"
        "UPDATE decisions SET action = 1 - action, probability = 1 - probability"
    )

    assert all_that_is_read(study, key, visitor) == before
    assert not any(arm in "".join(before.values()) for arm in ARMS)
    assert all(arm in "".join(unblinded.values()) for arm in ARMS)
    for path in ("?arm=coin", "/participants?arm=coin", "?by=arm"):
        assert visitor.get(f"/studies/{study.id}{path}").status_code in (403, 422)


def test_messy_phones_with_every_rule_of_time_verify_and_are_analysed(service, tmp_path):
    unreliable = {"stagger_days": 1, "offline": 0.3, "missed": 0.2, "time_zones": []}
    habits = REALISTIC.model_copy(update=unreliable)
    study = rehearse(service, TIMED | {"days": 4}, 8, habits)
    (tmp_path / "trial.csv").write_text(service.http.get(f"{study.path}/export.csv").text)

    rows = study.export()
    assert {"stale", "min_minutes_between_messages"} <= {row["unavailable_reason"] for row in rows}
    assert {"decided", "unconfirmed"} <= {row["status"] for row in rows}
    assert_verifies(study)
    assert page(study, "/report", closed="1")
    for name in ("walk", "sit"):
        asked = "analyze", tmp_path / "trial.csv", "--component", name, "--json"
        (found,) = json.loads(rebandit(*asked).stdout)["effects"]
        shown = study.get(f"/results?component={name}")["marginal"]
        assert found["estimate"] == pytest.approx(shown["estimate"])


@pytest.mark.parametrize("keys", [{"ahead_days": 2, "max_messages_per_week": 5}, BUDGET])
def test_in_memory_the_rules_of_time_give_what_the_service_gives(service, keys):
    keys = SENSING | {"days": 5} | keys
    study = rehearse(service, keys, 3)

    course = play_in_process(trial_of(keys, 3)).of()

    stored = [float(row["probability"]) for row in study.export()]
    assert course.probabilities.ravel() == pytest.approx(stored)


@pytest.mark.parametrize(
    "path",
    [
        "",
        "?arm=coin&component=plan&by=site",
        "?by=arm",
        "/participants?order=adherence&arm=coin&component=walk",
        "/participants?order=last_contact&component=plan",
    ],
)
def test_a_large_studys_pages_are_counted_meanwhile_and_show_the_same(messy, monkeypatch, path):
    study, _ = messy

    def shown():
        text = page(study, path)
        return "being counted" not in text and re.findall(r"<td.*?</td>", text)

    at_once = shown()
    monkeypatch.setattr("app.service.monitoring.counts.LARGE_STUDY_PARTICIPANTS", 3)

    assert "being counted" in page(study, path)
    wait_for(shown)
    assert shown() == at_once
    assert "counted ahead" in page(study, path)
    study.sql("DELETE FROM kept_counts WHERE study_id = :study")


def test_blinded_staff_get_nothing_that_was_counted_for_others(service, messy, monkeypatch):
    (study, _), blinded = messy, service.key("coordinator")
    monkeypatch.setattr("app.service.monitoring.counts.LARGE_STUDY_PARTICIPANTS", 3)

    for key, sees in ((ADMIN_KEY, True), (blinded, False)):
        wait_for(lambda key=key: "being counted" not in page(study, "?by=site", key))
        text = page(study, "?by=site", key)
        assert ["untreated" in text, "Send rate" in text] == [sees, sees]
    study.sql("DELETE FROM kept_counts WHERE study_id = :study")
