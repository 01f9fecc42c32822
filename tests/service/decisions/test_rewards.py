import random
import statistics
from types import SimpleNamespace

import numpy as np
import pytest

from app.bandit.model import Gaussian, summarise
from app.service.participants.locking import lock
from app.store.participants import ParticipantKey
from benchmarks.dense import dense_posterior
from tests.harness import expect, held_inserts, refusal, report
from tests.messy import assert_verifies
from tests.sensing import SENSING, decide_all, sensed


@pytest.fixture
def sensing(service):
    return service.study(**SENSING)


def kinds(study):
    return [
        (i["kind"], i["participant_id"]) for i in study.items("/incidents") if not i["ended_at"]
    ]


def test_a_reward_that_syncs_at_night_is_learned_from(sensing):
    decide_all(sensing, [1, 2])
    assert "/decisions/1/reward" in refusal(
        sensing.decide(2, sensed(5.1)), 409, "conflicting_report"
    )

    taken = expect(sensing.reward(1, 5.1, key=sensing.token), 201)

    assert expect(sensing.reward(1, 5.1), 200) == taken
    assert sensing.go_to(3)["policy_version"] == 1
    assert [sensing.trace(1)[name] for name in ("reward", "reward_first_used_by")] == [5.1, 1]
    assert_verifies(sensing)


def test_a_reward_sent_at_once_and_the_next_decision_are_both_taken(sensing):
    decide_all(sensing, [1])
    expect(sensing.reward(1, 3), 201)
    assert expect(sensing.decide(2, sensed(3)), 201)["notes"] == []
    expect(sensing.reward(2, 4), 201)
    sensing.go_to(3)

    answer = expect(sensing.decide(3, sensed(7)), 201)

    assert answer["notes"] == ["Point 2 already has the reward 4. It stands, and not 7."]
    assert expect(sensing.decide(3, sensed(7)), 200) == answer
    assert [row["reward"] for row in sensing.export()][:2] == ["3.0", "4.0"]
    assert_verifies(sensing)


def test_the_conflict_after_a_reward_sent_as_an_early_report_points_to_the_route(sensing):
    decide_all(sensing, [1])
    expect(sensing.send(2, {"reward": 3}), 201)

    for sent in (sensed(), sensed(3)):
        assert "/decisions/1/reward" in refusal(sensing.decide(2, sent), 409, "conflicting_report")
    assert "/reward" not in refusal(sensing.decide(1, sensed(steps=1)), 409, "conflicting_report")


@pytest.fixture(scope="module")
def revised(service):
    """A reward of 0.4 that was learned from, corrected to 6, and learned from again."""
    study = service.study(**SENSING)
    staff, backend = (service.key(role, study.id) for role in ("staff", "backend"))
    decide_all(study, [1])
    expect(study.decide(2, sensed(0.4)), 201)
    study.update()
    revised = SimpleNamespace(
        study=study,
        unmarked=study.reward(1, 6.0),
        by_a_phone=study.correct(1, 6.0, key=study.token),
        unmarked_by_staff=study.reward(1, 6.0, key=staff),
        without_reason=study.reward(1, 6.0, correction=True),
        corrected=expect(study.correct(1, 6.0, key=staff), 201),
        corrected_again=study.correct(1, 6.0, key=backend),
        late_repeat=study.reward(1, 0.4),
    )
    study.update()
    return revised


def test_a_reward_is_revised_only_by_a_correction_with_a_reason(revised):
    assert "correction" in refusal(revised.unmarked, 409, "conflicting_reward")
    assert "reason" in refusal(revised.without_reason, 422, "invalid_input")


def test_a_phone_cannot_correct_a_reward(revised):
    refusal(revised.by_a_phone, 403, "forbidden")


def test_staff_send_a_reward_only_as_a_correction(revised):
    refusal(revised.unmarked_by_staff, 403, "forbidden")


def test_a_repeat_after_a_correction_changes_nothing(revised):
    assert expect(revised.corrected_again, 200) == revised.corrected
    assert expect(revised.late_repeat, 200)["revision"] == 0


