import json
import math

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from app.cli.shared.protocol_file import read_protocol
from app.cli.shared.terminal import CommandError
from app.trial.errors import Invalid
from app.trial.learning.reward_model import RewardModel
from app.trial.protocol.new import check_protocol, default_protocol
from app.trial.protocol.notes import protocol_notes
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.storage import CURRENT_FORMAT, document_of, read_document
from tests.walking import EXAMPLES, WALKING

PRIOR = {"mean": 0, "sd": 1}


def test_priors_are_keyed_by_name_and_the_rest_keep_their_defaults():
    given = {"engaged:no_cannabis": {"mean": 0.5, "sd": 2}, "intercept": {"sd": 3}}
    model = RewardModel(check_protocol({"baseline": given, "advantage": {"evening": {"mean": 1}}}))

    sds = model.prior.covariance.diagonal() ** 0.5
    priors = dict(zip(model.terms, zip(model.prior.mean, sds, strict=True), strict=True))
    assert model.terms == RewardModel(default_protocol()).terms
    assert priors["alpha.engaged:no_cannabis"] == pytest.approx((0.5, 2))
    assert priors["alpha.intercept"] == pytest.approx((2.12, 3))
    assert priors["alpha.evening:no_cannabis"] == pytest.approx((0, 0.16))
    assert priors["beta.evening"] == priors["gamma.evening"] == pytest.approx((1, 0.3))


def test_equal_protocols_have_one_stored_form_that_reads_back():
    spelled_out = {"shrinkage": 10, "update_time": "4:00", "allocation": {"c": 5}}
    stored = document_of(check_protocol(spelled_out))

    assert stored == document_of(default_protocol())
    assert read_document(stored, CURRENT_FORMAT) == default_protocol()


def stored_with(**changes):
    return json.dumps(default_protocol().model_dump(mode="json") | changes)


@pytest.mark.parametrize(
    "change",
    [{"days": 1_000}, {"late_hours": 48.0}, {"reward": {"min": 0, "max": 4}}, {"timezone": "Gone"}],
    ids=str,
)
def test_a_stored_protocol_is_read_whatever_new_ones_may_say(change):
    with pytest.raises(Invalid):
        check_protocol(change)

    assert read_document(stored_with(**change), 1).model_dump(include=set(change)) == change


@pytest.mark.parametrize(
    ("document", "format_number"),
    [
        ("{}", 1),  # today's defaults are not filled in
        (stored_with(unknown_rule=1), 1),
        (stored_with(days=0), 1),
        (stored_with(state={}), 1),
        (stored_with(), 99),
    ],
    ids=range(5),
)
def test_what_is_no_protocol_of_its_format_is_not_guessed_at(document, format_number):
    with pytest.raises(ValueError, match=r"validation error|no format"):
        read_document(document, format_number)


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"dayz": 3}, "dayz: unknown key"),
        ({"design": "other"}, "design"),
        ({"times_of_day": ["noon"]}, "times_of_day: the MiWaves design fixes it"),
        ({"days": 731}, "days"),
        ({"days": "30"}, "days"),
        ({"days": True}, "days"),
        ({"policy": "greedy"}, "policy"),
        ({"action_cost": -1}, "action_cost"),
        ({"action_cost": math.nan}, "action_cost"),
        ({"allocation": {"lower": 0.9}}, "allocation: lower must be below upper"),
        ({"allocation": {"d": 1}}, "allocation.d"),
        ({"baseline": {"mood": {"mean": 0, "sd": 1}}}, "baseline: unknown term 'mood'"),
        ({"advantage": {"evening": {"sd": 0}}}, "advantage.evening.sd"),
        ({"advantage": {"evening": 1}}, "advantage.evening"),
        ({"advantage": []}, "advantage"),
        ({"noise_variance": 0}, "noise_variance"),
        ({"fallback_probability": 1.5}, "fallback_probability"),
        ({"timezone": "../etc/passwd"}, "timezone"),
        ({"update_time": "24:00"}, "update_time"),
        ({"hyperparameter_every_days": 0}, "hyperparameter_every_days"),
    ],
)
def test_a_protocol_that_cannot_work_is_refused_by_key(given, named):
    with pytest.raises(Invalid, match=named):
        check_protocol(given)


