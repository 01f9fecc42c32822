"""A bad stage, `only_in`, rhythm or `shares_by` is refused by its key and its cause."""

import re

import pytest

from app.trial.assignment.review import amendment_notes, design_notes
from app.trial.errors import Invalid
from app.trial.protocol.amendments import amended
from app.trial.protocol.describing import explained
from app.trial.protocol.new import check_protocol
from app.trial.protocol.storage import CURRENT_FORMAT, document_of, read_document
from tests.designs import COMPONENTS, WITH_ARMS

TWO = {"calls": {}, "fewer": {"max_messages_per_day": 1}}
STAGE = {"among": ["adaptive"], "day": 9, "when": {"site": {"is": "south"}}, "arms": TWO}
STAGED = WITH_ARMS | {"stages": {"support": STAGE}}


def stage(**keys):
    return {"stages": {"support": STAGE | keys}}


def theme(shares_by, **keys):
    return {"factors": {"theme": {"shares": {"a": 1, "b": 0}, "shares_by": shares_by, **keys}}}


def only_in(*arms):
    return {"components": {name: keys | {"only_in": [*arms]} for name, keys in COMPONENTS.items()}}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (stage(day=31), "stages.support.day: day 31 is after the last day, 30"),
        (stage(among=["sham"]), "stages.support.among: sham is not among the study's own `arms`"),
        (
            stage(arms={"a": {"share": 0}, "b": {"share": 0}}),
            "stages.support.arms: every arm is closed",
        ),
        (stage(arms={"a": {}}), "stages.support.arms: give two or more"),
        (stage(arms={"a": {"policy": "budget"}, "b": {}}), 'policy = "budget" needs'),
        (stage(when={"mood": {"below": 1}}), "stages.support.when.mood: there is no such state"),
        (
            stage(when={"site": {"below": 1}}),
            "when.site: it is a category, so `is` must be north or",
        ),
        (stage(when={"steps": {}}), "when.steps: give `is`, or else"),
        (stage(when={"steps": {"is": "many"}}), "when.steps.is: must be a number"),
        (
            stage(when={"steps": {"at_least": 1, "below": 1}}),
            "`at_least` must be less than `below`",
        ),
        ({"stages": {"a/b": STAGE}}, "must have no '/'"),
        ({"stages": {name: {"arms": TWO} for name in "abcd"}}, "they make 243 pathways"),
        ({"arms": {"a": {"share": 0}, "b": {"share": 0}}}, "arms: every arm is closed"),
        (only_in("sham"), "components.walk.only_in: sham is not among"),
        (only_in("adaptive", "coin"), "arms.untreated: `only_in` leaves it no component"),
        ({"first_day": 31}, "first_day: day 31 is after the last day"),
        ({"every_days": 14, "weekdays": ["monday"]}, "every_days: a multiple of 7"),
        (theme({"steps": {"1": {"a": 1}}}), "theme.shares_by: steps must be a category"),
        (theme({"site": {"east": {"a": 1}}}), "theme.shares_by.site: east is not north or south"),
        (theme({"site": {"south": {"c": 1}}}), "site.south: c is no level"),
        (theme({"site": {"south": {"b": 1}}}), "a level that is not retired needs a share"),
        (
            theme({"site": {"south": {"a": 1}}}, learned=True),
            "only for a factor that is not learned",
        ),
    ],
)
def test_a_bad_protocol_is_refused(keys, cause):
    with pytest.raises(Invalid, match=re.escape(cause)):
        check_protocol(WITH_ARMS | keys)


@pytest.mark.parametrize(
    "changes",
    [
        {"support": {"day": 10}},
        {"support": {"when": {"site": {"is": "north"}}}},
        {"support": {"among": ["coin"]}},
        {"support": {"arms": {"calls": {"teaches": False}}}},
        {"other": STAGE},
    ],
    ids=str,
)
def test_who_qualifies_and_when_cannot_be_amended(changes):
    with pytest.raises(Invalid, match=r"changes\.stages"):
        amended([check_protocol(STAGED)], {"stages": changes})


def test_a_trial_can_be_cut_short_before_its_stage():
    protocol = check_protocol(STAGED)

    notes = amendment_notes(protocol, amended([protocol], {"days": 5}))

    assert "The stage support lies after the last day, so nobody is drawn in it." in notes


def test_a_stage_is_stored_whole_and_described():
    protocol = check_protocol(STAGED)

    sentences = [sentence for key, sentence in explained(protocol) if key == "stages"]

    assert read_document(document_of(protocol), CURRENT_FORMAT) == protocol
    assert '"is":"south"' in document_of(protocol)
    assert sentences == [
        "The stage “support” is drawn as day 9 begins, for people in adaptive whose site is south.",
        "Its arm “calls” has 50% of those drawn, and no settings of its own.",
        "Its arm “fewer” has 50% of those drawn, and at most 1 message a day.",
    ]


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        (stage(when={"steps": {"at_least": 2}}), "Nobody can qualify"),
        (stage(when={"steps": {"below": 50}}), "Every steps meets"),
        (stage(day=1, when={"steps": {"below": 0.5}}), "before anything is known of steps"),
        (stage(among=["untreated"]), "only for people who get no messages"),
        ({"components": {"walk": {}, "mood": {"only_in": ["untreated"]}}}, "mood never sends"),
        (stage(day=None) | {"ahead_days": 3}, "loses the points that they hold"),
        (stage(arms={"a": {"fixed_probability": 0.1}, "b": {}}), "arms.a has a fixed_probability"),
        (stage(arms={"a": {"share": 0}, "b": {}}), "Only the arm b is open in the stage support"),
    ],
)
def test_a_likely_mistake_gets_a_note(keys, note):
    written = WITH_ARMS | keys
    assert any(note in found for found in design_notes(check_protocol(written), written))


def test_a_stratum_in_the_default_baseline_gets_a_note():
    written = {name: value for name, value in WITH_ARMS.items() if name != "baseline"}

    notes = design_notes(check_protocol(written), written)

    assert any(note.startswith("site is in the default baseline") for note in notes)
