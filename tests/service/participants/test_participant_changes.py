from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy.exc import DBAPIError

from tests.harness import START, bearer, expect, refusal, report
from tests.messy import assert_verifies

BERLIN_8 = datetime(2027, 1, 4, 7, tzinfo=UTC)


def statuses(study, who="p1"):
    query = "SELECT status FROM audit.points WHERE study_id = :study AND participant_id = :who"
    return " ".join(row.status for row in study.sql(f"{query} ORDER BY index", who=who))


def test_a_traveller_sets_their_own_time_zone_and_loses_no_decision(service):
    study = service.study(starts_at=BERLIN_8)
    token = study.enrol("flyer", timezone="America/Los_Angeles")["token"]
    refusal(study.decide(1, who="flyer"), 409, "too_early")

    moved = study.post("/participants/flyer/amend", {"timezone": "Europe/Berlin"}, token)

    assert expect(moved, 200)["timezone"] == "Europe/Berlin"
    assert len(study.play([2] * 14, who="flyer")) == 14
    (change,) = study.items("/participants/flyer/changes")
    assert change["before"] == {"timezone": "America/Los_Angeles"}
    assert (change["after"], change["actor"]) == ({"timezone": "Europe/Berlin"}, "token")
    assert_verifies(study)


def test_a_move_westwards_hides_nothing_that_is_recorded(study):
    study.play([2, 2, 2])
    expect(study.staff("amend", timezone="Pacific/Honolulu"), 200)  # where it is still day 1

    assert statuses(study) == "decided decided decided pending"
    assert_verifies(study)


def test_a_start_date_of_last_year_is_noted_and_can_be_corrected_until_a_record_exists(study):
    (note,) = study.enrol("typo", start_date="2026-01-04")["notes"]
    assert "2026-01-04, is before the study's start on 2027-01-04" in note

    assert expect(study.staff("amend", "typo", start_date="2027-01-04"), 200)["notes"] == []
    expect(study.decide(1, who="typo"), 201)

    expect(study.staff("amend", "typo", start_date="2027-01-04"), 200)  # a repeat
    refusal(study.staff("amend", "typo", start_date="2027-01-03"), 409, "already_started")
    assert len(study.items("/changes")) == 1
    assert_verifies(study)


def test_consent_dates_act_from_the_change_on(study):
    study.play([2, 2])
    expect(study.staff("amend", consent_end_date="2027-01-03"), 200)
    study.go_to(3)
    refusal(study.decide(3), 409, "outside_consent")
    expect(study.decide(2), 200)

    assert expect(study.staff("amend", consent_end_date=None), 200)["consent_end_date"] is None
    expect(study.decide(3), 201)
    assert_verifies(study)


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({"reason": "r"}, "give start_date"),
        ({"timezone": "UTC"}, "reason: required"),
        ({"timezone": None, "reason": "r"}, "timezone: must not be null"),
        ({"timezone": "Berlin", "reason": "r"}, "timezone"),
        ({"notification_times": {"noon": "12:00"}, "reason": "r"}, "notification_times"),
        ({"consent_end_date": "2027-01-01", "reason": "r"}, "consent_end_date"),
        ({"status": "active", "reason": "r"}, "status: unknown key"),
    ],
)
def test_a_bad_amendment_is_named_and_changes_nothing(study, body, named):
    study.enrol("p2", consent_start_date="2027-01-02")

    assert named in refusal(study.post("/participants/p2/amend", body), 422, "invalid_input")
    assert study.items("/changes") == []


def amend_by_token(study, **body):
    return study.post("/participants/p1/amend", body, study.token)


def test_a_token_amends_only_what_is_the_participants_to_choose(study):
    times = {"morning": "07:30"}

    assert (
        expect(amend_by_token(study, notification_times=times), 200)["notification_times"] == times
    )
    refused = amend_by_token(study, consent_end_date=None)
    assert "consent_end_date" in refusal(refused, 403, "forbidden")


def test_a_token_changes_nothing_after_a_withdrawal(study):
    times = {"morning": "07:30"}
    expect(amend_by_token(study, notification_times=times), 200)

    study.staff("withdraw")

    refusal(amend_by_token(study, timezone="Asia/Tokyo"), 409, "withdrawn")
    expect(amend_by_token(study, notification_times=times), 200)


