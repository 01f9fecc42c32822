"""Evaluations of trials that the service has played. Its learner must be the one that is rerun."""

import numpy as np
import pytest

from app.service.evaluation import against_fixed, evaluating
from app.trial.errors import Conflict, Invalid
from app.trial.protocol.new import check_protocol
from simulator.cli.population import load_populations
from simulator.recruitment import draw_trial
from tests import hypertension
from tests.designs import ARMS, HYPERTENSION, play_over_http
from tests.evaluations import evaluated
from tests.harness import expect, running_service
from tests.messy import play_messy_trial
from tests.simulator.both_ways import UNRELIABLE, generated_dispatching_keys, generated_keys

EXACT = 1e-6
TWO_LEARNERS = HYPERTENSION | {"days": 8, "hyperparameter_every_days": 3}


@pytest.fixture(scope="module")
def trial(service):
    """Two learners under one cap, with a warm-up, a late entry and an amendment of the curve."""
    study = hypertension.start_trial(service, TWO_LEARNERS, warm_up={"days": 1})
    hypertension.play_days(study, [1, 2, 3], people=["p1", "p2"])
    expect(study.amend(allocation={"lower": 0.3, "upper": 0.6}), 201)
    hypertension.play_days(study, range(4, 9))
    return study


@pytest.mark.parametrize(("component", "states"), [("pill", [None]), ("walk", [None, "home"])])
def test_each_learner_is_replayed_exactly(trial, component, states):
    found = evaluated(trial, component=component).personalisation

    assert found.replay_gap < EXACT
    assert [test.state for test in found.tests] == states
    assert all(test.score > 0 and len(set(test.in_reruns)) == 3 for test in found.tests)


def test_points_that_a_cap_took_are_mentioned(trial):
    capped = sum(row["unavailable_reason"] == "max_messages_per_day" for row in trial.export())

    notes = evaluated(trial, component="walk").personalisation.notes

    assert capped > 1
    assert f"made {capped} points unavailable" in notes[-1]


def test_the_gain_follows_from_the_export_by_its_formula(trial, monkeypatch):
    monkeypatch.setattr("app.store.id_ranges._POINTS_AT_ONCE", 20)  # several ranges
    rows = [row for row in trial.export() if row["component"] == "walk" and row["reward"]]
    randomised = [row for row in rows if row["available"] == "1"]
    terms = []
    for row in randomised:
        who, p = row["participant_id"], float(row["probability"])
        others = np.mean([float(one["reward"]) for one in rows if one["participant_id"] != who])
        earlier = [
            float(one["reward"])
            for one in randomised
            if one["participant_id"] == who and int(one["day"]) <= int(row["day"]) - 2
        ]
        surprise = float(row["reward"]) - np.mean([*earlier, others, others])
        terms.append((p - 0.4) * (int(row["action"]) - p) / (p * (1 - p)) * surprise)

    gain = evaluated(trial, component="walk", probability=0.4, reruns=0).against_fixed.gain

    assert (gain.participants, gain.points) == (3, len(terms))
    assert gain.estimate == pytest.approx(np.mean(terms))
    assert gain.standard_error == pytest.approx(np.std(terms, ddof=1) / len(terms) ** 0.5)


def test_any_number_of_processes_gives_the_same_result(trial):
    alone = evaluated(trial, component="walk")

    assert evaluated(trial, workers=2, component="walk") == alone
    assert evaluated(trial, component="walk", seed=2).personalisation != alone.personalisation


def test_a_trial_that_is_too_large_to_rerun_still_gets_its_gain(trial, monkeypatch):
    monkeypatch.setattr(evaluating, "MOST_DECISIONS", 10)

    found = evaluated(trial, component="walk")

    assert found.against_fixed.gain
    assert "too large to rerun. It has 42 decisions" in found.personalisation.why_not


def test_nothing_that_is_stored_names_a_participant_or_the_seed(trial):
    evaluated(trial, component="walk")

    ((rows,),) = trial.sql(
        "SELECT string_agg(CAST(e AS text), '') FROM evaluations e WHERE study_id = :study"
    )

    assert "in_reruns" in rows
    assert not any(secret in rows for secret in ("p1", "p2", "p3", "golden"))


