"""Outcomes from a file: what is stored, what is left alone, and what is refused."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest

from app.cli.shared.terminal import CommandError
from app.service.imports import problems
from tests.commands import rebandit
from tests.harness import expect, failing_inserts, held_inserts, refusal, wait_for
from tests.messy import assert_verifies
from tests.processes import BIN, environment
from tests.sensing import PRIOR, decide_all, sensed
from tests.timed import EVENTS, live, minute
from tests.wearables import DAY, EVENING, STEPS, imported, lines, rewards, send, walked

BOTH = lines(DAY) + lines(DAY, "p2")


@pytest.fixture
def study(service):
    return walked(service, ("p1", "p2"))


def actions(study):
    return [entry["action"] for entry in study.items("/actions")]


def test_a_reward_is_the_sum_from_the_moment_up_to_the_windows_end(study):
    answer = imported(study, lines(DAY) + lines({-1: 1, 5: 0, 900: 1}, "p2"))

    assert rewards(study) == {1: 30, 2: 7}
    assert rewards(study, "p2") == {1: 0}
    assert (answer["new"], answer["left_alone"], answer["warnings"]) == (3, {"no_rows": 1}, [])
    assert actions(study)[-1] == "import_outcomes"
    assert_verifies(study)


def test_a_dry_run_shows_what_is_then_stored_and_a_repeat_does_nothing(study):
    logged = actions(study)
    preview = imported(study, BOTH, dry_run=True)
    assert (rewards(study), actions(study)) == ({}, logged)

    assert imported(study, BOTH) == preview | {"dry_run": False}
    again = imported(study, BOTH)

    assert [value["value"] for value in preview["values"]] == [30, 7, 30, 7]
    assert (again["new"], again["corrected"], again["unchanged"]) == (0, 0, 4)
    assert (study.count("rewards"), actions(study)) == (4, [*logged, "import_outcomes"])


def test_a_changed_sum_is_a_logged_correction_and_can_be_changed_back(study):
    imported(study, lines(DAY))

    answer = imported(study, lines(DAY | {30: 5}), reason="a late sync")

    assert [(one["replaces"], one["value"]) for one in answer["values"]] == [(30, 35)]
    correction = study.items("/actions")[-1]
    assert (correction["action"], correction["reason"]) == ("correct_reward", "a late sync")
    assert imported(study, lines(DAY))["corrected"] == 1
    assert rewards(study) == {1: 30, 2: 7}
    assert_verifies(study)


@pytest.mark.parametrize("outcome", [{}, {"outcome": "active"}])
def test_a_file_undoes_no_retraction_and_no_correction_by_hand(study, outcome):
    imported(study, lines(DAY), **outcome)
    for index, value in ((1, 12), (2, None)):
        values = {"outcomes": {"active": value}} if outcome else {"reward": value}
        body = values | {"correction": True, "reason": "the dog wore it"}
        expect(study.post(f"/participants/p1/decisions/{index}/reward", body), 201)

    answer = imported(study, lines(DAY), **outcome)

    assert answer["left_alone"] == {"retracted": 1, "corrected_by_hand": 1}
    assert answer["values"] == []


def test_a_further_outcome_is_stored_and_corrected_beside_the_reward(study):
    imported(study, lines(DAY), outcome="active")
    imported(study, lines(DAY | {1: 1}), outcome="active")

    assert (study.trace(1)["outcomes"], rewards(study)) == ({"active": 31}, {})
    assert actions(study)[-1] == "correct_outcome"
    assert "one of active" in refusal(send(study, BOTH, outcome="sleep"), 422, "invalid_input")
    assert_verifies(study)


def test_a_window_waits_until_that_persons_rows_reach_its_end(study):
    unsynced = {-1: 1, 0: 10, 59: 20, 60: "NA", 10**6: ""}

    answer = imported(study, lines(unsynced) + lines(DAY, "p2"))

    assert (rewards(study), answer["left_alone"]) == ({}, {"not_over": 2})
    imported(study, lines(unsynced), complete=True)
    assert rewards(study) == {1: 30}


def test_a_window_that_is_not_over_by_the_studys_clock_waits(study):
    answer = imported(study, lines(DAY | {3_000: 1}), minutes=12 * 60, complete=True)

    assert (rewards(study), answer["left_alone"]) == ({1: 530}, {"not_over": 1})
    assert "after the study's clock: 1" in answer["warnings"][0]


def test_a_later_file_that_begins_within_a_window_stores_no_part_of_it(study):
    imported(study, lines({-1: 1, 0: 10, EVENING: 3, EVENING + 10: 4}))
    later = lines({EVENING + 20: 5, EVENING + 60: 0})

    assert imported(study, later)["left_alone"] == {"earlier": 1, "cut_off": 1}
    imported(study, lines({EVENING: 3, EVENING + 10: 4}) + later)
    assert imported(study, later)["corrected"] == 0
    assert rewards(study) == {1: 10, 2: 12}


def test_a_first_window_that_the_rows_begin_in_is_stored_with_a_warning(study):
    answer = imported(study, lines({10: 4, 60: 0}))

    assert rewards(study) == {1: 4}
    assert "before the person's first row: 1" in answer["warnings"][0]


def test_joined_files_count_a_row_once_and_may_not_disagree(study):
    answer = imported(study, lines(DAY) + "id,time,value\n" + lines(DAY))
    detail = refusal(send(study, lines(DAY) + lines({59: 21})), 422, "invalid_table")

    assert rewards(study) == {1: 30, 2: 7}
    assert "count only once: 6" in answer["notes"][-1]
    assert detail.startswith("row 8, column value: row 4 gives this person another value")


def test_bad_rows_are_named_and_their_people_can_be_left_out(study):
    rows = BOTH + "p2,soon,1\n" + lines({3: "many"}, "p2") + lines({1: 1, 2: 1}, "P1")

    refused = expect(send(study, rows), 422)

    assert [(one["row"], one["column"]) for one in refused["problems"]] == [
        (14, "time"), (15, "value"), (16, "id"),
    ]  # fmt: skip
    assert "'P1' is not enrolled, but 'p1' is" in refused["detail"]
    assert (study.count("rewards"), study.count("imported_values")) == (0, 0)
    assert imported(study, rows, leave_out=True)["left_out"] == refused["problems"]
    assert (rewards(study), rewards(study, "p2")) == ({1: 30, 2: 7}, {})


@pytest.mark.parametrize("row", ["p1,2027-01-04T08:03Z\n", ",2027-01-04T08:03Z,1\n"])
def test_a_row_that_may_be_anyones_cannot_be_left_out(study, row, monkeypatch):
    monkeypatch.setattr(problems, "MAX_NAMED", 2)
    strangers = "".join(lines({1: 1}, who) for who in "abc")

    refused = expect(send(study, BOTH + strangers + row, leave_out=True), 422)

    assert [one["row"] for one in refused["problems"]] == [17]


def test_a_sum_out_of_range_is_refused_or_clipped_as_the_protocol_says(study):
    rows = lines(DAY) + lines(DAY | {1: 2_000}, "p2")

    assert "sums to 2030" in refusal(send(study, rows), 422, "invalid_table")
    assert study.count("rewards") == 0
    expect(study.amend(out_of_range="clip"), 201)
    assert "outside the protocol's range" in imported(study, rows)["warnings"][0]
    assert rewards(study, "p2")[1] == 1_000
    assert imported(study, rows)["unchanged"] == 4
    assert_verifies(study)


@pytest.mark.parametrize(
    ("action", "more", "stored"),
    [
        ("withdraw", {}, 0),
        ("withdraw", {"accept_late_data": True}, 2),
        ("erase", {"confirm": "p2"}, 0),
        ("pause", {}, 2),
    ],
)
def test_a_withdrawal_and_an_erasure_are_respected(study, action, more, stored):
    expect(study.staff(action, "p2", **more), 200)

    answer = imported(study, BOTH)

    assert answer["new"] == 2 + stored
    assert ("withdrew or were erased: 1" in " ".join(answer["warnings"])) == (not stored)
    assert len(rewards(study, "p2")) == stored
    assert_verifies(study)


def test_an_id_is_found_as_a_spreadsheet_or_a_mac_rewrites_it(service):
    study = walked(service, ("p1", "101", "é1"))

    assert imported(study, lines(DAY, "101.0"))["new"] == 2
    assert imported(study, lines(DAY, "e\u03011"))["new"] == 2


def test_a_closed_study_takes_no_file(study):
    expect(study.change("close"), 200)

    refusal(send(study, BOTH), 409, "study_closed")


def asked_in(service, zone, *moments):
    """A study in which p1 lives in this zone, and had an event at each of these moments."""
    study = service.study(**EVENTS | {"reward": STEPS["reward"], "days": 330, "timezone": zone})
    for moment in moments:
        live(study, moment)
    return study


def a_day_after(study, moment):
    expect(study.set_clock(datetime.fromisoformat(moment) + timedelta(days=1)), 200)


def test_times_without_an_offset_are_never_guessed(service):
    study = asked_in(service, "Europe/Oslo", "2027-01-04T10:00+01:00")
    a_day_after(study, "2027-01-04T10:00Z")
    rows = "".join(f"p1,2027-01-04 {hour:02}:30,{hour}\n" for hour in range(7, 13))

    detail = refusal(send(study, rows), 422, "invalid_table")
    sums = [
        imported(study, rows, times=times, dry_run=True)["values"][0]["value"]
        for times in ("utc", "local")
    ]

    assert "say which with times" in detail
    assert sums == [9, 10]


def test_an_hour_that_the_clocks_repeat_gives_no_sum(service):
    fixed = {"policy": "fixed"}  # so that no night's update is due
    study = service.study(
        starts_at=datetime.fromisoformat("2027-10-30T00:00Z"),
        **EVENTS | fixed | {"reward": STEPS["reward"], "timezone": "Europe/Oslo"},
    )
    for moment in ("00:00+02:00", "02:00+01:00", "04:00+01:00"):
        live(study, f"2027-10-31T{moment}")
    a_day_after(study, "2027-10-31T00:00Z")
    rows = "".join(
        f"p1,2027-10-31 {hour:02}:00,{value}\n"
        for value, hour in enumerate([0, 1, 2, 2, 3, 4, 5], start=1)
    )

    answer = imported(study, rows, times="local")

    assert [value["value"] for value in answer["values"]] == [1, 6]
    assert answer["left_alone"] == {"unclear_time": 1}
    assert "The first is row 4." in answer["warnings"][0]


def test_local_times_go_by_the_zone_that_was_on_record_then(service):
    study = asked_in(service, "Europe/Oslo", "2027-01-04T10:00+01:00", "2027-01-05T10:00-05:00")
    a_day_after(study, "2027-01-05T00:00Z")
    expect(study.staff("amend", timezone="America/New_York"), 200)
    live(study, "2027-01-06T10:00-05:00")
    a_day_after(study, "2027-01-07T00:00Z")
    rows = "".join(
        f"p1,2027-01-0{day} {hour:02}:00,{day * 100 + hour}\n"
        for day in (4, 5, 6)
        for hour in range(9, 18)
    )

    answer = imported(study, rows, times="local")

    assert [value["value"] for value in answer["values"]] == [410, 610]
    assert answer["left_alone"] == {"unclear_time": 1}  # the phone had moved, and the record not


def test_a_request_without_at_has_the_moment_of_its_arrival(service):
    study = service.study(**STEPS)
    decide_all(study, [1, 2, 3])

    assert "Points without `at`" in imported(study, lines(DAY))["notes"][-1]
    assert rewards(study) == {1: 30, 2: 7}


def test_a_point_decided_ahead_needs_a_notification_time_and_must_not_be_cancelled(service):
    study = service.study(**STEPS, ahead_days=2)
    expect(study.staff("amend", notification_times={"morning": "08:30"}), 200)
    live(study, minute(0), day=1, time_of_day="morning")
    expect(study.post("/participants/p1/decisions/ahead", {"days": 2}), 201)
    expect(study.set_clock(minute(120, day=2)), 200)
    expect(study.staff("pause"), 200)
    expect(study.set_clock(minute(0, day=4)), 200)
    second_and_third_day = {1_440: 100, 1_440 + 80: 9, 2_880 + 40: 5, 4_000: 0}

    answer = imported(study, lines(DAY | second_and_third_day))

    assert rewards(study) == {1: 30, 3: 9}
    assert "no_moment" in answer["left_alone"]
    assert_verifies(study)


def test_each_component_takes_its_own_file(service):
    study = service.study(**STEPS, components={"walk": {}, "sit": {"policy": "fixed"}})
    indices = {
        name: live(study, minute(0), day=1, time_of_day="morning", component=name)["index"]
        for name in ("sit", "walk")
    }
    expect(study.set_clock(minute(900)), 200)

    assert "component: required" in refusal(send(study, lines(DAY)), 422, "invalid_input")
    imported(study, lines(DAY), component="walk")
    imported(study, lines(DAY), component="sit", minutes=30)

    assert rewards(study) == {indices["walk"]: 30, indices["sit"]: 10}
    assert_verifies(study)


def test_a_long_history_is_stored_in_batches_and_verifies(service, monkeypatch):
    monkeypatch.setattr("app.service.imports.importing.VALUES_IN_A_BATCH", 3)
    study = service.study(**STEPS, action_cost=0.2)
    decide_all(study, range(1, 22))
    for shift in (0, 1):
        imported(study, lines({720 * point: point % 7 + shift for point in range(21)}))

    assert rewards(study) == {point + 1: point % 7 + 1 for point in range(20)}
    study.update()
    assert_verifies(study)


def test_a_failure_before_the_import_is_accepted_stores_nothing(start_service):
    study = walked(start_service(tick_seconds=3_600), ("p1", "p2"))

    with failing_inserts(study.service, "staff_actions"):
        assert send(study, BOTH).status_code == 503

    assert (study.count("rewards"), study.count("imported_values")) == (0, 0)


@pytest.mark.parametrize("then", ["restart", "repeat", "export", "close"])
def test_an_import_that_is_cut_short_is_finished(start_service, then):
    service = start_service(tick_seconds=3_600)
    study = walked(service, ("p1", "p2", "p3", "p4"))
    with failing_inserts(service, "rewards"):
        answer = imported(study, BOTH + lines(DAY, "p3") + lines(DAY, "p4"))
    assert not answer["finished"]
    expect(study.staff("erase", "p3", confirm="p3"), 200)
    expect(study.staff("withdraw", "p4"), 200)
    assert study.count("imported_values") == 3

    {
        "restart": start_service,
        "repeat": lambda: imported(study, BOTH),
        "export": study.export,
        "close": lambda: expect(study.change("close"), 200),
    }[then]()

    wait_for(lambda: then != "restart" or not study.count("imported_values"))
    assert rewards(study) == rewards(study, "p2") == {1: 30, 2: 7}
    assert (study.count("rewards"), actions(study).count("import_outcomes")) == (4, 1)
    assert_verifies(study)


def test_decisions_and_a_stop_do_not_wait_for_an_import(start_service):
    study = walked(start_service(tick_seconds=3_600), ("p1", "p2"))

    with ThreadPoolExecutor(1) as pool, held_inserts(study.service, "imported_values") as held:
        importing = pool.submit(imported, study, BOTH)
        held()
        live(study, minute(0, day=2), day=2, time_of_day="morning")
        expect(study.change("pause"), 200)
        assert not importing.done()
        study.service.sql("SELECT pg_terminate_backend(:pid)", pid=held())

    assert study.count("rewards") == 0


def test_a_stop_pushes_a_stuck_import_aside_and_nothing_of_it_is_lost(start_service):
    study = walked(start_service(tick_seconds=3_600), ("p1", "p2"))

    with ThreadPoolExecutor(1) as pool, held_inserts(study.service, "rewards") as held:
        importing = pool.submit(imported, study, BOTH)
        held()
        expect(study.change("pause"), 200)
        assert not importing.result()["finished"]

    assert imported(study, BOTH)["unchanged"] == 4


def test_in_a_live_trial_a_row_from_the_future_does_not_show_that_all_has_come(start_service):
    now = [minute(0)]
    study = start_service(live_time=lambda: now[0], tick_seconds=3_600).study("live", **STEPS)
    expect(study.decide(1, sensed()), 201)
    now[0] = minute(120)

    answer = imported(study, lines({-1: 1, 5: 1, 10**6: 1}))

    assert (answer["new"], answer["left_alone"]) == (0, {"not_over": 1})


def test_a_file_gives_dispatched_points_their_outcomes_but_replaces_no_answer(service):
    study = service.study(
        **STEPS | {"state": {}, "baseline": {"intercept": PRIOR}},
        dispatch={"times": {"morning": "08:30", "evening": "20:00"}},
        texts={"walk": {"text": "Walk?"}},
        question={"text": "How far?", "number": True, "after_minutes": 60, "open_minutes": 60},
    )
    expect(study.set_clock(minute(900)), 200)

    assert "outcome: required" in refusal(send(study, lines(DAY)), 422, "invalid_input")
    imported(study, lines(DAY), outcome="active")

    assert [study.trace(index)["outcomes"]["active"] for index in (1, 2)] == [520, 7]
    assert_verifies(study)


def test_the_command_previews_stores_and_names_its_options(study, tmp_path):
    file = tmp_path / "steps.csv"
    file.write_text("Id;ActivityMinute;Steps\np1;4.1.2027 8:00;1,5\np1;13.1.2027 9:00;2\n")

    def run(*options):
        url = study.service.runtime.database_url
        return rebandit(
            "rewards", "import", study.id, file, "--minutes", 60, *options, database_url=url
        ).stdout

    with pytest.raises(CommandError, match=r"row 2, .* say which with --times utc or local"):
        run()
    assert "2027-01-04 08:00+00:00" in run("--times", "utc", "--dry-run")
    assert rewards(study) == {}
    assert "Stored 1 new" in run("--times", "utc")
    assert rewards(study) == {1: 1.5}


@pytest.mark.slow
@pytest.mark.parametrize(("typed", "stored"), [("y", {1: 30, 2: 7}), ("n", {})])
def test_in_a_terminal_the_command_asks_first_and_it_reads_a_pipe(study, typed, stored):
    keyboard, terminal = os.openpty()
    os.write(keyboard, f"{typed}\n".encode())
    script = '"$0" rewards import "$1" <(printf %s "$2") --minutes 60'

    finished = subprocess.run(
        ["bash", "-c", script, BIN / "rebandit", study.id, "id,time,value\n" + lines(DAY)],
        env=environment(database_url=study.service.runtime.database_url),
        stdin=terminal,
        capture_output=True,
        text=True,
        check=False,
    )
    os.close(keyboard)
    os.close(terminal)

    assert "Would store 2 new" in finished.stdout, finished.stderr
    assert (rewards(study), finished.returncode) == (stored, 0 if stored else 1)
