"""Several components learn, each with keys, a model and rewards of its own."""

from datetime import UTC, datetime, timedelta
from statistics import stdev

import numpy as np
import pytest

from app.bandit.model import summarise
from app.trial.assignment.review import amendment_notes, design_notes
from app.trial.assignment.rules import rules_for
from app.trial.errors import Invalid
from app.trial.learning.learner import Learner
from app.trial.participants.history import History
from app.trial.participants.situations import Situations
from app.trial.protocol.amendments import amended, merged
from app.trial.protocol.describing import explained
from app.trial.protocol.keys import Keys, is_for_learning
from app.trial.protocol.new import check_protocol
from app.trial.protocol.stages import Pathway
from app.trial.states.custom import Report
from tests.designs import HYPERTENSION

LEARNING_KEYS = set(filter(is_for_learning, Keys.model_fields))
STEPS = {"min": 0, "max": 5000}
FIXED = {"policy": "fixed"}


def design(walk=None, **changes):
    return merged(HYPERTENSION | changes, {"components": {"walk": walk or {}}})


def learning_keys(protocol, component=None):
    return protocol.keys_for(None, component).model_dump(include=LEARNING_KEYS)


def test_the_components_that_learn_or_ask_for_one_have_a_model():
    more = {"tip": FIXED | {"times_of_day": ["noon"]}}
    more["later"] = more["tip"] | {"has_model": True}
    keys = merged(HYPERTENSION, {"components": more, "learning_component": "walk"})

    assert check_protocol(keys).learning_components == ["walk", "pill", "later"]
    assert check_protocol(design(FIXED)).learning_components == ["pill"]
    assert check_protocol({}).learning_components == [None]


@pytest.mark.parametrize("preset", ["recommended", "recommended-2"])
def test_a_component_on_another_scale_gets_what_a_study_of_its_own_would(preset):
    written = {"noise_variance": 0.2, "allocation": {"b": 9, "upper": 0.7}, "dosage": {"sd": 0.1}}
    state = {"home": {"min": 0, "max": 1}}
    terms = {"baseline": ["intercept", "home"], "advantage": ["intercept"]}
    keys = design(terms | {"preset": preset}, state=state, baseline=["intercept"], **written)
    alone = {"design": "custom", "times_of_day": ["noon"], "reward": STEPS, "state": state}
    alone |= {"preset": preset, "allocation": {"upper": 0.7}}

    found, expected = (
        learning_keys(check_protocol(keys), "walk"),
        learning_keys(check_protocol(alone)),
    )

    del found["random_effects_variance"], expected["random_effects_variance"]  # each term has one
    assert found == expected


def test_the_papers_defaults_are_scaled_and_the_studys_priors_are_not_used_silently():
    priors = {"intercept": {"mean": 0.7, "sd": 0.2}}
    keys = design(preset="paper", baseline=priors, noise_variance=0.2)
    del keys["components"]["walk"]["baseline"]

    protocol = check_protocol(keys)

    pill, walk = protocol.learners
    assert (pill.baseline["intercept"].mean, pill.noise_variance) == (0.7, 0.2)
    assert (walk.baseline["intercept"].mean, walk.baseline["intercept"].weak) == (2500, True)
    assert walk.noise_variance == pytest.approx(0.85 * (5000 / 3) ** 2)
    assert walk.allocation.b == pytest.approx(21.053 * 3 / 5000)
    notes = design_notes(protocol, keys)
    assert any("values of baseline, noise_variance are taken to be for" in note for note in notes)
    assert not any("In the component walk" in note for note in notes)


def test_a_component_on_the_same_scale_inherits_and_stores_nothing():
    keys = {"components": {"a": {}, "b": {}}, "preset": "recommended-2", "noise_variance": 0.5}

    protocol = check_protocol(keys)

    assert learning_keys(protocol, "b") == learning_keys(protocol, "a")
    assert protocol.components["b"].overrides == {}


@pytest.mark.parametrize("own", [{"preset": "paper"}, {"delayed_cost": "fixed"}])
def test_a_component_can_do_without_the_studys_wear(own):
    pill, walk = check_protocol(design(own)).learners

    assert (bool(pill.wear), walk.wear, walk.learns_cost) == (True, None, False)


