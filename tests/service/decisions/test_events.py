"""Triggered points, the caps in minutes and by week, and budgets."""

import json
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from itertools import pairwise

import pytest

from app.trial.states.dosage import DOSAGES
from tests.commands import rebandit
from tests.designs import page
from tests.harness import ADMIN_KEY, FORCE, expect, refusal
from tests.messy import assert_verifies, mismatches
from tests.sensing import PRIOR, SENSING, sensed
from tests.timed import BUDGET, EVENTS, ask_at, incidents, live, minute, split_at
from tests.visitor import Visitor

MIXED = SENSING | {
    "send": "always",
    "components": {"walk": {}, "sit": {"triggered": True}, "stress": {"triggered": True}},
}


def test_events_that_arrive_at_once_twice_and_out_of_order_are_one_point_each(service):
    study = service.study(**EVENTS, max_points_per_day=12, min_minutes_between_messages=20)
    study.set_clock(minute(120))
    moments = [minute(10 * number) for number in range(12)] * 2
    random.Random(0).shuffle(moments)

    with ThreadPoolExecutor(8) as pool:
        responses = list(pool.map(lambda at: ask_at(study, at), moments))

    assert sorted(response.status_code for response in responses) == [200] * 12 + [201] * 12
    answers = {}
    for at, response in zip(moments, responses, strict=True):
        assert answers.setdefault(at, response.json()) == response.json()
    assert sorted(answer["index"] for answer in answers.values()) == list(range(1, 13))
    sent = sorted(at for at, answer in answers.items() if answer["action"])
    assert min(b - a for a, b in pairwise(sent)) >= timedelta(minutes=20)
    assert "12 events" in refusal(ask_at(study, minute(115)), 409, "too_many_points")
    assert [row["step"] for row in sorted(study.export(), key=lambda row: row["at"])] == [
        str(number) for number in range(1, 13)
    ]
    assert live(study, minute(0, 2))["index"] == 13
    assert_verifies(study)


def test_no_event_is_due_and_only_its_index_rewards_it(service):
    study = service.study(**EVENTS, days=6)
    first = live(study, minute(0))
    second = live(study, minute(5), report=sensed(3))
    expect(study.reward(first["index"], 7), 201)
    assert '2</p>\n    <p class="muted">All at events' in page(study)
    for day in range(2, 8):
        study.set_clock(minute(0, day))

    assert "rewards no decision" in second["notes"][0]
    assert [(row["status"], row["reward"]) for row in study.export()] == [
        ("decided", "7.0"),
        ("decided", ""),
    ]
    assert incidents(study) == []
    refusal(ask_at(study, minute(0, 7)), 409, "past_last_day")
    refusal(ask_at(study, minute(0, 7), route="reports"), 409, "past_last_day")
    assert "has none" in refusal(ask_at(study, minute(0), time_of_day="am"), 422, "invalid_input")
    assert expect(ask_at(study, minute(0, 3), route="reports"), 201)["index"] == 2 * 288 + 1
    assert "event (point 1) at 08:00" in page(study, "/participants/p1")
    assert all(page(study, path) for path in ("", "/participants", "/learning"))
    form = {"event": "1", "reward": "5", "reason": "a typo", "confirmed": "true"}
    Visitor(service.url, ADMIN_KEY).post(f"/studies/{study.id}/participants/p1/reward", **form)
    assert study.trace(1)["reward"] == 5
    assert_verifies(study)


def test_a_triggered_component_learns_and_its_dosage_is_of_its_last_events(service):
    recent = {"from": "reward", "window": 4, "default": 0}
    study = service.study(
        **EVENTS
        | {"preset": "recommended-2", "state": SENSING["state"] | {"recent": recent}}
        | {"baseline": SENSING["baseline"] | {"recent": PRIOR}}
    )
    answers = []
    for day in (1, 2, 5, 9, 10, 11):
        today = [live(study, minute(30 * number, day)) for number in range(8)]
        for answer in reversed(today):
            expect(study.reward(answer["index"], 1 + 6 * answer["action"]), 201)
        answers += today

    after_a_gap = study.trace(answers[24]["index"])
    before = [answer["action"] for answer in answers[23:17:-1]]
    assert after_a_gap["dosage"] == DOSAGES[tuple(before)] > 0
    assert after_a_gap["state"]["recent"] == pytest.approx(1 + 6 * sum(before[:4]) / 4, abs=1.5)
    assert answers[-1]["probability"] > 0.75
    assert_verifies(study)


def test_caps_in_minutes_and_by_week_count_all_components(service):
    study = service.study(**MIXED, min_minutes_between_messages=60, max_messages_per_week=4)
    walk = {"time_of_day": "morning"}
    asked = [
        (minute(0), walk, None),
        (minute(59), {"component": "sit"}, "min_minutes_between_messages"),
        (minute(60), {"component": "stress"}, None),
        (minute(945), {"component": "sit"}, None),
        (minute(975), walk, "min_minutes_between_messages"),  # after midnight
        (minute(0, 4), walk, None),
        (minute(0, 7), {"component": "sit"}, "max_messages_per_week"),
        (minute(0, 8), walk, None),
    ]

    reasons = [live(study, at, **more)["unavailable_reason"] for at, more, _ in asked]

    assert reasons == [reason for *_, reason in asked]
    assert "sit and stress" in refusal(ask_at(study, minute(1, 8)), 422, "invalid_input")
    missed = {row["component"] for row in study.export() if row["status"] == "missed"}
    assert missed == {"walk"}
    assert all(page(study, f"?component={name}") for name in ("walk", "sit"))
    assert_verifies(study)


