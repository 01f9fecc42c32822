"""`verify` holds what is stored to the rules, even where the service would repeat its mistake."""

import pytest

from app.trial.assignment.planning import Planner
from app.trial.assignment.rules import Rules
from app.trial.participants.plans import Plan
from app.trial.participants.stops import SettingsInForce
from tests.harness import FORCE, expect
from tests.messy import findings_in, mismatches
from tests.sensing import SENSING, sensed
from tests.service.decisions.test_ahead import TIMES, fetch
from tests.timed import live, minute

ALWAYS = SENSING | {"send": "always", "ahead_days": 2}


def broken_rules(study):
    return {found.field for found in findings_in(study.service.runtime, study.id)}


@pytest.fixture
def own_service(start_service):
    """Since these tests put faults into it."""
    return start_service()


@pytest.mark.parametrize("is_ahead", [False, True])
def test_a_message_during_a_stop_is_named(own_service, monkeypatch, is_ahead):
    monkeypatch.setattr(SettingsInForce, "stop_of", lambda *_: None)
    study = own_service.study(**ALWAYS)
    if is_ahead:
        fetch(study, 2, state={"steps": 1})
    expect(study.staff("pause"), 200)
    if not is_ahead:
        assert expect(study.decide(1, sensed()), 201)["action"] == 1

    assert broken_rules(study) == {"stop"}


@pytest.mark.parametrize(
    ("cap", "limit"),
    [
        ("max_messages_per_day", 1),
        ("max_messages_per_week", 1),
        ("min_points_between_messages", 1),
        ("min_minutes_between_messages", 800),
    ],
)
@pytest.mark.parametrize("is_ahead", [False, True])
def test_a_message_beyond_a_cap_is_named(own_service, monkeypatch, cap, limit, is_ahead):
    monkeypatch.setattr(Rules, "cap_reached", lambda *_: None)
    study = own_service.study(**ALWAYS, **{cap: limit})
    if is_ahead:
        expect(study.staff("amend", notification_times=TIMES), 200)
        fetch(study, 1, state={"steps": 1})
    else:
        live(study, minute(0), time_of_day="morning")
        live(study, minute(720), time_of_day="evening")

    assert broken_rules(study) == {cap}


def test_a_follower_without_its_leader_is_named(own_service, monkeypatch):
    monkeypatch.setattr(Rules, "cap_reached", lambda *_: None)
    study = own_service.study(**ALWAYS, components={"tip": {}, "ask": {"only_after": "tip"}})
    live(study, minute(0), component="ask", time_of_day="morning")

    assert broken_rules(study) == {"only_after"}


def test_a_decision_after_a_later_report_is_named(own_service, monkeypatch):
    monkeypatch.setattr("app.service.decisions.decide._check_order", lambda *_: None)
    study = own_service.study(**ALWAYS)
    for index in (2, 1):
        expect(study.decide(index, sensed()), 201)

    assert broken_rules(study) == {"out_of_order"}


def test_a_cancellation_without_a_cause_is_named(own_service, monkeypatch):
    study = own_service.study(**ALWAYS)
    with monkeypatch.context() as faulty:
        faulty.setattr(
            Planner, "_reviewed_plan", lambda _, __, held, ___: held.plan.cancelled("paused")
        )
        fetch(study, 2, state={"steps": 1})

    assert broken_rules(study) == {"unavailable_reason", "cause"}


def test_a_change_to_a_past_point_is_named(own_service, monkeypatch):
    study = own_service.study(**ALWAYS)
    fetch(study, 2, state={"steps": 1})
    study.set_clock(minute(0, 2))
    with monkeypatch.context() as faulty:
        faulty.setattr(Plan, "is_to_come", lambda *_: True)
        expect(study.staff("pause"), 200)

    found = findings_in(own_service.runtime, study.id)

    assert any("changed a past point" in str(finding) for finding in found)


def test_hyperparameters_that_rest_on_an_excluded_participant_are_named(own_service):
    study = own_service.study(**SENSING)
    for index in (1, 2):
        study.go_to(index)
        expect(study.decide(index, sensed(reward=3)), 201)
    study.update()
    expect(study.staff("exclude"), 200)
    study.settle()
    assert broken_rules(study) == set()

    study.sql(FORCE + "UPDATE policies SET restarted = false WHERE study_id = :study")

    assert "restarted" in broken_rules(study)


@pytest.mark.parametrize(
    "edit",
    [
        "DELETE FROM plans WHERE unavailable_reason = 'cancelled'",
        "DELETE FROM plans",
        "UPDATE plans SET unavailable_reason = NULL, cause = NULL",
        "UPDATE plans SET moment = moment - interval '1 second'",
        "UPDATE plans SET withheld = true",
        "UPDATE participants SET plans_reviewed = NULL",
        "UPDATE decisions SET origin = 'asked'",
    ],
)
def test_a_changed_plan_is_noticed(own_service, edit):
    study = own_service.study(**ALWAYS)
    fetch(study, 2, state={"steps": 1})
    expect(study.staff("pause"), 200)
    assert broken_rules(study) == set()

    study.sql(FORCE + edit)

    assert mismatches(own_service.runtime.database_url, study.id)
