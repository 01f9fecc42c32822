import pytest

from app.trial.errors import Invalid
from app.trial.protocol.new import check_protocol
from app.trial.protocol.notes import protocol_notes
from benchmarks.budgets import MESSAGES, spending
from tests.sensing import SENSING
from tests.timed import BUDGET, EVENTS, split_at


def test_days_of_2_to_40_points_get_their_budget_evenly():
    mean, thirds = spending("2 to 40, anew each day", people=40, seed=1)

    assert mean == pytest.approx(MESSAGES, rel=0.1)
    assert max(thirds) <= 1.25


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (SENSING | {"triggered": True}, "times_of_day: triggered points have none"),
        (SENSING | {"times_of_day": []}, "times_of_day: give at least one"),
        ({"triggered": True}, 'it needs design = "custom"'),
        (EVENTS | {"max_points_per_day": 289}, "max_points_per_day"),
        (EVENTS | {"policy": "budget"}, "needs {messages_per_day, expected_points}"),
        (SENSING | split_at("12:00"), "only triggered points can be split"),
        (EVENTS | split_at("12:00", "12:00"), "give each time once"),
        (EVENTS | split_at("00:00", "12:00"), "the first block begins with the day"),
        (EVENTS | split_at("noon"), "split_at"),
        (EVENTS | {"ahead_days": 1}, "cannot be decided ahead"),
        (SENSING | {"ahead_days": 15}, "ahead_days"),
        (EVENTS | {"min_points_between_messages": 1}, "use min_minutes_between_messages"),
        (SENSING | {"components": {"a": {"only_after": "a"}}}, "must name another component"),
        (SENSING | {"components": {"a": {"max_points_per_day": 3}}}, "it needs triggered = true"),
    ],
)
def test_a_protocol_that_cannot_work_is_refused_with_its_cause(keys, cause):
    with pytest.raises(Invalid) as refused:
        check_protocol(keys)
    assert cause in refused.value.detail


def test_a_budget_that_is_unused_or_out_of_reach_gets_a_note():
    unused = check_protocol(EVENTS | BUDGET | {"policy": "fixed"})
    tight = check_protocol(EVENTS | BUDGET | {"budget": BUDGET["budget"] | {"lower": 0.4}})

    assert protocol_notes(check_protocol(EVENTS | BUDGET)) == []
    assert "not used" in protocol_notes(unused)[0]
    assert "cannot be met" in protocol_notes(tight)[0]