def test_the_examples_read_and_miwaves_spells_out_the_defaults():
    walking = read_protocol(EXAMPLES / "walking.toml")

    assert read_protocol(EXAMPLES / "miwaves.toml") == default_protocol()
    assert (walking.last_index, RewardModel(walking).size) == (210, 12)
    assert read_document(document_of(walking), CURRENT_FORMAT) == walking


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"times_of_day": []}, "times_of_day"),
        ({"times_of_day": [str(hour) for hour in range(25)]}, "times_of_day"),
        ({"times_of_day": ["noon", "noon"]}, "times_of_day: must not list a name twice"),
        ({"reward": {"min": 1, "max": 1}}, "reward: min must be below max"),
        ({"state": {"a:b": {"min": 0, "max": 1}}}, "state.a:b"),
        ({"state": {"intercept": {"min": 0, "max": 1}}}, "state.intercept"),
        ({"baseline": {"mood": PRIOR}}, "baseline: unknown term 'mood'"),
        ({"advantage": {"temperature:": PRIOR}}, "advantage: unknown term"),
        ({"advantage": {}}, "advantage"),
        ({"advantage": {"intercept": {"mean": 0, "sd": -1}}}, "advantage.intercept.sd"),
        (
            {"baseline": {"temperature:recent_steps": PRIOR, "recent_steps:temperature": PRIOR}},
            "the same term",
        ),
        (
            {"advantage": {":".join(["temperature"] * n): PRIOR for n in range(1, 63)}},
            "130 weights",
        ),
        ({"state": WALKING["state"] | {"temperature": {"min": 0, "max": 1e4}}}, "rescale"),
    ],
)
def test_a_custom_protocol_that_cannot_work_is_refused_by_key(change, named):
    with pytest.raises(Invalid, match=named):
        check_protocol(WALKING | change)


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["min", "max", "sd", "mean", "intercept", "b"]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.sampled_from([{}, WALKING]), st.sampled_from(list(Protocol.model_fields)), ANYTHING)
def test_any_value_gives_a_working_protocol_or_a_refusal_that_names_its_key(base, key, value):
    try:
        protocol = check_protocol(base | {key: value})
    except Invalid as refusal:
        detail = refusal.detail
        assert key in detail
    else:
        assert read_document(document_of(protocol), CURRENT_FORMAT) == protocol
        assert RewardModel(protocol).size >= 3


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 1_500), st.binary(max_size=3))
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, at, junk):
    content = bytearray((EXAMPLES / "walking.toml").read_bytes())
    content[at : at + 2] = junk
    (tmp_path / "p.toml").write_bytes(content)

    try:
        outcome = read_protocol(tmp_path / "p.toml").design
    except CommandError as refusal:
        outcome = str(refusal)
    assert outcome == "custom" or "p.toml: " in outcome


@pytest.mark.parametrize(
    ("keys", "can_send", "randomises", "is_warned_of"),
    [
        ({}, False, False, False),
        ({"fixed_probability": 0.3}, True, True, False),
        ({"fixed_probability": 1}, True, False, False),
        ({"fixed_probability": 1, "warm_up": {"days": 7}}, True, True, False),
        ({"warm_up": {"days": 7}}, True, True, True),
        ({"warm_up": {"days": 7, "probability": 1}}, True, False, True),
        ({"warm_up": {"days": 7, "probability": 0}}, False, False, False),
        ({"warm_up": {"participants": 5}}, False, False, False),
        ({"warm_up": {"days": 7}, "send": "never"}, False, False, False),
    ],
)
def test_a_warm_up_counts_as_sending_under_a_fixed_policy(keys, can_send, randomises, is_warned_of):
    protocol = check_protocol({"policy": "fixed", "fixed_probability": 0} | keys)
    resolved = protocol.keys_for()
    assert (resolved.can_send, resolved.randomises) == (can_send, randomises)
    assert ("still get messages" in " ".join(protocol_notes(protocol))) == is_warned_of
