"""The methods say what a protocol does, for every design and amendment."""

import csv
import io
import re
import tomllib
from contextlib import suppress
from datetime import date
from itertools import groupby, islice, pairwise
from random import Random

import pytest

from app.service.manuscript.flow import FlowCounter
from app.service.manuscript.methods import methods_of, methods_text
from app.service.manuscript.methods_allocation import allocation_ratio
from app.service.manuscript.methods_learning import priors_csv
from app.service.manuscript.options import FlowOptions
from app.service.manuscript.people import People
from app.service.manuscript.prose import approximately
from app.service.manuscript.record import Amendment, TrialRecord
from app.trial.assignment.arms import seats
from app.trial.errors import Invalid
from app.trial.protocol.amendments import amended, differences, merged
from app.trial.protocol.new import check_protocol
from tests.generated import dispatching, growth
from tests.generated.protocols import generate_amendment, generate_protocol
from tests.walking import EXAMPLES
from tests.wearables import imported, lines, walked

# What a slip in putting a sentence together leaves behind.
SLIPS = re.compile(r"None|True|False|[{}]|\['|  | [,.;]|[,.;]{2}|\( ?\)|_|“”|\bthe arm\b.?$")


def example(name):
    return tomllib.loads((EXAMPLES / name).read_text())


def record_of(keys, *amendments):
    versions = [check_protocol(keys)]
    for changes in amendments:
        versions.append(amended(versions, changes))
    return record_from(versions)


def record_from(versions):
    flow = FlowCounter(versions[-1], None, FlowOptions(), People()).flow()
    made = [Amendment(*pair, 12, date(2027, 3, 1), None) for pair in pairwise(versions)]
    return TrialRecord(versions[0], made, flow, [], {}, [], 0, 0, is_rehearsal=False)


def text_of(record):
    return methods_text(methods_of(record))


@pytest.mark.parametrize("path", sorted(EXAMPLES.rglob("*.toml")), ids=lambda path: path.name)
def test_each_example_reads_as_whole_sentences(path):
    text = text_of(record_of(tomllib.loads(path.read_text())))
    assert SLIPS.findall(text) == []
    assert "The proximal outcome" in text


def test_a_bank_counts_only_the_components_own_texts():
    text = text_of(record_of(example("blood-pressure/protocol.toml")))

    assert re.findall(r"a bank of (\w+) texts", text) == ["three", "three"]


def test_a_stage_says_what_stands_in_for_a_value_that_was_never_recorded():
    keys = example("blood-pressure/protocol.toml")
    by_attribute = merged(keys, {"stages": {"support": {"when": {"clinic": {"is": "harbor"}}}}})

    assert "“adherence” counted as 0." in text_of(record_of(keys))
    assert "a value was not known" not in text_of(record_of(keys))
    assert "a value was not known" in text_of(record_of(by_attribute))


def test_imported_rewards_are_described_and_further_outcomes_are_not_taken_for_them(service):
    study = walked(service)
    imported(study, lines({10: 100}), minutes=30, outcome="active", complete=True)
    assert "imported" not in str(study.get("/manuscript")["methods"])

    imported(study, lines({10: 100}), complete=True)

    assert "the sum over the 60 minutes from its point" in str(study.get("/manuscript")["methods"])


@pytest.mark.parametrize("seed", range(4))
def test_any_design_and_amendment_is_told_in_words(seed):
    rng = Random(seed)
    told = 0
    for _ in range(10):
        keys = growth.grown(rng, generate_protocol(rng))
        if dispatches := rng.random() < 0.3 and dispatching.scheduled_tables(keys):
            keys = dispatching.with_dispatch(rng, keys)
        with suppress(Invalid):
            versions = [check_protocol(keys)]
            for _ in range(4):
                makers = [generate_amendment, growth._amendment]
                makers += [dispatching.dispatch_amendment] * bool(dispatches)
                with suppress(Invalid):
                    new = amended(versions, rng.choice(makers)(rng, keys))
                    versions += [new] * bool(differences(versions[-1], new))
            text = text_of(record_from(versions))
            assert SLIPS.findall(text) == [], text
            assert "the setting “" not in text
            assert text.count("On 1 March 2027, with 12 participants") == len(versions) - 1
            told += len(versions) - 1
    assert told >= 5


