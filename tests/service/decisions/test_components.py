from concurrent.futures import ThreadPoolExecutor

import pytest

from app.service.monitoring.overview import PageFilter, count_scope_of, overview
from app.store.audit.staff_actions import Actor
from app.store.monitoring import participation
from tests.designs import COMPONENTS, ask, on_day, page
from tests.harness import expect, refusal
from tests.messy import assert_verifies
from tests.sensing import PRIOR, SENSING
from tests.service.monitoring.test_monitoring import ongoing

TWO = SENSING | {"components": COMPONENTS}
SENDING = TWO | {"send": "always"}
WORKDAYS = ["monday", "tuesday", "wednesday", "thursday", "friday"]


def totals(study):
    runtime = study.service.runtime
    with runtime.requests.connect() as db:
        return participation.totals(db, count_scope_of(runtime, db, runtime.study(study.id)))


def test_a_request_names_its_component_only_where_it_must(service, study):
    own = service.study(**TWO)

    assert expect(ask(own, 1, "morning"), 201)["component"] == "walk"
    for asked, cause in [
        ((own, 1, "evening"), "component: required, since plan and walk both have evening"),
        ((own, 1, "morning", "plan"), "time_of_day: must be one of evening"),
        ((own, 1, "morning", "swim"), "component: must be one of walk, plan"),
        ((study, 1, "morning", "walk"), "component: the study has none"),
    ]:
        assert refusal(ask(*asked), 422, "invalid_input") == cause
    expect(ask(own, 1, "morning", "walk"), 200)


def test_each_has_its_own_order_draws_rewards_and_outcomes(service):
    plan = {"reward": {"min": 0, "max": 500}, "outcomes": {"mood": {"min": 1, "max": 5}}}
    components = COMPONENTS | {"plan": COMPONENTS["plan"] | plan}
    study = service.study(**TWO | {"components": components, "days": 2})
    walk = expect(ask(study, 1, "evening", "walk"), 201)
    on_day(study, 2)
    expect(ask(study, 2, "morning", reward=3), 201)

    late = expect(ask(study, 2, "evening", "plan"), 201)
    refusal(ask(study, 2, "evening", "walk", 400), 422, "invalid_input")
    last = expect(ask(study, 2, "evening", "walk", 4), 201)
    refusal(study.reward(last["index"], 1, outcomes={"mood": 2}), 422, "invalid_input")
    on_day(study, 3)
    expect(ask(study, 3, "evening", "plan", 400, route="reports"), 201)
    expect(ask(study, 3, "morning", "walk", 5, route="reports"), 201)
    expect(study.reward(late["index"], None, outcomes={"mood": 2}), 201)
    study.update()

    rows = [row for row in study.export() if row["status"] == "decided"]
    assert [(r["component"], r["step"], float(r["reward"]), r["outcome_mood"]) for r in rows] == [
        ("walk", "2", 3, ""),
        ("walk", "3", 4, ""),
        ("plan", "2", 400, "2"),
        ("walk", "4", 5, ""),
    ]
    assert len({walk["seed"], late["seed"], last["seed"]}) == 3
    assert study.get("/policies/latest")["rewards_used"] == 3
    assert_verifies(study)


def test_one_component_may_be_asked_after_anothers_later_point(service):
    study = service.study(**TWO)

    expect(ask(study, 1, "evening", "plan"), 201)
    expect(ask(study, 1, "morning"), 201)

    latest = study.get("/participants/p1/status")["last_recorded_by_component"]
    assert latest == {"plan": 2, "walk": 1}
    assert_verifies(study)


def test_a_pause_a_withdrawal_and_an_erasure_hold_for_all(service):
    study = service.study(**SENDING)
    expect(study.staff("pause"), 200)
    paused = [expect(ask(study, 1, "evening", name), 201) for name in COMPONENTS]
    expect(study.staff("withdraw"), 200)
    on_day(study, 2)

    assert [answer["unavailable_reason"] for answer in paused] == ["paused"] * 2
    for name in COMPONENTS:
        refusal(ask(study, 2, "evening", name), 409, "withdrawn")
    assert expect(study.staff("erase", confirm="p1"), 200)["deleted"]["decisions"] == 2