def test_the_next_policy_learns_from_the_correction_instead(revised):
    first, second = (revised.study.get(f"/policies/{version}") for version in (1, 2))

    assert first["rewards_used"] == second["rewards_used"] == 1
    assert first["population_mean"][0] * 10 < second["population_mean"][0]


def test_a_correction_is_recorded_beside_the_first_reward(revised):
    sensing = revised.study
    history = "SELECT reward, corrected_by, reason, first_used_by FROM audit.rewards"

    assert sensing.sql(f"{history} WHERE study_id = :study ORDER BY revision") == [
        (0.4, None, None, 1),
        (6.0, "staff", "a test", 2),
    ]
    assert [own["reward"] for own in sensing.trace(1)["rewards"]] == [0.4, 6.0]
    assert [sensing.export()[0][name] for name in ("reward", "reward_revision")] == ["6.0", "1"]
    assert "correct_reward" in [entry["action"] for entry in sensing.items("/actions")]


def test_a_conflicting_reward_is_kept_in_an_incident(revised):
    assert revised.study.items("/incidents")[0]["evidence"] == [{"index": 1, "reward": 6.0}]


def test_a_policy_from_before_a_correction_still_verifies(revised):
    assert_verifies(revised.study)


@pytest.fixture
def rewarded(sensing):
    """Two decisions, of which the first has its reward."""
    decide_all(sensing, [1, 2])
    expect(sensing.reward(1, 2), 201)
    return sensing


def test_a_reward_needs_a_decision(rewarded):
    refusal(rewarded.reward(3, 1), 404, "decision_not_found")
    assert_verifies(rewarded)


def test_a_reward_must_be_a_number_in_its_range(rewarded):
    assert "between 0 and 9" in refusal(rewarded.reward(2, 9.5), 422, "invalid_input")
    refusal(rewarded.reward(2, None), 422, "invalid_input")
    assert_verifies(rewarded)


def test_after_a_withdrawal_only_a_correction_is_taken(rewarded):
    rewarded.staff("withdraw")

    refusal(rewarded.reward(2, 1), 409, "withdrawn")
    expect(rewarded.correct(1, 3), 201)
    assert_verifies(rewarded)


def test_a_closed_study_answers_only_a_repeated_correction(rewarded):
    rewarded.staff("withdraw")
    expect(rewarded.correct(1, 3), 201)
    rewarded.change("close")

    refusal(rewarded.correct(1, 4), 409, "study_closed")
    expect(rewarded.correct(1, 3), 200)
    assert_verifies(rewarded)


def test_the_miwaves_design_takes_them_too(study):
    study.play([2])
    expect(study.reward(1, 3), 201)

    answer = expect(study.decide(2, report(0)), 201)

    assert (answer["state"]["engaged"], len(answer["notes"])) == (1, 1)
    assert_verifies(study)


def test_a_reward_after_a_skipped_point_gets_a_note(sensing):
    decide_all(sensing, [1])
    sensing.go_to(3)

    (note,) = expect(sensing.decide(3, sensed(5)), 201)["notes"]

    assert "belongs to no decision, since point 2 has none" in note


def test_days_of_null_rewards_raise_an_incident_and_a_slow_batch_does_not(sensing):
    for who in ("p2", "slow"):
        sensing.enrol(who)
    for index in range(1, 13):
        for who in ("p1", "p2", "slow"):
            decide_all(sensing, [index], who)
        if index > 4:
            expect(sensing.reward(index - 4, 1, "slow"), 201)
        if index == 6:
            assert kinds(sensing) == []
    assert kinds(sensing) == [("no_rewards", "p1"), ("no_rewards", "p2")]

    sensing.staff("exclude", "slow")
    sensing.go_to(13)
    assert kinds(sensing) == [("no_rewards", None)]
    for who in ("p1", "p2"):
        expect(sensing.reward(1, 1, who), 201)
    sensing.go_to(14)
    assert kinds(sensing) == []


