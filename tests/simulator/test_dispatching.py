"""A design in which the service keeps the time plays in memory, and over HTTP."""

import csv
import html
import os
from collections import Counter

import numpy as np
import pytest
import tomlkit

from app.trial.dispatch.replies import answer_in
from app.trial.dispatch.times import moment_of
from app.trial.protocol.amendments import merged
from app.trial.protocol.dispatch_tables import Question
from app.trial.protocol.new import check_protocol
from app.trial.schedule.calendar import Calendar
from app.trial.states.design import Range
from simulator.answers import as_an_answer, reply_for
from simulator.cli.population import load_populations
from simulator.in_process import play_in_process
from simulator.mishaps import REALISTIC
from simulator.planned_analyses import rewards_of
from simulator.recruitment import draw_trial
from simulator.worlds.modelled import Variation
from tests.bilingual import BILINGUAL
from tests.commands import rebandit_sim
from tests.designs import rehearse, trial_of
from tests.harness import ADMIN_KEY, Study
from tests.messy import assert_verifies
from tests.simulator.both_ways import assert_same_both_ways, generated_dispatching_keys
from tests.walking import EXAMPLES, example

TEMPLATE = EXAMPLES / "templates/texting.toml"
MIXED = BILINGUAL | {
    "dispatch": None,
    "question": None,
    "state": BILINGUAL["state"] | {"mood": {"min": 0, "max": 5}},
    "components": {
        "dose": {name: BILINGUAL[name] for name in ("dispatch", "question")},
        "tip": {"times_of_day": ["evening"], "dispatch": {"times": {"evening": "19:00"}}},
        "app": {"times_of_day": ["morning"]},
    },
}
QUICK = range(1, 3)
SLOW = range(QUICK.stop, int(os.environ.get("BOTH_WAYS_PROTOCOLS", 30)) // 2)


@pytest.mark.parametrize(
    "seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)]
)
def test_a_generated_dispatching_protocol_is_the_same_in_memory_as_over_http(service, seed):
    assert_same_both_ways(service, generated_dispatching_keys(seed), 10_000 + seed, people=4)


@pytest.mark.slow
def test_a_learner_whose_answers_fall_on_both_sides_of_its_update_is_the_same_both_ways(service):
    keys = merged(
        example("templates/texting.toml"),
        {
            "days": 4,
            "warm_up": None,
            "update_time": "21:00",
            "dispatch": {"times": {"evening": "18:00-23:00"}},
            "question": {"open_minutes": 45, "unanswered": 0},
            "state": {"lately": {"from": "reward", "window": 2}},
        },
    )

    record = assert_same_both_ways(service, keys, seed=20_000, people=6)

    assert len(np.unique(record.of().probabilities)) > 5


def test_in_memory_a_point_falls_at_the_minute_that_the_service_would_draw():
    keys = BILINGUAL | {"question": None, "send": "always", "min_minutes_between_messages": 600}
    trial = trial_of(keys, 5)
    protocol = trial.protocol

    record = play_in_process(trial).of()

    for person, actions in zip(trial.participants, record.actions, strict=True):
        calendar = Calendar(protocol.schedule, person.start_date, protocol.timezone)
        points = map(protocol.schedule.point, range(1, protocol.last_index + 1))
        hours = [
            moment_of(trial.study_seed, person.id, point, calendar, protocol.keys_for()).hour
            for point in points
        ]
        assert actions.tolist() == [hour != 18 for hour in hours]
    assert 0.5 < record.actions.mean() < 1


@pytest.mark.parametrize(("after_minutes", "first_day_that_learns"), [(60, 2), (20 * 60, 3)])
def test_in_memory_a_reward_is_learned_from_once_it_is_answered(
    after_minutes, first_day_that_learns
):
    keys = BILINGUAL | {"policy": "rebandit", "times_of_day": ["morning"], "state": {}}
    keys |= {"dispatch": {"times": {"morning": "09:00"}}, "texts": {"hi": {"text": "Hi"}}}
    keys["question"] = {"text": "Well?", "number": True, "after_minutes": after_minutes}

    probabilities = play_in_process(trial_of(keys, 6)).of().probabilities[0]

    assert np.flatnonzero(probabilities != probabilities[0])[0] + 1 == first_day_that_learns


@pytest.mark.parametrize("unanswered", [None, 1])
def test_in_memory_whoever_falls_silent_is_still_texted_and_does_not_answer(unanswered):
    protocol = check_protocol(merged(BILINGUAL, {"question": {"unanswered": unanswered}}))
    people = load_populations(None, protocol, Variation(attrition=1))
    trial = draw_trial(people, "minimal", 8, protocol, 0)

    record = play_in_process(trial).of()

    is_silent = [person.leaving.share_of_trial < 0.9 for person in trial.participants]
    assert record.indices.all()
    assert set(record.rewarded[is_silent, -1]) == {unanswered is not None}
    assert set(rewards_of(trial.participants, record)[is_silent, -1]) == {unanswered or 0}


def test_a_simulated_answer_keeps_the_mean_and_is_read_back_exactly():
    scale = Question(text="How much?", answers={"none": 0, "some": 4, "a lot": 9})
    number = Question(text="How many?", number=True)
    limits = Range(min=-10, max=10)
    uniforms = np.linspace(0, 1, 1_000, endpoint=False)

    answered = [as_an_answer(scale, 5.0, uniform) for uniform in uniforms]

    assert Counter(answered) == {4: 800, 9: 200}
    assert [as_an_answer(scale, value, 0.5) for value in (-1, 0, 9, 10)] == [0, 0, 9, 9]
    assert answer_in(scale, reply_for(scale, 9), limits) == 9
    for value in (5.0, 5.125, -0.000001, 1.234567):
        assert answer_in(number, reply_for(number, value), limits) == value


def test_experiment_and_power_play_the_template(tmp_path):
    design = "--protocol", TEMPLATE, "--days", 8, "--jobs", 1, "--participants", 12, "--effect", 0.5

    rebandit_sim("experiment", *design, "--out", tmp_path, "--trials", 2, "--policies", "random")
    printed = rebandit_sim("power", *design, "--simulate", "--trials", 4).stdout

    with (tmp_path / "trials.csv").open() as file:
        rates = [float(row["send_rate"]) for row in csv.DictReader(file)]
    assert 0.35 < np.mean(rates) < 0.65
    assert "%" in printed


@pytest.mark.slow
def test_the_scenarios_say_how_many_questions_each_arm_gets(tmp_path):
    weekly = {"times_of_day": ["evening"], "weekdays": ["sunday"], "only_in": ["texts"]}
    components = {"dose": {"times_of_day": ["morning"]}, "mood": weekly}
    keys = BILINGUAL | {"days": 14, "components": components}
    keys["arms"] = {"texts": {}, "control": {"send": "never"}}
    (tmp_path / "p.toml").write_text(tomlkit.dumps(keys))
    options = "--participants", 8, "--trials", 2, "--jobs", 1

    rebandit_sim("scenarios", "--protocol", tmp_path / "p.toml", "--out", tmp_path, *options)

    page = html.unescape((tmp_path / "report.html").read_text())
    with (tmp_path / "scenarios.csv").open() as file:
        figures = [row for row in csv.DictReader(file) if "questions" in row["measure"]]
    assert "texts: a week brings 8, with or without messages" in page
    assert "control: questions, besides" in page
    assert {(row["arm"], float(row["value"])) for row in figures} == {("texts", 8), ("control", 7)}


@pytest.mark.slow
def test_realistic_people_reply_in_every_way_and_the_trial_verifies(service):
    often = dict.fromkeys(["late", "retries", "nonsense", "odd_spelling", "offline"], 0.2)
    often |= dict.fromkeys(["opt_outs", "travellers", "retractions", "corrections"], 0.5)
    habits = REALISTIC.model_copy(update=often | {"stagger_days": 1, "dropouts": 0.2})

    study = rehearse(service, MIXED | {"days": 4}, 8, habits)

    meanings = {
        entry["meaning"]
        for person in study.items("/participants")
        for entry in study.get(f"/participants/{person['id']}/conversation")["entries"]
    }
    assert meanings >= {"answer", "second_answer", "not_understood", "no_question", "opt_out"}
    assert {row["component"] for row in study.export() if row["reward"]} == {"dose", "tip", "app"}
    assert_verifies(study)


def test_staff_add_simulated_people_to_a_texting_rehearsal(service):
    study = service.study(**example("templates/texting.toml"))
    where = "--url", service.url, "--key", service.key("staff"), "--study", study.id

    printed = rebandit_sim("join", *where, "--participants", 3, "--days", 2).stdout

    rows = [row for row in study.export() if row["participant_id"] != "p1" and row["reward"]]
    assert Counter(row["day"] for row in rows) == {"1": 6, "2": 6}
    assert "replies 12" in " ".join(printed.split())
    assert study.items("/inbox") == []


@pytest.mark.slow
def test_a_window_in_which_the_clocks_change_is_the_same_both_ways(service):
    on_14_march = {"timezone": "America/Detroit", "first_day": 70, "days": 70}
    times = {"dispatch": {"times": {"morning": "01:30-03:30"}}, "question": {"open_minutes": 30}}

    record = assert_same_both_ways(
        service, merged(BILINGUAL | on_14_march, times), 20_001, people=8, variation=Variation()
    )

    assert record.of().rewarded.all()


@pytest.mark.slow
def test_run_takes_the_habits_of_people_who_text(service):
    where = "--url", service.url, "--key", ADMIN_KEY, "--study", "strays", "--protocol", TEMPLATE
    size = "--participants", 3, "--days", 2

    rebandit_sim("run", *where, *size, "--realistic", "--nonsense", 1, "--stagger-days", 0)

    assert "not_understood" in {row["meaning"] for row in Study(service, "strays").items("/inbox")}


def test_a_design_with_further_keywords_can_be_simulated():
    keys = example("templates/texting.toml") | {"days": 3, "keywords": {"opt_out": ["parar"]}}

    assert play_in_process(trial_of(keys, 3)).of().rewarded.any()