@pytest.mark.parametrize("walk", [{}, {"preset": "paper"}, {"allocation": {"lower": 0.3}}])
def test_a_stored_protocol_is_accepted_as_it_is(walk):
    protocol = check_protocol(design(walk))

    assert check_protocol(protocol.model_dump()).model_dump() == protocol.model_dump()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (design({"baseline": ["mood"]}), "components.walk.baseline: unknown term 'mood'"),
        (design({"allocation": {"lower": 0.9}}), "components.walk.allocation: lower must be"),
        (design({"preset": "paper", "wear": {}}), "components.walk.wear: it needs delayed_cost"),
        (design({"has_model": False}), "components.walk.has_model: cannot be false"),
        (design({"reward": {"min": 0, "max": 1e-6}}), "components.walk.reward: its range is too"),
        (design(arms={"a": {"teaches": ["pill"]}, "b": FIXED}), "learns in walk, and none has"),
        (design(arms={"a": {"teaches": ["swim"]}, "b": {}}), "arms.a.teaches: swim is no comp"),
        (
            merged(HYPERTENSION, {"state": {"adherence": {"component": "swim"}}}),
            "state.adherence.component: must name",
        ),
    ],
)
def test_a_bad_learner_is_refused_by_its_key(keys, cause):
    with pytest.raises(Invalid, match=cause):
        check_protocol(keys)


def test_an_arm_teaches_the_models_that_learn_in_it():
    protocol = check_protocol(design({"policy": "blr"}, arms={"all": {}, "coin": FIXED}))

    assert [arm.teaches for arm in protocol.arms.values()] == [True, ["walk"]]
    assert [protocol.teaches(Pathway("coin"), name) for name in ("pill", "walk")] == [False, True]


def test_a_components_warm_up_sends_nothing_to_a_control_arm():
    arms = {"all": {}, "control": FIXED | {"fixed_probability": 0}}
    protocol = check_protocol(design({"warm_up": {"days": 7}}, arms=arms))

    assert protocol.keys_for("all", "walk").warm_up.days == 7
    assert protocol.keys_for("all", "pill").warm_up is None
    assert protocol.keys_for("control", "walk").warm_up is None


def test_an_amendment_of_the_bounds_reaches_every_learner_and_one_of_a_range_keeps_the_priors():
    protocol = check_protocol(HYPERTENSION)
    changes = {
        "allocation": {"upper": 0.6},
        "components": {"pill": {"reward": {"min": 0, "max": 2}}},
    }

    new = amended([protocol], changes)

    assert amendment_notes(protocol, new) == []
    for before, after in zip(protocol.learners, new.learners, strict=True):
        assert (after.allocation.upper, after.allocation.b) == (0.6, before.allocation.b)
        assert (after.baseline, after.noise_variance) == (before.baseline, before.noise_variance)


@pytest.mark.parametrize(
    ("walk", "changes", "cause"),
    [
        ({}, {"noise_variance": 3}, "what defines a model"),
        ({}, {"policy": "blr"}, "between fixed and rebandit, in walk"),
        ({}, {"policy": "fixed", "has_model": None}, "what defines a model"),
        (FIXED, {"policy": "rebandit"}, "components.walk: it would learn, but it has no model"),
    ],
)
def test_a_model_cannot_be_changed_added_or_removed(walk, changes, cause):
    with pytest.raises(Invalid, match=cause):
        amended([check_protocol(design(walk))], {"components": {"walk": changes}})


def test_an_amendment_says_which_learner_it_does_not_reach():
    protocol = check_protocol(design({"allocation": {"upper": 0.9}, "update_every_days": 7}))
    changes = {"allocation": {"upper": 0.5, "lower": 0.1}, "update_every_days": 2}
    everywhere = changes | {"components": {"walk": changes}}

    assert amendment_notes(protocol, amended([protocol], changes)) == [
        "The component walk has its own update_every_days, allocation.upper, which stays as it is."
    ]
    assert amendment_notes(protocol, amended([protocol], everywhere)) == []