def test_a_pause_ends_by_itself_as_its_date_begins_where_they_live(service):
    study = service.study(timezone="Asia/Tokyo", starts_at=START - timedelta(hours=8))
    assert "until" in refusal(study.staff("pause", until="2027-01-04"), 422, "invalid_input")
    backend = service.key("backend", study.id)
    paused = expect(study.staff("pause", key=backend, until="2027-01-05"), 200)
    assert (paused["status"], paused["paused_until"]) == ("paused", "2027-01-05")

    study.set_clock("2027-01-04T14:59:59Z")
    assert expect(study.decide(1), 201)["unavailable_reason"] == "paused"
    study.set_clock("2027-01-04T15:00:00Z")
    assert expect(study.decide(3), 201)["unavailable_reason"] is None

    in_view = study.sql("SELECT status FROM audit.participants WHERE study_id = :study")[0].status
    repeat = expect(study.staff("pause", until="2027-01-05"), 200)
    shown = [study.get("/participants/p1"), study.get("/participants/p1/status"), repeat]
    assert {in_view, *(p["status"] for p in [*shown, *study.items("/participants")])} == {"active"}
    assert len(study.items("/changes")) == 1
    expect(study.staff("pause"), 200)
    assert expect(study.decide(4), 201)["unavailable_reason"] == "paused"
    assert_verifies(study)


@pytest.mark.parametrize(("before", "afterwards"), [("resume", "active"), ("pause", "paused")])
def test_reinstating_undoes_a_withdrawal_and_no_more(study, before, afterwards):
    study.staff(before)
    study.staff("withdraw")
    study.go_to(5)
    refusal(study.decide(5), 409, "withdrawn")

    assert expect(study.staff("reinstate"), 200)["status"] == afterwards

    assert expect(study.decide(5), 201)["available"] == (afterwards == "active")
    assert statuses(study) == "withdrawn withdrawn withdrawn withdrawn decided pending"
    assert_verifies(study)


def test_a_change_says_who_when_why_before_and_after_and_a_repeat_adds_none(service, study):
    key = service.key("staff", study.id)
    actions = ["pause", "resume", "withdraw", "reinstate", "exclude", "include"]
    for action in actions:
        assert expect(study.staff(action, key=key), 200) == expect(study.staff(action), 200)

    changes = study.items("/changes")
    assert [change["action"] for change in changes] == actions
    assert {(c["actor"], c["reason"], c["participant_id"], c["changed_at"]) for c in changes} == {
        ("staff", "a test", "p1", "2027-01-04T08:00:00Z")
    }
    assert (changes[4]["before"], changes[4]["after"]) == ({"excluded": False}, {"excluded": True})
    assert study.count("audit.changes") == 6
    exported = service.http.get(f"{study.path}/export.changes.csv").text.splitlines()
    assert [line.split(",")[2] for line in exported] == ["action", *actions]


@pytest.mark.parametrize(
    "edit", ["participants SET status = 'paused'", "participants SET excluded = true",
             "studies SET status = 'closed'", "studies SET protocol_version = 2"]
)  # fmt: skip
def test_nothing_changes_without_a_record(study, edit):
    with pytest.raises(DBAPIError, match="append-only"):
        study.sql(f"UPDATE {edit} WHERE false")


def test_a_reinstalled_app_and_a_backend_that_lost_an_answer_learn_where_they_stand(service, study):
    backend = service.key("backend", study.id)
    assert study.get("/participants/p1/status")["last_recorded_index"] is None
    study.play([2, 3, 1])
    again = study.post("/participants", {"id": "p1", "start_date": "2027-01-04"}, backend)
    assert "/token" in refusal(again, 409, "participant_exists")

    token = expect(study.staff("token", key=backend), 200)["token"]
    status = service.http.get(f"{study.path}/participants/p1/status", headers=bearer(token))

    assert expect(status, 200).items() >= {
        "status": "active", "start_date": "2027-01-04", "timezone": "UTC", "day": 2,
        "last_recorded_index": 3, "study_status": "active",
    }.items()  # fmt: skip


def play_together(study, people, points, first=1):
    """Testers answer every survey that follows a message; the others follow a fixed pattern."""
    last = dict.fromkeys(people, 0)
    for index in range(first, first + points):
        study.go_to(index)
        for who in people:
            reward = 3 * last[who] if who.startswith("tester") else index % 4
            last[who] = expect(study.decide(index, report(reward), who), 201)["action"]