def test_a_weeks_draw_governs_its_days(service):
    weekly = {"times_of_day": ["morning"], "weekdays": ["monday"], "policy": "fixed"}
    daily = {"times_of_day": ["evening"], "send": "always", "only_after": "week"}
    study = service.study(**SENSING, components={"week": weekly, "day": daily})

    weeks = []
    for monday in (1, 8, 15, 22):
        drawn = live(study, minute(0, monday), time_of_day="morning")["action"]
        days = [live(study, minute(600, monday + n), time_of_day="evening") for n in (0, 6)]
        assert [day["action"] for day in days] == [drawn] * 2
        weeks.append(drawn)

    assert set(weeks) == {0, 1}
    assert_verifies(study)


def test_a_budget_follows_its_formula_and_stores_its_inputs(service):
    study = service.study(**EVENTS, **BUDGET)
    first = [live(study, minute(100 * number)) for number in range(3)]
    live(study, minute(250), available=False)
    told = live(study, minute(300), points_left=0.5)
    next_day = [live(study, minute(100 * number, 2)) for number in range(4)]

    assert [one["probability"] for one in [*first, told]] == pytest.approx([0.25] * 3 + [0.5])
    assert [one["probability"] for one in next_day] == pytest.approx([1.5 / 4] * 4)
    inputs = [study.trace(one["index"])["budget"] for one in (first[1], told, next_day[1])]
    assert [tuple(map(own.get, ("spent", "points_left", "source"))) for own in inputs] == [
        (0.25, 4, "expected_points"),
        (0.75, 0.5, "request"),
        (0.375, 2, "earlier_days"),
    ]
    assert live(study, minute(400, 2))["probability"] == 0.005
    row = study.export()[1]
    assert (row["policy"], row["budget_spent"], row["points_left"]) == ("budget", "0.25", "4.0")
    assert "The app expected" in page(study, f"/participants/p1/decisions/{told['index']}")
    study.set_clock(minute(0, 3))
    assert incidents(study) == []
    assert_verifies(study)
    edit = """UPDATE decisions SET budget = budget || '{"spent": 1}' WHERE study_id = :study"""
    study.sql(FORCE + edit)
    found = mismatches(service.runtime.database_url, study.id)
    assert "budget:spent" in {one.field for one in found}


def test_each_block_of_a_split_budget_is_spent_and_forecast_by_itself(service):
    study = service.study(**EVENTS, **split_at("16:00", "12:00"))
    times = [0, 60, 120, 240, 480, 500]  # three before 12:00, one at 12:00, and two from 16:00

    first_day = [live(study, minute(number)) for number in times]
    second_day = [live(study, minute(number, 2)) for number in times]

    # Each block has 0.5 messages, and expects two points until it has a day to go by.
    assert [one["probability"] for one in first_day] == pytest.approx(
        [0.25, 0.25, 0.005, 0.25, 0.25, 0.25]
    )
    assert [one["probability"] for one in second_day] == pytest.approx(
        [0.5 / 3] * 3 + [0.5] + [0.25] * 2
    )
    assert [row["budget_spent"] for row in study.export()[:4]] == ["0.0", "0.25", "0.5", "0.0"]
    why = page(study, f"/participants/p1/decisions/{first_day[1]['index']}")
    assert "this block&#39;s budget of 0.5 messages" in why
    assert_verifies(study)


def test_a_late_event_counts_in_its_own_block_and_blocks_can_be_amended(service, tmp_path):
    study = service.study(**EVENTS, **split_at("12:00"))
    live(study, minute(0))
    live(study, minute(300))
    late = expect(ask_at(study, minute(100)), 201)
    expect(study.amend(budget={"split_at": ["09:00"]}), 201)
    amended = live(study, minute(310))

    assert study.trace(late["index"])["budget"]["spent"] == 0.25
    assert study.trace(amended["index"])["budget"]["spent"] == 0.5
    assert_verifies(study)
    archive = tmp_path / "archive.zip"
    archive.write_bytes(service.http.get(f"{study.path}/archive.zip").content)
    assert json.loads(rebandit("verify", "--archive", archive, "--json").stdout)["mismatches"] == 0


def test_a_budgets_forecast_verifies_after_the_days_start_is_amended(service):
    study = service.study(**EVENTS, **BUDGET)
    for number in range(3):
        live(study, minute(100 * number))
    expect(study.amend(day_starts_at="04:00"), 201)

    later = live(study, minute(150, 2))

    # Of the three earlier events one came later in its day, and today's pace is half of theirs.
    assert study.trace(later["index"])["budget"]["points_left"] == 0.5
    assert_verifies(study)


def test_a_forecast_from_long_days_is_replayed_alike(service):
    study = service.study(**EVENTS, **BUDGET, day_starts_at="09:00")
    for day in range(1, 6):
        study.set_clock(minute(1_400, day))
        for number in range(90 + day):
            expect(ask_at(study, minute(70 + 14 * number, day)), 201)

    assert_verifies(study)


def test_an_event_after_a_shortened_trial_is_past_the_last_day_however_full_that_is(service):
    study = service.study(**EVENTS, max_points_per_day=1)
    live(study, minute(0, day=2))
    expect(study.amend(days=1), 201)
    expect(study.set_clock(minute(0, day=3)), 200)

    refusal(ask_at(study, minute(0, day=3)), 409, "past_last_day")