def test_a_component_with_a_model_can_begin_to_learn():
    protocol = check_protocol(design(FIXED | {"has_model": True}))

    new = amended([protocol], {"components": {"walk": {"policy": "rebandit"}}})

    assert new.keys_for(None, "walk").learns


def test_each_of_several_learners_needs_only_the_states_that_it_has_weights_for():
    several, one = check_protocol(HYPERTENSION), check_protocol(design(FIXED))

    assert rules_for(several, None, "pill").needed_states == ["adherence"]
    assert rules_for(several, None, "walk").needed_states == ["home", "recent_steps"]
    assert rules_for(one, None, "pill").needed_states == list(one.state)
    assert rules_for(one, None, "walk").needed_states == []


def test_each_learners_rewards_have_their_own_spread_cost_and_states():
    protocol = check_protocol(design({"preset": "paper", "action_cost": 0.5}))
    history = History(protocol, actions=dict.fromkeys(range(1, 7), 1))

    history.add_reward(1, 1)
    first = history.add_report(3, Report({}, 1000))
    history.add_reward(4, 0)
    second = history.add_reward(3, 3000)
    situation = Situations().at(history, protocol.schedule.point(5), Report({"home": 1}, None), {})

    assert (first.decision_index, first.reward_sd) == (2, pytest.approx(1.12 * 5000 / 3))
    assert second.engineered_reward == pytest.approx(3000 - 0.5 * stdev([1000, 3000]))
    assert situation.state == {"home": 1, "adherence": 0.5, "recent_steps": 2}
    assert situation.slow_dosage is None
    assert protocol.keys_for(None, "pill").range_of("recent_steps").max == 5
    history.add_reward(2, None)
    assert [history.spread_in(name)[:2] for name in ("pill", "walk")] == [(2, 0.5), (1, 3000)]


def test_a_learner_follows_its_own_model_and_nights():
    model = rules_for(check_protocol(design({"update_every_days": 3})), None, "walk").model
    start = datetime(2026, 1, 5, tzinfo=UTC)
    learner = Learner(model)
    features = np.random.default_rng(0).random((9, model.width))

    def version_on(day, rewards):
        data = summarise([(features[:rewards], np.full(rewards, 900.0))], model.width)
        learner.run_due_update(start, start + timedelta(days=day, hours=5), lambda: data)
        return learner.belief(np.array([0])).version

    assert "beta.home" in model.terms
    assert [version_on(day, rewards=day) for day in range(1, 5)] == [1, 1, 2, 2]
    assert version_on(6, rewards=3) == 2, "nothing was new"


def test_the_words_and_the_notes_name_the_learner():
    state = HYPERTENSION["state"] | {"recent_steps": {"from": "reward"}}
    keys = design({"update_every_days": 7, "action_cost": 0.3}, state=state)
    protocol = check_protocol(keys)

    sentences = [sentence for _, sentence in explained(protocol)]
    notes = "\n".join(design_notes(protocol, keys))

    assert "In the component “walk”: the policy is updated every 7 days at 04:00." in sentences
    assert "state.recent_steps counts the rewards of pill, also where walk uses it" in notes
    assert "components.walk.action_cost has no effect" in notes
    assert "first_reward_sd" not in notes


def test_a_stage_that_asks_about_an_unnamed_learners_rewards_gets_a_note():
    def notes(**rule):
        state = {"taken": {"from": "reward", "window": 7, "default": 0.7} | rule}
        stage = {"day": 2, "when": {"taken": {"below": 0.7}}, "arms": {"a": {}, "b": {}}}
        keys = merged(HYPERTENSION, {"state": state, "stages": {"rescue": stage}})
        return [note for note in design_notes(check_protocol(keys), keys) if "averages" in note]

    assert "the rewards of pill" in notes()[0]
    assert not notes(component="pill")


def test_an_amendment_of_what_defines_a_model_names_the_key():
    with pytest.raises(Invalid, match=r"walk\.noise_variance must stay"):
        amended([check_protocol(HYPERTENSION)], {"components": {"walk": {"noise_variance": 9}}})
