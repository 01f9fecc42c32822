import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.bandit.model import summarise
from app.trial.errors import Invalid
from app.trial.learning import carryover
from app.trial.learning.terms import split_situations
from app.trial.participants.situations import Situation
from app.trial.protocol.new import check_protocol
from app.trial.protocol.notes import protocol_notes
from app.trial.states.dosage import dosage, future_slow_dosage, slow_dosage
from tests.walking import example

PROTOCOL = check_protocol({"preset": "recommended-2"})
WEAR = PROTOCOL.wear


@given(st.floats(0.5, 1), st.integers(2, 60), st.integers(0, 80))
def test_what_a_message_will_add_is_what_the_later_points_see(decay, window, points_left):
    seen = [
        slow_dosage({5: 1}, range(index - 1, 0, -1), decay, window)
        for index in range(6, 6 + points_left)
    ]

    assert math.fsum(seen) == pytest.approx(future_slow_dosage(points_left, decay, window))
    assert slow_dosage(
        dict.fromkeys(range(99), 1), range(98, 0, -1), decay, window
    ) == pytest.approx(1)


def fitted(of_slow_dosage, of_interaction, favour=0.0):
    """People differ a lot in their level. With `favour`, those who do well get more messages."""
    rng = np.random.default_rng(0)

    def person():
        level, actions, rows = rng.normal(), {}, []
        for index in range(1, 101):
            slow = slow_dosage(actions, range(index - 1, 0, -1), WEAR.decay, WEAR.window)
            actions[index] = int(rng.random() < 0.5 + favour * np.sign(level))
            rows.append(Situation({}, dosage(actions, index), 1, slow, point=index))
        _, dosages = split_situations(rows)
        features = carryover.features(WEAR, dosages, np.array(list(actions.values())))
        signal = features[:, -2:] @ (of_slow_dosage, of_interaction) + 0.3 * features[:, 1]
        return features, level + signal + rng.normal(size=100)

    data = summarise((person() for _ in range(300)), len(carryover.TERMS))
    return carryover.estimate(PROTOCOL, WEAR, carryover.evidence(data, 1.0), 1.0)


@pytest.mark.parametrize("planted", [(0, 0), (-0.6, 0), (0, -0.6)])
def test_it_finds_the_slow_terms_that_are_there_and_no_others(planted):
    found = fitted(*planted)

    assert (found.presence > 0.5).tolist() == [bool(weight) for weight in planted]
    assert found.costs().mean == pytest.approx([0, *planted], abs=0.15)


def test_who_gets_messages_is_mostly_not_taken_for_what_they_do():
    """Between these people, a full slow dosage goes with rewards that are higher by 3."""
    assert abs(fitted(0, 0, favour=0.25).costs().mean[:2].sum()) < 0.3


@pytest.mark.parametrize("stored", [[], {}, {"mean": "x"}, 3])
def test_a_malformed_one_gives_no_costs(stored):
    assert np.isnan(carryover.Carryover.from_json(stored).costs().mean).all()


def test_only_the_new_preset_has_it_and_it_needs_a_learned_cost():
    assert check_protocol({"preset": "recommended"}).wear is None
    assert check_protocol({"preset": "recommended-2", "delayed_cost": "fixed"}).wear is None
    with pytest.raises(Invalid, match='wear: it needs delayed_cost = "learned"'):
        check_protocol({"wear": {}})


def test_states_that_can_hide_the_cost_are_noted():
    def noted(preset):
        protocol = check_protocol(example("brushing.toml") | {"preset": preset})
        return [note.split()[0] for note in protocol_notes(protocol)]

    assert noted("recommended") == ["state.recent_brushing", "state.recent_messages"]
    assert noted("recommended-2") == []
