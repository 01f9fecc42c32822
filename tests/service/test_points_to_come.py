"""A point that is decided ahead of the present has no missing outcome."""

import json
from random import Random

from tests.commands import rebandit
from tests.harness import expect
from tests.sensing import SENSING, sensed
from tests.timed import minute

PEOPLE = ["p1", "p2", "p3", "p4", "p5", "p6"]


def test_results_and_analyze_leave_out_the_future_but_not_a_silent_past(service, tmp_path):
    study, rng = service.study(**SENSING, ahead_days=5, policy="fixed"), Random(0)
    for who in PEOPLE[1:]:
        study.enrol(who)
    for who in PEOPLE:
        expect(study.decide(1, sensed(), who), 201)
        expect(study.post(f"/participants/{who}/decisions/ahead", {"days": 5}), 201)
    expect(study.set_clock(minute(0, day=3)), 200)
    for who in PEOPLE:
        for index in (1, 2, 3, 4):  # the phones are silent on day 3, which has begun
            reward = {"reward": rng.randrange(9)}
            expect(study.post(f"/participants/{who}/decisions/{index}/reward", reward), 201)
    (tmp_path / "export.csv").write_bytes(service.http.get(f"{study.path}/export.csv").content)
    rows = study.export()

    analysed = json.loads(rebandit("analyze", tmp_path / "export.csv", "--json").stdout)
    shown = study.get("/results")["missing"]

    assert {row["day"] for row in rows if row["to_come"] == "1"} == {"4", "5", "6"}
    have_come = [row for row in rows if (row["available"], row["to_come"]) == ("1", "0")]
    for side, action in (("with_message", "1"), ("without_message", "0")):
        past = [row for row in have_come if row["action"] == action]
        share = sum(not row["reward"] for row in past) / len(past)
        assert shown[side] == analysed["missing"][side] == share > 0
