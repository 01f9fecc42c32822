import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import text

from app import __version__
from app.trial.assignment.draw import draw_for
from app.trial.participants.situations import Situation
from tests.golden import GOLDEN, MODEL
from tests.harness import (
    FORCE,
    SEED,
    expect,
    failing_inserts,
    held_inserts,
    refusal,
    report,
    wait_for,
)

SESSIONS = "SELECT pid FROM pg_stat_activity WHERE datname = current_database()"


def test_a_decision_is_stored_with_every_intermediate_value(study):
    study.enrol("p001")
    sent = report(3, cannabis_use=[15, 14]) | {"activity_question_response": "NA"}
    answer = expect(study.decide(1, sent, "p001"), 201)
    trace = study.trace(1, "p001")

    prior = next(p for p in GOLDEN["probabilities"] if (p["mean"], p["variance"]) == (0, 0.0829))
    assert answer["probability"] == pytest.approx(prior["probability"], abs=1e-9)
    assert answer["seed"] == GOLDEN["seeds"][0]["seed"]
    assert answer["state"] == {"engaged": 0, "evening": 0, "no_cannabis": 0}
    assert (answer["index"], answer["policy_version"], answer["fallback"]) == (1, 0, False)
    assert answer["decided_at"] == "2027-01-04T08:00:00Z"
    assert trace | answer == trace
    assert trace["report"] == sent
    assert (trace["advantage_mean"], trace["advantage_variance"]) == pytest.approx((0, 0.0829))
    assert trace["draw"] == answer["seed"] / 2**53
    assert answer["action"] == int(trace["draw"] < answer["probability"])
    terms = MODEL.terms_of([Situation(answer["state"])])
    assert [trace["features"]] == MODEL.features(terms, [0], [answer["probability"]]).tolist()
    assert (trace["reward"], trace["software_version"]) == (None, __version__)

    names = ["index", "action", "probability", "seed", "policy_version", "state", "fallback"]
    (row,) = study.sql(f"SELECT {', '.join(names)} FROM decisions WHERE study_id = :study")
    assert list(row) == [answer[name] for name in names]


def test_each_report_rewards_the_point_before(service):
    study = service.study(policy="fixed", fixed_probability=1, action_cost=0.5, days=2)
    answers = study.play([3, 3, 1, 0])
    study.go_to(5)
    expect(study.send(5, report(2)), 201)

    traces = study.items("/participants/p1/decisions")
    assert [answer["state"]["engaged"] for answer in answers] == [0, 1, 1, 0]
    assert [trace["reward"] for trace in traces] == [3, 1, 0, 2]
    sds = [1.12, 2**0.5, (7 / 3) ** 0.5, (5 / 3) ** 0.5]
    assert [trace["reward_sd"] for trace in traces] == pytest.approx(sds)
    for trace in traces:
        assert trace["engineered_reward"] == trace["reward"] - 0.5 * trace["reward_sd"]


def test_a_gap_invents_no_reward_and_a_late_report_supplies_it(study):
    study.play([0])
    study.play([3, 0, 0], first=3)
    assert study.trace(1)["reward"] is None

    expect(study.send(2, report(3)), 201)
    expect(study.send(2, report(3)), 200)

    assert study.trace(1)["reward"] == 3
    assert study.trace(1)["reward_sd"] == pytest.approx(3**0.5)
    assert study.count("rewards") == 3
    # Points 3, 4 and 5 are the last three, though the reward of point 1 arrived among them.
    assert study.play([3], first=6)[0]["state"]["engaged"] == 0


def test_a_point_that_was_only_reported_can_still_be_decided(study):
    study.play([0])
    expect(study.send(2, report(3)), 201)

    conflict = study.decide(2, report(0))
    assert "different report" in refusal(conflict, 409, "conflicting_report")
    assert expect(study.decide(2, report(3)), 201)["state"]["engaged"] == 1
    assert study.count("rewards") == 1