def test_excluded_test_phones_leave_no_trace_in_the_policy(service):
    study, untouched = service.study(), service.study()
    testers = ["tester a", "tester b", "tester c"]
    for who in testers:
        study.enrol(who)
    play_together(study, testers, 16)
    assert study.get("/policies/latest")["noise_variance"] != 0.85

    for who in testers:
        expect(study.staff("withdraw", who), 200)
        expect(study.staff("exclude", who), 200)
    study.settle()

    clean, prior = study.get("/policies/latest"), untouched.get("/policies/latest")
    for name in ("rewards_used", "noise_variance", "random_effects_covariance"):
        assert clean[name] == prior[name]
    untouched.go_to(16)
    first, expected = (expect(own.decide(16), 201)["probability"] for own in (study, untouched))
    assert first == pytest.approx(expected, abs=1e-12)
    assert {row["participant_id"] for row in study.export()} == {"p1"}
    marked = {(row["participant_id"], row["excluded"]) for row in study.export(excluded=True)}
    assert marked == {("p1", "0"), *((who, "1") for who in testers)}
    assert_verifies(study)


def test_after_an_exclusion_the_policy_is_that_of_a_trial_without_them(service):
    # A fixed policy gives both trials the same decisions, and they then begin to learn.
    mixed, clean = (service.study(policy="fixed") for _ in range(2))
    mixed.enrol("tester")
    clean.enrol("tester", excluded=True)
    for study in (mixed, clean):
        study.enrol("p2")
        play_together(study, ["p1", "p2", "tester"], 8)
        expect(study.amend(policy="rebandit"), 201)
        study.update("hyperparameters")
    with_tester = mixed.get("/policies/latest")

    expect(mixed.staff("exclude", "tester"), 200)
    mixed.settle()

    found, expected = (study.get("/policies/latest") for study in (mixed, clean))
    for name in ("rewards_used", "noise_variance", "random_effects_covariance", "population_mean"):
        assert found[name] == expected[name] != with_tester[name]
    expect(mixed.staff("include", "tester"), 200)
    mixed.settle()
    assert mixed.get("/policies/latest")["rewards_used"] == with_tester["rewards_used"]
    assert_verifies(mixed)
    assert_verifies(clean)


def test_the_excluded_are_in_no_rate_and_raise_no_silence(study):
    study.enrol("tester", excluded=True)
    for index in range(1, 9):
        study.go_to(index)
        study.decide(index)
        if index < 3:
            study.decide(index, who="tester")
            study.post(f"/participants/tester/decisions/{index}/delivery", {"status": "failed"})
    expect(study.post("/monitoring", {"failed_delivery_count": 1, "silent_hours": 24}), 200)

    assert study.items("/incidents") == []


@pytest.mark.parametrize(
    ("given", "noted"),
    [
        ({"id": "P1"}, "differs from 'p1'"),
        ({"id": " p1 "}, "differs from 'p1'"),
        ({"id": "p001"}, "differs from 'p1'"),
        ({"start_date": "2028-01-04"}, "365 days ahead"),
        ({"start_date": "2027-01-03"}, "before the study's start"),
        ({"consent_start_date": "2027-01-05"}, "leave out day 1"),
        ({"consent_end_date": "2027-01-03"}, "leave out day 1"),
        ({"id": "p10"}, None),
        ({"start_date": "2027-03-01", "consent_start_date": "2027-03-01"}, None),
        ({"start_date": "2027-01-03", "timezone": "Pacific/Honolulu"}, None),
    ],
)
def test_a_doubtful_enrolment_is_taken_and_noted(study, given, noted):
    body = {"id": "other", "start_date": "2027-01-04"} | given

    notes = expect(study.post("/participants", body), 201)["notes"]

    assert [noted in note for note in notes] == ([True] if noted else [])


def test_last_years_date_is_noted_in_a_study_that_is_older_than_a_year(study):
    study.set_clock("2028-06-01T08:00:00Z")

    assert "all their days are over" in study.enrol("typo", start_date="2027-06-01")["notes"][0]


def test_a_roster_gets_the_same_notes(service, study):
    roster = "id,start_date\n007,2027-01-04\n7,2027-01-04\nP1,2027-01-04\nold,2026-01-04\n"
    path = f"{study.path}/participants/import?dry_run=true"

    notes = expect(service.http.post(path, content=roster), 200)["notes"]

    assert [note.partition(":")[0] for note in notes[:4]] == ["7", "P1", "old", "Read"]


def test_a_roster_stays_sound_after_someone_on_it_is_amended(service, study):
    def upload(row):
        roster = f"id,start_date,timezone\n{row}\n"
        return service.http.post(f"{study.path}/participants/import", content=roster)

    expect(study.staff("amend", timezone="Europe/Berlin"), 200)

    for zone in ("UTC", "Europe/Berlin"):
        assert expect(upload(f"p1,2027-01-04,{zone}"), 200)["already_enrolled"] == 1
    refusal(upload("p1,2027-01-04,Asia/Tokyo"), 422, "invalid_table")
    assert study.get("/participants/p1")["timezone"] == "Europe/Berlin"