@pytest.mark.parametrize("seed", range(3))
def test_any_order_gives_the_same_policy_which_is_that_of_the_dense_equations(service, seed):
    rng, people = random.Random(seed), ["p1", "p2", "p3"]
    points = [(who, index) for who in people for index in range(1, 7)]
    first = {at: round(rng.uniform(0, 9), 2) for at in points}
    final = first | {at: round(rng.uniform(0, 9), 3) for at in rng.sample(points, 6)}
    policies = []
    for _ in range(2):
        study = service.study(**SENSING, action_cost=0, update_every_days=30)
        for who in people[1:]:
            study.enrol(who)
        for index in range(1, 7):
            for who in people:
                decide_all(study, [index], who)
        sends = [(study.reward, at, first[at]) for at in points]
        sends += [(study.correct, at, final[at]) for at in points if final[at] != first[at]]
        for send, (who, index), value in rng.sample(sends, len(sends)):
            assert send(index, value, who).status_code in (201, 409)  # if its correction came first
        study.update()
        own = "SELECT participant_id, mean FROM participant_posteriors WHERE study_id = :study"
        policies.append((study.get("/policies/1")["population_mean"], sorted(study.sql(own))))
        assert_verifies(study)

    assert policies[0] == policies[1]
    histories = [
        (
            np.array(
                [trace["features"] for trace in study.items(f"/participants/{who}/decisions")]
            ),
            np.array([final[who, index] for index in range(1, 7)]),
        )
        for who in people
    ]
    prior = Gaussian(np.zeros(4), np.eye(4))
    dense, _ = dense_posterior(summarise(histories, 4), prior, (0.85, 0.01 * np.eye(4)))
    assert np.ravel([row.mean for row in policies[0][1]]) == pytest.approx(dense, abs=1e-9)


@pytest.mark.parametrize("held_at", ["reward_uses", "policies"], ids=["as it reads", "after"])
def test_a_reward_corrected_while_an_update_runs_is_used_once(start_service, held_at):
    study = start_service().study(**SENSING)
    decide_all(study, [1, 2])
    for index in (1, 2):
        expect(study.reward(index, 1), 201)

    with held_inserts(study.service, held_at) as held:
        job = study.request_update()
        held()
        expect(study.correct(1, 8), 201)
    study.job_when(job, "succeeded")
    study.update()

    assert study.sql("SELECT rewards_used FROM policies ORDER BY version") == [(0,), (2,), (2,)]
    uses = "SELECT index, reward, first_used_by FROM audit.rewards ORDER BY index, revision"
    assert study.sql(uses) == [(1, 1, 1), (1, 8, 2), (2, 1, 1)]
    assert study.update()["policy_version"] is None
    assert_verifies(study)


def test_a_long_trial_reads_a_few_points_and_loses_nothing_by_it(start_service, monkeypatch):
    for module in ("app.trial.participants.history", "app.service.participants.locking"):
        monkeypatch.setattr(f"{module}.REWARDS_READ_WHOLE", 10)
    state = SENSING["state"] | {"recent": {"from": "reward", "window": 8}}
    study = start_service().study(**SENSING | {"state": state, "update_every_days": 30})
    rng, known = random.Random(0), {}
    for index in range(1, 41):
        (answer,) = decide_all(study, [index])
        recent = [known[at] for at in range(index - 8, index) if at in known]
        assert answer["state"]["recent"] == pytest.approx(statistics.fmean(recent or [0]))
        for at in (rng.randint(1, index), max(index - 1, 1)):
            value = rng.uniform(0, 9)
            expect((study.correct if at in known else study.reward)(at, value), 201)
            known[at] = value
            spread = statistics.stdev(known.values()) if len(known) > 1 else 1.12
            assert study.trace(at)["reward_sd"] == pytest.approx(spread, rel=1e-12)

    runtime = study.service.runtime
    with runtime.requests.begin() as db:
        read = lock(runtime, db, ParticipantKey(study.id, "p1"), 41).history
    assert (len(read.actions), len(read.rewards), read.spread_in(None).rewards) == (
        8,
        12,
        len(known),
    )
    assert_verifies(study)