def test_a_repeat_gets_the_stored_answer_at_any_later_time(study):
    first = study.decide(1, report(2, cannabis_use=[1, 2]))
    study.play([3, 3], first=2)
    study.go_to(200)
    expect(study.staff("withdraw"), 200)

    same_meaning = report(2, cannabis_use=[2, 1])
    again = study.decide(1, same_meaning, available=True)

    assert (first.status_code, again.status_code) == (201, 200)
    assert again.content == first.content
    assert [incident["kind"] for incident in study.items("/incidents")] == ["caught_up"]


def test_a_different_report_is_refused_and_kept(study):
    stored = expect(study.decide(1, report(2)), 201)

    attempts = [study.decide(1, report(3)), study.decide(1, report(3)), study.send(1, report(0))]
    attempts.append(study.decide(1, report(2), available=False))

    for response in attempts:
        refusal(response, 409, "conflicting_report")
        assert response.json()["decision"] == stored
    (incident,) = study.items("/incidents")
    assert [kept["report"] for kept in incident["evidence"]] == [report(3), report(0), report(2)]
    assert incident["occurrences"] == 4
    assert study.trace(1)["report"] == report(2)


def test_racing_requests_on_two_workers_give_one_decision(start_service):
    workers = [start_service(), start_service()]
    study = workers[0].study()
    study.play([2])

    def ask(number):
        body = {"day": 1, "time_of_day": "evening", "report": report(number // 2 % 2)}
        return workers[number % 2].http.post(f"{study.path}/participants/p1/decisions", json=body)

    with ThreadPoolExecutor(16) as pool:
        responses = list(pool.map(ask, range(16)))

    assert sorted(r.status_code for r in responses) == [200] * 7 + [201] + [409] * 8
    answers = [r.json().get("decision", r.json()) for r in responses]
    assert all(answer == answers[0] for answer in answers)
    assert (study.count("decisions"), study.count("rewards")) == (2, 1)


def test_points_that_cannot_be_decided_say_why_and_store_nothing(service):
    study = service.study(days=3)
    study.enrol("late")
    study.enrol("gone")
    study.enrol("lapsed", consent_end_date="2027-01-04")
    study.enrol("tokyo", timezone="Asia/Tokyo")
    expect(study.staff("withdraw", "gone"), 200)
    study.play([2], first=4)  # 20:00 UTC on day 2

    refusal(study.decide(3), 409, "out_of_order")
    refusal(study.decide(5), 409, "too_early")
    refusal(study.send(5), 409, "too_early")
    refusal(study.decide(2, who="late"), 409, "too_late")
    refusal(study.decide(7), 409, "past_last_day")
    refusal(study.send(8), 409, "past_last_day")
    refusal(study.decide(10**30), 409, "past_last_day")
    refusal(study.decide(4, who="gone"), 409, "withdrawn")
    refusal(study.send(4, who="gone"), 409, "withdrawn")
    refusal(study.decide(4, who="lapsed"), 409, "outside_consent")
    refusal(study.decide(4, who="nobody"), 404, "participant_not_found")

    assert study.count("reports") == 1
    expect(study.decide(5, who="tokyo"), 201)


def test_unavailable_points_count_for_the_state_but_not_for_the_model(study):
    away = expect(study.decide(1, available=False), 201)
    expect(study.staff("pause"), 200)
    (paused,) = study.play([3], first=2)
    expect(study.staff("resume"), 200)
    resumed, _ = study.play([3, 0], first=3)
    study.update()

    for answer in (away, paused):
        assert (answer["action"], answer["probability"], answer["available"]) == (0, 0, False)
    assert resumed["probability"] >= 0.2
    assert resumed["state"]["engaged"] == 1
    assert expect(study.decide(2, report(3)), 200) == paused
    assert (study.count("rewards"), study.get("/policies/latest")["rewards_used"]) == (3, 1)


@pytest.mark.parametrize(
    ("damage", "version"),
    [
        ("UPDATE participant_posteriors SET mean[9] = 'NaN'", 1),
        ("UPDATE participant_posteriors SET advantage_covariance[1][1] = -5", 1),
        ("UPDATE participant_posteriors SET mean = '{1, 2}'", None),
        ("ALTER TABLE participant_posteriors RENAME TO lost", None),
    ],
)
def test_a_damaged_policy_gives_fallback_decisions(start_service, damage, version):
    study = start_service().study(fallback_probability=0.35)
    study.play([2, 2])
    study.go_to(3)
    study.sql(FORCE + damage)

    for index in (3, 4):
        answer = expect(study.decide(index), 201)
        assert (answer["fallback"], answer["probability"]) == (True, 0.35)
        assert answer["policy_version"] == version
        assert answer["action"] == (draw_for(SEED, "p1", index).uniform < 0.35)
    assert [(i["kind"], i["occurrences"]) for i in study.items("/incidents")] == [("fallback", 2)]


def test_a_locked_policy_table_gives_a_fallback_rather_than_a_hang(start_service):
    study = start_service().study()
    with study.service.engine.begin() as db:
        db.execute(text("LOCK TABLE policies"))

        assert expect(study.decide(1), 201)["fallback"]


def test_a_participant_locked_for_too_long_gets_a_retry_and_no_fallback(start_service):
    study = start_service().study()
    waited = f"{SESSIONS} AND wait_event_type = 'Lock'"

    with ThreadPoolExecutor(1) as pool:
        with study.service.engine.begin() as db:
            db.execute(text("SELECT FROM participants FOR UPDATE"))
            pending = pool.submit(study.decide, 1)
            wait_for(lambda: study.sql(waited))
            time.sleep(2.5)  # past one lock time-out, and within what a second would allow
        refusal(pending.result(), 503, "database_unavailable")

    assert not expect(study.decide(1), 201)["fallback"]
    assert study.items("/incidents") == []


def test_a_refused_or_repeated_decision_leaves_no_lock_behind(start_service):
    study = start_service().study()
    study.play([2])

    expect(study.decide(1), 200)
    refusal(study.decide(9), 409, "too_early")

    assert study.sql("SELECT id FROM participants FOR UPDATE SKIP LOCKED") == [("p1",)]


def test_a_decision_that_cannot_be_stored_is_not_answered(start_service, caplog):
    study = start_service().study()
    study.play([2])

    with failing_inserts(study.service, "decisions"):
        response = study.decide(2)

    refusal(response, 503, "database_unavailable")
    assert int(response.headers["Retry-After"]) > 0
    assert (study.count("reports"), study.count("rewards")) == (1, 0)
    assert "the disk is full" in caplog.text
    assert "finished_ema" not in caplog.text
    expect(study.decide(2), 201)


def test_a_connection_lost_before_the_commit_stores_nothing(start_service):
    study = start_service().study()

    with ThreadPoolExecutor(1) as pool, held_inserts(study.service, "decisions") as held:
        pending = pool.submit(study.decide, 1)
        study.sql("SELECT pg_terminate_backend(:pid)", pid=held())
        refusal(pending.result(), 503, "database_unavailable")

    assert study.count("reports") == 0
    expect(study.decide(1), 201)


def test_deliveries_are_recorded_once_and_leave_the_action_alone(service):
    study = service.study(policy="fixed", fixed_probability=0)
    study.play([2])
    path = "/participants/p1/decisions/1/delivery"
    shown = {"status": "shown", "occurred_at": "2027-01-04T09:00:05+01:00"}

    expect(study.post(path, {"status": "failed", "detail": "no signal"}), 201)
    assert expect(study.post(path, shown), 201) == expect(study.post(path, shown), 200)
    refusal(study.post(path.replace("/1/", "/2/"), shown), 404, "decision_not_found")

    trace = study.trace(1)
    assert [(d["status"], d["occurred_at"]) for d in trace["deliveries"]] == [
        ("failed", None),
        ("shown", "2027-01-04T08:00:05Z"),
    ]
    assert trace["action"] == 0
    assert [incident["kind"] for incident in study.items("/incidents")] == ["unassigned_message"]
