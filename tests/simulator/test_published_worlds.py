"""Worlds that other groups built: they match independent figures, and the preset wins in them."""

import json
from statistics import fmean

import numpy as np
import pytest
from numpy.testing import assert_allclose

from app.trial.protocol.new import check_protocol
from simulator.in_process import play_in_process
from simulator.trial import Trial
from simulator.worlds.published import OTHER_TESTBEDS_FILE, STEP_COUNT, brushing_worlds
from tests.designs import play_over_http
from tests.harness import ADMIN_KEY
from tests.messy import assert_verifies
from tests.visitor import Visitor

pytestmark = pytest.mark.slow

# By constant probability, from an independent build.
STEP_COUNT_SCORES = {"0.2": 1462, "0.5": 2460, "0.6": 2372, "0.7": 2087, "0.8": 1748}


def trial(world, seed, people=None, **keys):
    protocol = check_protocol(world.protocol | keys)
    people = world.population.draw("", people or world.participants, protocol, seed)
    return Trial(protocol, seed, people)


def check_scores(world, published, people, tolerance):
    def score(probability):
        played, rng = trial(world, 1, people), np.random.default_rng(2)
        for person in played.participants:
            for action in (rng.random(played.protocol.last_index) < probability).tolist():
                person.respond(int(action))
        return played.mean_total_reward() / world.points_per_score

    found, expected = np.array([(score(float(p)), own) for p, own in published.items()]).T
    assert_allclose(found, expected, rtol=0.02)
    assert_allclose(found - found[1], expected - expected[1], atol=tolerance)


def test_step_count_scores_as_an_independent_build_does():
    check_scores(STEP_COUNT, STEP_COUNT_SCORES, 2_000, 50)


@pytest.mark.parametrize("name", ["v4", "v2_strong", "v2_mild"])
def test_the_brushing_worlds_do_too(reference_file, name):
    path = reference_file(OTHER_TESTBEDS_FILE)
    published = json.loads(path.read_text())

    check_scores(brushing_worlds(path)[name], published["checks"][name], 7_200, 0.3)
    assert published["protocols"]["step_count"] == STEP_COUNT.protocol
    assert published["checks"]["step_count"] == STEP_COUNT_SCORES


def test_where_messages_wear_off_the_new_preset_beats_the_coin_and_the_old_one_loses():
    def score(**keys):
        trials = [trial(STEP_COUNT, seed, **keys) for seed in range(800_000, 800_004)]
        for one in trials:
            play_in_process(one)
        return fmean(one.mean_total_reward() for one in trials)

    coin = score(policy="fixed")

    assert score(preset="recommended-2") > coin + 100 > coin - 100 > score(preset="recommended")


def test_it_plays_alike_over_http_verifies_and_is_explained(service):
    remote, local = (trial(STEP_COUNT, 2, 20, days=36, preset="recommended-2") for _ in range(2))

    study = play_over_http(service, remote)
    course = play_in_process(local).of()

    stored = study.sql(
        "SELECT probability FROM decisions WHERE study_id = :study ORDER BY participant_id, index"
    )
    assert_allclose(np.ravel(stored), course.probabilities[course.available], atol=1e-6)
    assert not course.available.all(), "nobody left"
    assert_verifies(study)
    trace, visitor = study.trace(9, "p001"), Visitor(service.url, ADMIN_KEY)
    (row,) = (r for r in study.export() if (r["participant_id"], r["index"]) == ("p001", "9"))
    assert float(row["wear_effect"]) == trace["wear_effect"] < 0 < float(row["slow_dosage"])
    assert study.get("/policies/latest")["carryover"]["presence"][-1] > 0.75
    assert "Messages are wearing off" in visitor.post(f"/studies/{study.id}/learning").text
    why = visitor.get(f"/studies/{study.id}/participants/p001/decisions/9").text
    assert "makes later messages work less well" in why