@pytest.mark.parametrize("cap", ["max_messages_per_day", "min_points_between_messages"])
def test_a_studys_cap_is_exact_when_both_ask_at_once(service, cap):
    study, people = service.study(**SENDING | {cap: 1}), [f"n{n}" for n in range(12)]
    for who in people:
        study.enrol(who)

    def answer(asked):
        return expect(ask(study, 1, "evening", asked[1], who=asked[0]), 201)

    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(answer, [(who, name) for who in people for name in COMPONENTS]))

    for pair in zip(answers[::2], answers[1::2], strict=True):
        assert {(one["action"], one["unavailable_reason"]) for one in pair} == {(1, None), (0, cap)}
    assert_verifies(study)


def test_a_components_cap_counts_its_own_and_a_state_can_count_anothers(service):
    state = SENSING["state"] | {"plans": {"from": "action", "component": "plan", "window": 4}}
    components = COMPONENTS | {"walk": COMPONENTS["walk"] | {"max_messages_per_day": 1}}
    baseline = {"intercept": PRIOR, "plans": PRIOR}
    study = service.study(
        **SENDING | {"components": components, "state": state, "baseline": baseline}
    )

    for day in (1, 2, 3):
        on_day(study, day)
        points = [("morning", "walk"), ("evening", "walk"), ("evening", "plan")]
        answers = [expect(ask(study, day, *point), 201) for point in points]
        assert [answer["action"] for answer in answers] == [1, 0, 1]
        assert answers[0]["state"]["plans"] == (day - 1) / 4
    assert_verifies(study)


def test_a_weekend_is_not_due_and_raises_nothing(service):
    study = service.study(**SENSING | {"weekdays": WORKDAYS, "days": 12, "send": "always"})

    for day in range(1, 13):
        on_day(study, day)
        for time in ("morning", "evening") if day not in (6, 7) else ():
            expect(ask(study, day, time, reward=day % 9), 201)

    found = totals(study)
    assert study.items("/incidents") == []
    assert (found.points, found.decisions, found.outcomes_due, found.outcomes) == (20, 20, 19, 19)
    assert "100%" in page(study, "/participants/p1")
    assert study.sql("SELECT * FROM audit.missing_points WHERE study_id = :study") == []
    assert [row["day"] for row in study.export()][8:12] == ["5", "5", "8", "8"]
    friday, monday = study.trace(10), study.trace(15)
    assert (friday["reward"], monday["dosage"]) == (8, pytest.approx(1))
    assert_verifies(study)


def test_silence_on_scheduled_days_is_still_red(service):
    study = service.study(**SENSING | {"weekdays": WORKDAYS})
    on_day(study, 5)
    expect(ask(study, 5, "evening"), 201)

    on_day(study, 7)
    assert ("no_decisions", "red", None) not in ongoing(study)
    on_day(study, 9)
    assert ("no_decisions", "red", None) in ongoing(study)


def test_another_weekday_is_recorded_unrandomised_and_is_no_gap(service):
    keys = {"weekdays": ["monday"], "send": "always", "min_points_between_messages": 1}
    study = service.study(**SENSING | keys)
    assert expect(ask(study, 1, "evening"), 201)["action"] == 1
    on_day(study, 2)

    tuesday = expect(ask(study, 2, "morning", reward=7), 201)
    on_day(study, 8)

    assert (tuesday["action"], tuesday["unavailable_reason"]) == (0, "not_scheduled")
    assert study.trace(2)["reward"] == 7
    assert [expect(ask(study, 8, time), 201)["action"] for time in ("morning", "evening")] == [0, 1]
    assert "no such point on this day" in page(study, "/participants/p1/decisions/3")
    assert_verifies(study)


def test_a_component_that_falls_silent_is_noticed_and_counted_apart(service):
    study = service.study(**TWO)
    for day in range(1, 5):
        on_day(study, day)
        for time in ("morning", "evening"):
            expect(ask(study, day, time, "walk", day), 201)
    runtime = service.runtime

    def yesterday(component):
        only = PageFilter(None, component)
        seen = overview(runtime, Actor("a test"), runtime.study(study.id), only, None)
        return seen.counts.answer.days[1].points, seen.counts.answer.days[1].decisions

    (incident,) = study.items("/incidents")
    assert (incident["kind"], "plan" in incident["detail"]) == ("no_decisions", True)
    assert list(map(yesterday, (None, "walk", "plan"))) == [(3, 2), (2, 2), (1, 0)]
