"""Each published trial's example draws with the shares that the trial's design implies.

The shares are written here from the publications, and not read from the examples. The trials are
played in memory, with enough people for a wrong share to show. `test_designs.py` plays them over
HTTP.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from functools import cache

import numpy as np
import pytest
from scipy.stats import chisquare

from app.trial.assignment.levels import MESSAGE_KIND_FACTOR
from app.trial.dispatch.times import moment_of
from app.trial.protocol.amendments import merged
from app.trial.schedule.calendar import Calendar
from simulator.in_process import play_in_process
from simulator.trial import FIRST_DAY
from tests.designs import rehearse, trial_of
from tests.walking import EXAMPLES, example

pytestmark = pytest.mark.slow

PEOPLE = 240
BY_CHANCE = 1e-4  # the seeds are fixed, so this only has to tell luck from a wrong share


def equal(names):
    return dict.fromkeys(names.split(), 1)


def sent_with(probability):
    return {"none": 1 - probability, "sent": probability}


NEVER, ALWAYS = {"none": 1}, {"sent": 1}
BARIFIT = equal("variable_goal variable_goal_with_rest percentile_goal percentile_goal_with_rest")
THEMES = "ability benefit planning prioritising social_opportunity physical_opportunity"
DIAMANTE = {
    "feedback": equal("none goal_reached steps more_or_fewer steps_with_comment"),
    "motivation": equal("none benefit self_belief opportunity"),
    "time": equal("from_08 from_11 from_14 from_17"),
}
ARMS = {
    "drink-less": {"micro_randomised": 60, "standard": 20, "no_notification": 20},
    "barifit": BARIFIT,
    "mybpmylife": equal("app control"),
    "valentine": equal("messages control"),
    "intern-health": {"notifications": 3, "no_notifications": 1},
    "m-bridge": equal("early_start late_start assessment_only"),
    "lowsalt4life-2": equal("notifications app_alone"),
    "diamante": equal("adaptive random control"),
    "reinforce": equal("texts control"),
    "pearl": equal("control random fixed learned"),
    "ai-cbt-cp": {"learned": 1.4, "standard": 1},
}
# The days to play and then, by arm and component, what an available point gets. Where a trial
# learns, only its warm-up has shares; the bounds of the later probabilities are in `LEARNED`.
POINTS = {
    "mars": (1, {(None, None): {"none": 2, "low_effort": 1, "high_effort": 1}}),
    "jool": (7, {(None, None): sent_with(0.5)}),
    "drink-less": (
        7,
        {
            ("micro_randomised", None): {"none": 4, "standard": 3, "new": 3},
            ("standard", None): {"standard": 1},
            ("no_notification", None): NEVER,
        },
    ),
    "barifit": (
        7,
        {(arm, "activity"): sent_with(0.3) for arm in BARIFIT}
        | {(arm, "food_tracking"): sent_with(0.5) for arm in BARIFIT},
    ),
    "mybpmylife": (
        4,
        {("app", None): {"none": 6, "activity": 1, "diet": 1}, ("control", None): NEVER},
    ),
    "valentine": (
        7,
        {
            ("messages", "walking"): sent_with(0.25),
            ("messages", "exercise"): sent_with(0.5),
            ("control", "walking"): NEVER,
            ("control", "exercise"): NEVER,
        },
    ),
    "heartsteps-v1": (
        4,
        {
            (None, "suggestion"): {"none": 4, "walking": 3, "anti_sedentary": 3},
            (None, "planning"): {"none": 2, "structured": 1, "free": 1},
        },
    ),
    "sara": (
        5,
        {(None, name): sent_with(0.5) for name in ("quotation", "meme", "life_insight")}
        | {(None, "reminder"): equal("persuasive plain")},
    ),
    "intern-health": (
        21,
        {
            ("notifications", "week"): equal("none mood activity sleep"),
            ("notifications", "day"): sent_with(0.5),
            ("no_notifications", "week"): NEVER,
        },
    ),
    "m-bridge": (
        56,
        {
            ("early_start", None): ALWAYS,
            ("late_start", None): ALWAYS,
            ("assessment_only", None): NEVER,
        },
    ),
    "adapts-hct": (7, {(None, name): sent_with(0.5) for name in ("patient", "carer", "game")}),
    "lowsalt4life-2": (2, {("notifications", None): sent_with(0.5), ("app_alone", None): NEVER}),
    "heartsteps-v2": (1, {(None, "walking"): sent_with(0.25)}),
    "diamante": (
        7,
        {
            ("adaptive", "coaching"): ALWAYS,
            ("random", "coaching"): ALWAYS,
            ("control", "coaching"): NEVER,
            ("control", "mood"): ALWAYS,
        },
    ),
    "reinforce": (1, {("texts", None): ALWAYS, ("control", None): NEVER}),
    "pearl": (
        7,
        {(arm, None): ALWAYS for arm in ("random", "fixed", "learned")}
        | {("control", None): NEVER},
    ),
    "ai-cbt-cp": (7, {("learned", None): ALWAYS, ("standard", None): ALWAYS}),
}
# The days to play and then, by arm, the shares of each factor's levels. A learner starts with them.
LEVELS = {
    "miwaves": (
        3,
        {None: {"task": equal("acknowledge open_a_link reply"), "length": equal("short long")}},
    ),
    "oralytics": (3, {None: {MESSAGE_KIND_FACTOR: equal("gift donation curiosity")}}),
    "m-bridge": (
        56,
        {
            arm: {"appeal": equal("self_interest prosocial")}
            for arm in ("early_start", "late_start")
        },
    ),
    "diamante": (7, {"random": DIAMANTE}),
    "reinforce": (
        1,
        {
            "texts": {"framing": equal("neutral positive negative")}
            | dict.fromkeys(("history", "social", "content", "reflection"), equal("no yes"))
        },
    ),
    "pearl": (7, {"random": {"theme": equal(THEMES), "time": equal("at_06 at_15")}}),
    "ai-cbt-cp": (
        7,
        {
            "learned": {"session": equal("long_call short_call recording")},
            "standard": {"session": equal("long_call")},
        },
    ),
}
# The component that learns when to send, and the bounds of its probabilities.
LEARNED = {
    "miwaves": (None, 0.2, 0.8),
    "oralytics": (None, 0.2, 0.8),
    "heartsteps-v2": ("walking", 0.1, 0.8),
}


@cache
def played(name, days, people=PEOPLE):
    """Without the stages, which have a test of their own."""
    keys = example(f"trials/{name}.toml") | {"days": days, "stages": {}}
    return play_in_process(trial_of(keys, people))


def assert_shares(counts, shares):
    assert counts.keys() == shares.keys()
    if len(shares) > 1:
        expected = counts.total() * np.divide(list(shares.values()), sum(shares.values()))
        assert chisquare([counts[name] for name in shares], expected).pvalue > BY_CHANCE, counts


def in_arm(record, arm):
    return np.array([pathway.arm == arm for pathway in record.pathways])


def test_the_check_of_shares_tells_three_in_ten_from_one_in_four():
    assert_shares(Counter(none=1400, sent=600), sent_with(0.3))
    with pytest.raises(AssertionError):
        assert_shares(Counter(none=1400, sent=600), sent_with(0.25))


def test_every_example_has_its_shares_here():
    examples = {path.stem for path in (EXAMPLES / "trials").iterdir()}

    assert examples == {*POINTS, *LEVELS, "sense2stop"}


@pytest.mark.parametrize("name", ARMS)
def test_the_arms_get_their_shares_but_for_the_last_block(name):
    counts = Counter(pathway.arm for pathway in played(name, POINTS[name][0]).pathways)

    total = sum(ARMS[name].values())
    expected = {arm: PEOPLE * share / total for arm, share in ARMS[name].items()}
    assert counts == pytest.approx(expected, abs=4)


@pytest.mark.parametrize("name", POINTS)
def test_the_points_get_their_shares(name):
    days, expected = POINTS[name]
    record = played(name, days)

    for (arm, component), shares in expected.items():
        points = record.components[component]
        counts = Counter()
        for place in zip(*np.nonzero(points.available & in_arm(record, arm)[:, None]), strict=True):
            kind = points.factors.get(place, {}).get(MESSAGE_KIND_FACTOR, {"level": "sent"})
            counts[kind["level"] if points.actions[place] else "none"] += 1
        assert_shares(counts, shares)


@pytest.mark.parametrize("name", LEVELS)
def test_the_levels_get_their_shares(name):
    days, expected = LEVELS[name]
    record = played(name, days)

    for arm, factors in expected.items():
        counts = defaultdict(Counter)
        is_in_arm = in_arm(record, arm)
        for (person, _), drawn in record.of().factors.items():
            for factor in drawn if is_in_arm[person] else ():
                counts[factor][drawn[factor]["level"]] += 1
        assert counts.keys() == factors.keys()
        for factor, shares in factors.items():
            assert_shares(counts[factor], shares)


@pytest.mark.parametrize("name", LEARNED)
def test_learned_probabilities_spread_within_their_bounds(name):
    component, lowest, highest = LEARNED[name]
    points = played(name, 16, people=12).of(component)

    probabilities = points.probabilities[points.available & (points.days > 7)]

    assert lowest <= probabilities.min() < probabilities.max() <= highest


@pytest.mark.parametrize(
    ("name", "stage", "changes", "arms"),
    [
        ("m-bridge", "bridge", {}, "email coaching"),
        (
            "lowsalt4life-2",
            "tailoring",
            {"days": 2, "stages": {"tailoring": {"day": 2}}},
            "learned app_alone",
        ),
    ],
)
def test_a_second_stage_draws_equal_shares(name, stage, changes, arms):
    record = play_in_process(trial_of(merged(example(f"trials/{name}.toml"), changes), PEOPLE))

    drawn = [dict(pathway.stages).get(stage) for pathway in record.pathways]

    assert_shares(Counter(filter(None, drawn)), equal(arms))


def test_jool_draws_each_of_its_six_times_equally():
    protocol = trial_of(example("trials/jool.toml"), 1).protocol
    calendar = Calendar(protocol.schedule, FIRST_DAY, "UTC")
    points = [protocol.schedule.point(index) for index in range(1, 90)]
    keys = protocol.keys_for(None, None)

    times = Counter(
        f"{moment_of('seed', f'p{number}', point, calendar, keys):%H:%M}"
        for number in range(20)
        for point in points
    )

    assert_shares(times, equal("08:30 12:30 17:30 18:30 19:30 20:30"))


def test_intern_healths_days_follow_their_weeks_draw():
    record = played("intern-health", 21)

    weeks_with_messages = record.of("week").actions[:, :3].repeat(7, axis=1)

    assert (record.of("day").available[:, :21] == weeks_with_messages).all()


def test_sense2stop_prompts_two_and_a_half_to_three_times_a_day():
    record = played("sense2stop", 10, people=60)

    per_day = [points.probabilities.sum() / (60 * 10) for points in record.components.values()]

    assert 2.5 <= sum(per_day) <= 3
    assert per_day == pytest.approx([1.5, 1.5], abs=0.3)


def test_heartsteps_v2_spreads_each_blocks_budget_by_the_trials_formula(service):
    study = rehearse(service, example("trials/heartsteps-v2.toml") | {"days": 2}, 4)

    spent = Counter()
    for row in study.export():
        if row["component"] == "anti_sedentary" and row["available"] == "1":
            hours = bisect_right(["12:00", "16:00"], row["at"][11:16])
            block = row["participant_id"], row["day"], hours
            share = (0.6 - spent[block]) / (1 + float(row["points_left"]))
            assert float(row["probability"]) == pytest.approx(np.clip(share, 0.005, 0.995))
            spent[block] += float(row["probability"])

    assert {hours for *_, hours in spent} == {0, 1, 2}


def test_heartsteps_v2_sends_between_its_papers_and_its_codes_budget():
    """A message rules out the next hour's points, so some of a block's 0.6 stays unspent."""
    points = played("heartsteps-v2", 10, people=30).of("anti_sedentary")

    assert 1.5 <= points.probabilities.sum() / (30 * 10) <= 1.8