@pytest.mark.slow
def test_a_messy_trial_is_replayed_exactly_until_its_data_change(create_database, migrated):
    with create_database(migrated) as url, running_service(url) as service:
        study = play_messy_trial(service)  # with fallbacks, late reports and updates by staff
        whole = evaluated(study, reruns=1)
        expect(study.staff("erase", "p001", confirm="p001"), 200)
        expect(study.staff("exclude", "p002"), 200)
        without = evaluated(study, reruns=1)

    assert whole.personalisation.replay_gap < 1e-4
    assert len(whole.personalisation.warnings) == 1  # of the few reruns
    assert "now excluded or erased" in without.personalisation.warnings[1]


def test_a_policy_that_began_as_fixed_is_replayed_exactly(service):
    study = service.study(policy="fixed")
    study.enrol("p2")
    with pytest.raises(Conflict, match="this study has never learned when to send"):
        evaluated(study)
    for index in range(1, 9):
        if index == 4:
            expect(study.amend(policy="rebandit"), 201)
        study.play([index % 4], index)
        study.play([index % 3], index, "p2")

    found = evaluated(study).personalisation

    assert found.replay_gap < EXACT
    assert found.tests[0].score > 0


def test_one_model_for_everyone_has_no_test_between_people(service):
    study = service.study(policy="blr")
    study.enrol("p2")
    for index in range(1, 5):
        study.play([index % 4], index)
        study.play([index % 3], index, "p2")

    found = evaluated(study).personalisation

    assert {test.between for test in found.tests} == {"states"}
    assert "one model serves everyone" in found.notes[-1]


def test_a_new_trial_is_told_what_it_lacks_and_which_arms_to_compare(service):
    found = evaluated(service.study(arms=ARMS))

    assert "There is no estimate yet" in found.against_fixed.conclusion
    assert "in coin (50%). Prefer" in found.against_fixed.better_comparison
    assert "learned anything yet" in found.personalisation.why_not


def test_a_stage_with_a_fixed_arm_is_pointed_to(service):
    staged = service.study(stages={"later": {"day": 3, "arms": ARMS}})

    assert "--stage later" in evaluated(staged).against_fixed.better_comparison
    assert evaluated(service.study()).against_fixed.better_comparison is None
    untreated = service.study(arms={"adaptive": {}, "usual": {"send": "never"}})
    assert "to no messages, in usual" in evaluated(untreated).against_fixed.better_comparison


def test_a_warm_up_alone_gives_nothing_to_compare(service, monkeypatch):
    monkeypatch.setattr(against_fixed, "_FEWEST_POINTS", 4)
    monkeypatch.setattr(against_fixed, "_FEWEST_OF_EACH_ACTION", 0)
    study = service.study(warm_up={"days": 30})
    study.play([0, 1, 2, 3, 2])

    found = evaluated(study)

    assert "nothing to compare yet" in found.against_fixed.conclusion
    assert "as in a warm-up" in found.personalisation.why_not


def test_an_unknown_component_is_refused(trial):
    with pytest.raises(Invalid, match="component"):
        evaluated(trial, component="run")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("generate", "seed"),
    [
        *((generated_keys, seed) for seed in (2, 3, 4)),
        *((generated_dispatching_keys, seed) for seed in (2, 1)),
    ],
)
def test_a_generated_design_is_replayed_exactly(service, generate, seed):
    protocols = (check_protocol(generate(f"evaluated {seed} {number}")) for number in range(99))
    protocol = next(one for one in protocols if one.days > 2 and one.keys_for().learns_sending)
    populations = load_populations(None, protocol, UNRELIABLE)
    study = play_over_http(service, draw_trial(populations, "minimal", 3, protocol, seed))

    for keys in protocol.learners:
        if keys.learns_sending:
            found = evaluated(study, component=keys.component).personalisation
            assert found.why_not or found.replay_gap < 1e-4
            assert all(0 <= value <= 1 for test in found.tests for value in test.in_reruns)
