"""`audit.points` says what `point_status` says, after each step of seeded histories."""

import pytest

from tests.generated.histories import generate_trial
from tests.generated.player import STUDY, playing
from tests.generated.stage import open_stage
from tests.statuses import disagreements, statuses

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stage(create_database):
    with create_database() as url, open_stage(url) as opened:
        yield opened


@pytest.mark.parametrize("seed", range(10))
def test_the_view_follows_the_function_at_every_step(stage, seed):
    trial = generate_trial(seed)
    with playing(stage, trial) as player:
        for number, step in enumerate(trial["steps"]):
            player.play(step, watching=False)

            viewed, defined = statuses(player.study.service.engine, STUDY)

            assert disagreements(viewed, defined) == {}, f"after step {number}: {step}"
