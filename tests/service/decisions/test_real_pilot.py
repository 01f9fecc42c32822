"""The states and rewards of a real trial: the Oralytics pilot (Trella et al. 2024)."""

import csv
import random
from collections import defaultdict

import pytest

from tests.harness import expect
from tests.messy import assert_verifies
from tests.processes import output, run
from tests.walking import example

STATES = ["evening", "b_bar", "a_bar", "app_engaged", "weekend"]
PROTOCOL = {
    "design": "custom",
    "days": 45,
    "times_of_day": ["morning", "evening"],
    "state": {name: {"min": -2, "max": 2} for name in STATES},
    "reward": {"min": 0, "max": 300},  # seconds; some exceed the documented 180
    "baseline": {"intercept": {"mean": 90, "sd": 40}}
    | {name: {"mean": 0, "sd": 25} for name in STATES},
    "advantage": {name: {"mean": 0, "sd": 20} for name in ("intercept", "evening")},
    "noise_variance": 4_000,
    "random_effects_variance": 100,
    "first_reward_sd": 70,
    "allocation": {"b": 0.3},
}


@pytest.fixture
def rows(reference_file):
    with reference_file("oralytics_pilot.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_pilot_replays_over_http_and_verifies(start_service, database, rows):
    reports = defaultdict(dict)  # by point and participant
    for row in rows:
        index, who = int(row["decision"]), row["participant_id"]
        reports[index, who]["state"] = {name: float(row[name]) for name in STATES}
        reports[index + 1, who]["reward"] = float(row["quality"])
    study = start_service().study(**PROTOCOL)
    for who in {row["participant_id"] for row in rows}:
        study.enrol(who)

    for (index, who), report in sorted(reports.items()):
        study.go_to(index)
        expect((study.decide if "state" in report else study.send)(index, report, who), 201)
    study.update("hyperparameters")

    verified = output(run("rebandit", "verify", study.id, database_url=database))
    assert "707 decisions, 707 rewards" in verified
    assert "Everything matches" in verified
    assert study.get("/policies/latest")["rewards_used"] == len(rows)
    assert study.count("audit.fallbacks") == 0


def test_it_loses_nothing_with_its_documented_ranges_and_rewards_a_day_late(start_service, rows):
    study, rng = start_service().study(**example("brushing.toml")), random.Random(0)
    for who in {row["participant_id"] for row in rows}:
        study.enrol(who, timezone="UTC")
    by_point = defaultdict(list)
    for row in rows:
        by_point[int(row["decision"])].append(row)

    notes = []
    for index in range(1, max(by_point) + 5):
        study.go_to(index)
        if index % 2:  # the batch of the day before yesterday
            batch = by_point[index - 4] + by_point[index - 3]
            for row in rng.sample(batch, len(batch)):
                sent = study.reward(
                    int(row["decision"]), float(row["quality"]), row["participant_id"]
                )
                notes += expect(sent, 201)["notes"]
        for row in by_point[index]:
            state = {"app_opened": float(row["app_engaged"])}
            expect(study.decide(index, {"state": state}, row["participant_id"]), 201)
    study.update("hyperparameters")

    assert study.get("/policies/latest")["rewards_used"] == study.count("decisions") == 707
    assert len(notes) == sum(float(row["quality"]) > 180 for row in rows) == 10
    decided = [row for row in study.export() if row["status"] == "decided"]
    for name in ("recent_brushing", "recent_messages"):
        assert len({row[name] for row in decided}) > 100
    # Participant 3 ends with twelve zeros over six days. Others' shorter runs raise nothing.
    assert [
        (found["kind"], found["participant_id"])
        for found in study.items("/incidents")
        if found["kind"] not in {"silent_participant", "no_decisions"}
    ] == [("stuck_reward", "3")]
    assert_verifies(study)
