"""The states and rewards of a real trial: the Oralytics pilot (Trella et al. 2024)."""

import csv
from collections import defaultdict

from tests.harness import expect
from tests.processes import output, run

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


def test_the_pilot_replays_over_http_and_verifies(start_service, database, reference_file):
    with reference_file("oralytics_pilot.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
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
