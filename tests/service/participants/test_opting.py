"""An opt-out stops messages as a pause does, and only the participant's own wish ends it."""

from tests.harness import bearer, expect, refusal
from tests.messy import assert_verifies
from tests.sensing import SENSING
from tests.service.decisions.test_ahead import TIMES, fetch
from tests.timed import ask_at, minute


def actions(study):
    return [change["action"] for change in study.items("/changes")]


def test_no_point_is_randomised_until_they_opt_in_and_rewards_are_still_taken(study):
    study.play([2])
    assert expect(study.staff("opt-out"), 200)["opted_out"] is True
    (stopped,) = study.play([3], first=2)
    assert expect(study.staff("opt-in"), 200)["opted_out"] is False
    (later,) = study.play([1], first=3)

    assert (stopped["action"], stopped["unavailable_reason"]) == (0, "opted_out")
    assert later["available"]
    assert study.trace(1)["reward"] == 3
    assert_verifies(study)


def test_a_token_opts_out_with_no_body_and_a_repeat_records_nothing(study):
    path = f"{study.path}/participants/p1/opt-out"
    for _ in range(2):
        expect(study.service.http.post(path, headers=bearer(study.token)), 200)

    assert actions(study) == ["opt_out"]
    status = study.get("/participants/p1/status")
    assert (status["status"], status["opted_out"]) == ("active", True)
    refusal(study.staff("opt-in", key=study.service.key("auditor")), 403, "forbidden")


def test_it_outlasts_a_pause_a_withdrawal_and_a_closing(study):
    expect(study.staff("pause"), 200)
    expect(study.staff("withdraw"), 200)
    expect(study.change("close"), 200)
    expect(study.staff("opt-out"), 200)
    expect(study.change("reopen"), 200)
    expect(study.staff("reinstate"), 200)
    expect(study.staff("resume"), 200)

    assert study.play([2])[0]["unavailable_reason"] == "opted_out"
    assert_verifies(study)


def test_opting_in_does_not_end_a_pause(study):
    for action in ("opt-out", "pause", "opt-in"):
        expect(study.staff(action), 200)

    assert study.play([2])[0]["unavailable_reason"] == "paused"


def test_points_decided_ahead_are_cancelled_and_an_earlier_one_counts_unshown(service):
    study = service.study(**SENSING, ahead_days=3, send="always")
    expect(study.staff("amend", notification_times=TIMES), 200)
    fetch(study, 2, state={"steps": 1})
    expect(study.set_clock(minute(120)), 200)

    expect(study.staff("opt-out"), 200)

    assert study.get("/participants/p1/status")["cancelled"] == [1, 2, 3, 4]
    earlier = expect(ask_at(study, minute(30), time_of_day="morning"), 200)
    assert (earlier["action"], earlier["withheld"]) == (0, True)
    more = expect(study.post("/participants/p1/decisions/ahead", {"days": 3}), 200)
    assert [held["cancelled_by"] for held in more["decisions"]] == ["opted_out"] * 3
    assert [row["action"] for row in study.export()] == ["1", "0", "0", "0"]
    assert_verifies(study)
