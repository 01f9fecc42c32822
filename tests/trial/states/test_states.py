import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.trial.errors import Invalid
from app.trial.fields import parse
from app.trial.participants.history import History
from app.trial.protocol.new import check_protocol
from app.trial.states.dosage import dosage, future_dosage
from app.trial.states.miwaves import MiWavesReport
from tests.golden import MODEL, in_state
from tests.harness import report


def read(finished=True, app=True, **answers):
    return parse(MiWavesReport, {"finished_ema": finished, "app_use_flag": app, **answers})


@pytest.mark.parametrize(
    ("finished", "app", "activity", "reward"),
    [
        (True, True, True, 3),
        (True, False, True, 3),
        (True, True, False, 2),
        (True, False, "NA", 2),
        (True, True, None, 2),
        (False, True, True, 1),
        (False, False, True, 0),
    ],
)
def test_reward(finished, app, activity, reward):
    assert read(finished, app, activity_question_response=activity).reward() == reward


@pytest.mark.parametrize(
    ("finished", "use", "expected"),
    [
        (True, [], 1),
        (True, False, 1),
        (True, [0], 0),
        (True, True, 0),
        (True, None, 0),
        (True, "NA", 0),
        (False, [], 0),
    ],
)
def test_no_cannabis(finished, use, expected):
    assert read(finished, cannabis_use=use).state("morning", [])["no_cannabis"] == expected


@pytest.mark.parametrize(
    ("rewards", "expected"),
    [([], 0), ([2], 1), ([1], 0), ([3, 1], 1), ([0, 0, 3, 3, 0], 1), ([3, 3, 2, 2, 1], 0)],
)
def test_engaged(rewards, expected):
    assert read().state("evening", rewards) == in_state([expected, 1, 0]).state


@pytest.mark.parametrize("use", [[24], [-1], [3, 3], [True], [1.5], ["3"], 24, "no", {}, [[1]]])
def test_unclear_cannabis_use_is_refused(use):
    with pytest.raises(Invalid, match="cannabis_use"):
        read(cannabis_use=use)


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 3)), min_size=1), st.floats(0, 3))
def test_engineered_reward(steps, cost):
    history, seen = History(check_protocol({"action_cost": cost})), []
    for index, (action, value) in enumerate(steps, start=1):
        history.actions[index] = action
        seen.append(value)
        sd = statistics.stdev(seen) if len(seen) > 1 else 1.12

        found = history.add_report(index + 1, MiWavesReport(**report(value)))
        assert found == pytest.approx((index, value, None, sd, value - action * cost * sd))


def test_a_report_after_no_decision_rewards_nothing():
    history = History(MODEL.protocol, actions={1: 1})

    assert history.add_report(1, read()) is None
    assert history.add_report(3, read()) is None
    assert history.rewards == {}


def test_dosage_counts_a_missing_decision_as_no_message():
    every_point = dict.fromkeys(range(1, 20), 1)

    assert dosage(every_point, 10) == pytest.approx(1)
    assert dosage({3: 1, 10: 1}, 10) == 0
    assert dosage({8: 1}, 10) == pytest.approx(5 / 6 * dosage({9: 1}, 10))
    assert [future_dosage(left) for left in (0, 1, 50)] == pytest.approx([0, dosage({1: 1}, 2), 1])
