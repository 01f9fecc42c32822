from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.trial.assignment.rules import rules_for
from app.trial.errors import Invalid
from app.trial.protocol.amendments import amended
from app.trial.protocol.factors import Factor, FactorKeys
from app.trial.protocol.new import check_protocol
from app.trial.protocol.overlays import Arm, Component
from app.trial.protocol.tables import Allocation, AllocationKeys
from app.trial.schedule.points import A_MONDAY, WEEKDAYS
from tests.designs import ARMS, COMPONENTS, WHOLE


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"components": {"walk": {"times_of_day": []}}}, "components.walk.times_of_day"),
        ({"components": {"walk": {"weekdays": []}}}, "components.walk.weekdays"),
        ({"components": {"walk": {"times_of_day": ["evening", "morning"]}}}, "order of the day"),
        ({"weekdays": ["someday"]}, "weekdays.0"),
        ({"stratify_by": ["steps"]}, "stratify_by: steps must be a category"),
        ({"arms": {}}, "stratify_by: it needs `arms`"),
        ({"arms": {"a": {}}}, "arms: give two or more"),
        ({"arms": {"a": {"share": -1}, "b": {}}}, "arms.a.share"),
        ({"arms": {"a": {"share": 0.123}, "b": {}}}, "a block of over 100"),
        ({"arms": ARMS | {"pooled": {"policy": "blr"}}}, "need the same policy"),
        ({"arms": {"a": {"teaches": False}, "b": {"send": "never"}}}, "none has teaches"),
        ({"learning_component": "swim"}, "learning_component: must name"),
        ({"state": WHOLE["state"] | {"x": {"from": "action", "component": "y"}}}, "state.x.comp"),
    ],
)
def test_a_bad_design_is_refused_by_its_key(keys, cause):
    with pytest.raises(Invalid, match=cause):
        check_protocol(WHOLE | keys)


@pytest.mark.parametrize(
    "changes",
    [
        {"components": {"plan": {"every_days": 2}}},
        {"arms": {"coin": {"teaches": True}}},
        {"components": {"plan": {"only_in": ["coin"]}}},
        {"components": {"plan": {"weekdays": ["sunday"]}}},
        {"components": {"plan": {"times_of_day": ["morning"]}}},
        {"components": {"plan": {"policy": "rebandit"}}},
        {"weekdays": ["monday"]},
        {"stratify_by": []},
    ],
)
def test_what_numbers_the_points_or_draws_the_arms_cannot_be_amended(changes):
    with pytest.raises(Invalid, match=next(iter(changes))):
        amended([check_protocol(WHOLE)], changes)


def test_a_component_overlays_the_arm_but_cannot_make_it_send():
    plan = COMPONENTS["plan"] | {"send": "always"}
    protocol = check_protocol(WHOLE | {"components": COMPONENTS | {"plan": plan}})

    chances = {
        (arm, name): None if (own := protocol.keys_for(arm, name)).learns else own.fixed_probability
        for arm in ARMS
        for name in COMPONENTS
    }

    assert list(chances.values()) == [None, 1, 0.5, 1, 0, 0]


@given(st.sets(st.sampled_from(WEEKDAYS), min_size=1), st.integers(0, 6), st.integers(1, 60))
def test_scheduled_points_are_counted_as_a_calendar_would(weekdays, shift, index):
    plan = COMPONENTS["plan"] | {"weekdays": sorted(weekdays)}
    schedule = check_protocol(WHOLE | {"components": COMPONENTS | {"plan": plan}}).schedule
    start = A_MONDAY + timedelta(shift)

    points = map(schedule.point, range(1, index + 1))
    expected = [
        point.index
        for point in points
        if point.component == "plan"
        and WEEKDAYS[(start + timedelta(point.day - 1)).weekday()] in weekdays
    ]

    assert list(schedule.only("plan").scheduled(range(1, index + 1), start)) == expected
    assert schedule.only("plan").count(index, start) == len(expected)


FOR_EVENTS = ("max_points_per_day", "min_minutes_between_events")
OVERRIDES = {
    "policy": "blr",
    "reward": {"min": 0, "max": 5},
    "fixed_probability": 0.1,
    "max_messages_per_day": 1,
    "min_points_between_messages": 1,
    "messages": {"tip": 1},
    "outcomes": {"mood": {"min": 0, "max": 5}},
    "weekdays": ["monday"],
    "send": "always",
    "factors": {"tone": {"shares": {"warm": 1}}},
    "expires_after_minutes": 5,
    "min_minutes_between_messages": 5,
    "max_messages_per_week": 1,
    "max_points_per_day": 2,
    "budget": {"messages_per_day": 1, "expected_points": 2},
    "min_minutes_between_events": 5,
    "every_days": 14,
    "first_day": 3,
    "action_cost": 0.3,
    "first_reward_sd": 2,
    "delayed_cost": "fixed",
    "allocation": {"upper": 0.6},
    "baseline": {"intercept": {"mean": 1, "sd": 2}},
    "advantage": {"intercept": {"mean": 1, "sd": 2}},
    "dosage": {"sd": 2},
    "noise_variance": 2,
    "random_effects_variance": 2,
    "covariance": "diagonal",
    "shrinkage": 3,
    "fallback_probability": 0.1,
    "update_time": "05:00",
    "hyperparameter_every_days": 3,
    "warm_up": {"days": 3},
    "update_every_days": 3,
    "action_centering": False,
    "shrinkage_follows_noise": True,
    "preset": "recommended",
    "wear": {"window": 9},
    "dispatch": {"times": {"noon": "12:30"}},
    "question": {"text": "How many?", "number": True},
}
DISPATCHING = {"dispatch": {"times": {"noon": "12:00"}}, "texts": {"hello": {"text": "Hello"}}}


@pytest.mark.parametrize(
    ("table", "name"),
    [("arms", name) for name in Arm.merges] + [("components", name) for name in Component.merges],
)
def test_every_override_that_is_accepted_reaches_the_rules_and_the_words(table, name):
    def in_force(overrides):
        overlays = {
            "arms": {"a": overrides, "b": {"send": "never"}},
            "components": {"a": overrides},
        }
        protocol = check_protocol(
            {"design": "custom", "reward": {"min": 0, "max": 9}, table: overlays[table]}
            | {"delayed_cost": "learned"}
            | (DISPATCHING if name in ("dispatch", "question") else {})
            | ({"triggered": True} if name in FOR_EVENTS else {"times_of_day": ["noon"]})
        )
        rules = rules_for(protocol, *(["a", None] if table == "arms" else [None, "a"]))
        caps = [cap.value for cap in rules.caps if cap.name == name]
        return (getattr(rules.keys, name), caps), getattr(protocol, table)["a"].words()

    (value, words), (usual, usual_words) = in_force({name: OVERRIDES[name]}), in_force({})

    assert value != usual
    assert words != usual_words


def test_a_key_that_is_not_declared_overridable_is_refused():
    with pytest.raises(Invalid, match=r"components\.a\.late_hours: unknown key"):
        check_protocol({"components": {"a": {"late_hours": 1}}})


def test_an_overlay_can_set_every_key_of_a_factor():
    assert list(FactorKeys.model_fields) == list(Factor.model_fields)


def test_a_component_can_set_every_key_of_the_curve():
    assert list(AllocationKeys.model_fields) == list(Allocation.model_fields)
