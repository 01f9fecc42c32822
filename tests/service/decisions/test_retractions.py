"""A watch is left on a table: staff are told, retract its rewards, and the model unlearns them."""

import numpy as np
import pytest

from app.service.monitoring.stuck_rewards import stuck
from app.store.monitoring.measures import DailyRewards
from app.trial.participants import history
from tests.harness import ADMIN_KEY, expect, refusal, report
from tests.messy import assert_verifies
from tests.sensing import SENSING, decide_all, sensed
from tests.visitor import Visitor


def test_the_model_unlearns_what_is_retracted(service):
    study, never = (service.study(**SENSING, action_cost=0) for _ in range(2))
    for own in (study, never):
        decide_all(own, [1, 2])
        expect(own.reward(1, 5), 201)
    expect(study.reward(2, 0), 201)
    study.update()

    answer = expect(study.correct(2, None), 201)
    study.update()
    never.update()

    assert (answer["reward"], answer["revision"]) == (None, 1)
    learned, expected = (own.get("/policies/latest") for own in (study, never))
    assert (learned["version"], learned["rewards_used"]) == (2, 1)
    assert learned["population_mean"] == pytest.approx(expected["population_mean"])
    assert [one["reward"] for one in study.trace(2)["rewards"]] == [0, None]
    assert [row["reward"] for row in study.export()] == ["5.0", ""]
    expect(study.correct(1, None), 201)
    study.update("hyperparameters")
    assert study.get("/policies/latest")["rewards_used"] == 0
    decide_all(study, [3])
    assert_verifies(study)


def test_no_repeat_brings_a_retracted_reward_back_but_a_new_value_does(service):
    study = service.study(**SENSING)
    decide_all(study, [1])
    expect(study.correct(1, None), 200)
    expect(study.reward(1, 0), 201)

    refusal(study.reward(1, None), 422, "invalid_input")
    refusal(study.correct(1, None, key=study.token), 403, "forbidden")
    expect(study.correct(1, None), 201)
    expect(study.correct(1, None), 200)
    expect(study.reward(1, 0), 200)
    assert "was retracted" in expect(study.decide(2, sensed(0)), 201)["notes"][0]
    assert study.trace(1)["reward"] is None
    assert expect(study.reward(1, 6), 201)["revision"] == 2
    study.update()
    assert_verifies(study)


def test_a_long_history_looks_past_retracted_rewards(service, monkeypatch):
    monkeypatch.setattr(history, "REWARDS_READ_WHOLE", 2)
    monkeypatch.setattr("app.service.participants.locking.REWARDS_READ_WHOLE", 2)
    study = service.study()
    study.play([3] * 5 + [0] * 10)
    for index in range(5, 15):
        expect(study.correct(index, None), 201)

    study.go_to(17)

    assert expect(study.decide(17, report(0)), 201)["state"]["engaged"] == 1
    assert_verifies(study)


def test_a_stuck_watch_is_flagged_until_its_days_are_retracted(service):
    study, rng = service.study(**SENSING, policy="fixed"), np.random.default_rng(0)
    others = ["q1", "q2", "q3"]
    for who in others:
        study.enrol(who)
    for index in range(1, 16, 2):
        study.go_to(index)
        for who in ["p1", *others]:
            expect(study.decide(index, sensed(), who), 201)
            expect(
                study.reward(index, 0 if who == "p1" and index > 1 else 9 * rng.random(), who), 201
            )
    (incident,) = (one for one in study.items("/incidents") if one["kind"] == "stuck_reward")
    staff, path = Visitor(service.url, ADMIN_KEY), f"/studies/{study.id}/participants/p1"
    assert "stuck at one value" in staff.get(path).text

    done = staff.post(f"{path}/retract", first_day=2, last_day=8, reason="left on a table")
    again = staff.post(f"{path}/retract", first_day=2, last_day=8, reason="left on a table")
    study.go_to(16)

    assert (incident["participant_id"], done.status_code, again.status_code) == ("p1", 303, 422)
    assert sum(bool(r["reward"]) for r in study.export() if r["participant_id"] == "p1") == 1
    shown = staff.get(path).text
    assert "Retracted 7 rewards<small>from day 2 to day 8" in shown
    assert "1 of 14 outcomes came in" in shown
    assert all(
        one["ended_at"] for one in study.items("/incidents") if one["kind"] == "stuck_reward"
    )
    assert_verifies(study)


def test_late_rewards_must_be_the_same_for_as_many_days_as_prompt_ones(service):
    study, rng = service.study(**SENSING, policy="fixed"), np.random.default_rng(0)
    others = [f"q{number}" for number in range(5)]
    for who in others:
        study.enrol(who)
    flagged = []
    for day in range(1, 13):
        index = 2 * day - 1
        study.go_to(index)
        flagged.append(any(one["kind"] == "stuck_reward" for one in study.items("/incidents")))
        for who in ["p1", *others]:
            expect(study.decide(index, sensed(), who), 201)
            if day > 1:  # yesterday's reward
                reward = 0 if who == "p1" and day > 4 else 9 * rng.random()
                expect(study.reward(index - 2, reward, who), 201)

    # The zeros begin with day 4's. The sixth comes on day 10, and the next check sees it.
    assert flagged == [False] * 10 + [True] * 2


def days_of(rewards):
    """From an array by person, day and point."""
    lows, highs = rewards.min(axis=2).tolist(), rewards.max(axis=2).tolist()
    return [DailyRewards(str(who), *own) for who, own in enumerate(zip(lows, highs, strict=True))]


@pytest.mark.parametrize("points", [1, 2, 5])
@pytest.mark.parametrize("levels", [2, 4])
def test_a_yes_or_no_or_a_short_scale_may_be_honestly_constant(points, levels):
    rewards = np.random.default_rng(points).integers(levels, size=(200, 7, points))
    rewards[0], rewards[1] = 0, 1

    assert stuck(days_of(rewards), 6) == {}


def test_steps_are_stuck_only_where_the_others_vary():
    steps = np.random.default_rng(1).poisson(300, (50, 6, 5)) * (np.arange(5) % 2)
    steps[7] = 0

    assert stuck(days_of(steps), 6) == {"7": 0}
    assert stuck(days_of(steps[:, :3]), 6) == {}
    assert stuck(days_of(np.ones_like(steps) * np.arange(50)[:, None, None]), 6) == {}
