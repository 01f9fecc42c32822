"""`power --stage` sizes a stage's comparison, and says how many to enrol for it."""

import json

import pytest

from app.trial.errors import Invalid
from tests.commands import rebandit_sim

PROTOCOL = """
arms = { adaptive = { share = 2 }, control = { send = "never" } }
stages.support = { among = ["adaptive"], day = 9, arms = { calls = {}, fewer = {} } }
"""


def test_a_stage_needs_as_many_drawn_as_two_arms_do(tmp_path):
    (path := tmp_path / "protocol.toml").write_text(PROTOCOL)
    options = "--protocol", path, "--stage", "support", "--qualifying", 0.4, "--effect", 0.5

    sized = json.loads(rebandit_sim("power", *options, "--json").stdout)
    fewer = json.loads(rebandit_sim("power", *options, "--participants", 240, "--json").stdout)

    assert (sized["drawn"], sized["participants"]) == (128, 480)  # 64 an arm, as in Cohen's table
    assert (fewer["drawn"], round(fewer["power"], 1)) == (64, 0.5)


def test_a_stage_allows_for_drop_out_and_a_baseline_as_arms_do(tmp_path):
    (path := tmp_path / "protocol.toml").write_text(PROTOCOL)
    (even := tmp_path / "even.toml").write_text('arms = { a = {}, b = { send = "never" } }')
    assumed = "--effect", 0.5, "--lost-to-follow-up", 0.2, "--baseline-correlation", 0.6, "--json"
    stage = "--protocol", path, "--stage", "support", "--qualifying", 0.3

    sized = json.loads(rebandit_sim("power", *stage, *assumed).stdout)

    arms = json.loads(rebandit_sim("power", "--protocol", even, "--arms", *assumed).stdout)
    assert (sized["drawn"], sized["power"]) == (arms["participants"], arms["power"])
    assert (sized["participants"], sized["counted"]) == (5 * sized["drawn"], arms["counted"])
    with pytest.raises(Invalid, match="needs 40 or more"):  # 4 in each arm, of whom 3 stay
        rebandit_sim("power", *stage, *assumed, "--participants", 39)