@pytest.mark.parametrize("shares", [{"a": 1, "b": 1}, {"a": 3, "b": 2}, {"a": 1, "b": 1, "c": 1}])
def test_the_block_sizes_are_those_that_are_drawn(shares):
    drawn = groupby(islice(seats("a seed", shares, "a stratum"), 600), lambda seat: seat.block)
    sizes = sorted({len(list(block)) for _, block in islice(drawn, 40)})
    assert allocation_ratio(shares).endswith("({}, {} or {})".format(*sizes))


def test_a_second_learner_is_told_by_how_it_differs():
    record = record_of(example("hypertension.toml"))
    medication, walk = (part.text for part in methods_of(record) if "Learning" in part.heading)
    assert "an intercept (prior mean 0.65, SD 0.2)" in medication
    assert "an intercept (prior mean 800, SD 400)" in walk
    assert "mixed model" not in walk
    priors = csv.DictReader(io.StringIO(priors_csv(record)))
    by_weight = {(row["component"], row["weight"]): row["prior_sd"] for row in priors}
    assert by_weight["walk", "beta.intercept"] == "100.0"


def test_a_second_learner_does_not_inherit_what_it_lacks():
    keys = example("hypertension.toml")
    keys["components"]["walk"]["preset"] = "paper"
    *_, walk = (part.text for part in methods_of(record_of(keys)) if "Learning" in part.heading)
    assert "Habituation was not modelled" in walk
    assert "Actions were centred" in walk


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        (
            {"arms": {"usual_care": {"share": 0}}},
            "the “usual care” arm was closed to new participants; allocation was from then on only "
            "to “adaptive”.",
        ),
        ({"outcomes": {"sbp": {"min": 60, "max": 250}}}, "“sbp” outcome (from 60 to 250) was rec"),
        (
            {"factors": {"tone": {"shares": {"warm": 2, "dry": 1}}}},
            "the “tone” factor was drawn from then on, in the mix 2:1 (“warm” and “dry”).",
        ),
        ({"max_messages_per_day": None}, "the setting of the daily limit on messages (2) was"),
        (
            {"components": {"walk": {"max_messages_per_week": 5}}},
            "in the “walk” component, the weekly limit on messages was set to 5.",
        ),
        (
            {"state": {"site": {"values": ["north", "south", "east", "west"]}}},
            "to (“north”, “south”, “east” and “west”).",
        ),
    ],
)
def test_an_amendment_is_told_with_its_values(changes, told):
    assert told in text_of(record_of(example("hypertension.toml"), changes))


def test_no_wording_of_a_message_or_question_is_quoted():
    keys = example("templates/texting.toml")
    changes = {"texts": {"added": {"text": "A marker"}}, "question": {"text": "Another marker"}}
    text = text_of(record_of(keys, changes))
    assert "the bank of message texts was changed" in text
    assert "marker" not in text


def test_a_study_that_randomises_nothing_is_not_called_randomised():
    text = text_of(record_of({"policy": "fixed", "send": "always"}))
    assert "This was a study without randomisation." in text
    assert "HMAC" not in text


def test_a_study_that_randomises_only_in_its_warm_up_is_called_randomised():
    keys = {"policy": "fixed", "fixed_probability": 0, "warm_up": {"days": 7}}
    assert "This was a micro-randomised trial." in text_of(record_of(keys))


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"components": {"walk": {"allocation": {"upper": 0.7}}}}, "changed from 0.8 to 0.7"),
        ({"arms": {"adaptive": {"max_messages_per_day": 1}}}, "changed from 2 to 1"),
    ],
)
def test_an_override_is_told_with_the_value_that_was_inherited(changes, told):
    assert told in text_of(record_of(example("hypertension.toml"), changes))


def test_the_priors_have_meanings_and_the_text_gives_their_units():
    record = record_of(example("hypertension.toml"))
    rows = csv.DictReader(io.StringIO(priors_csv(record)))
    wear = next(row for row in rows if row["weight"] == "delta.message:slow_dosage")

    assert wear["meaning"].startswith("Habituation")
    assert f"or prior mean {approximately(float(wear['prior_mean']))}, SD" in text_of(record)
    assert (approximately(850_000.0), approximately(-0.01234)) == ("850,000", "−0.01234")
