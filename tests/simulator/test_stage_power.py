"""`power --stage` sizes a stage's comparison, and says how many to enrol for it."""

import json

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
