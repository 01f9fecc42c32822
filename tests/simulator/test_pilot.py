"""From a pilot to priors and to simulated participants."""

import json
import tomllib
from uuid import uuid4

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from app.cli.shared.protocol_file import read_protocol
from app.cli.shared.terminal import CommandError
from app.trial.errors import Invalid
from app.trial.protocol.new import check_protocol
from app.trial.protocol.notes import protocol_notes
from simulator.cli.population import load_populations
from simulator.in_process import play_in_process
from simulator.pilot.building import from_priors
from simulator.policies import with_changes
from simulator.trial import Trial
from simulator.worlds.modelled import Variation, calibrated_population
from tests.commands import rebandit, rebandit_sim
from tests.designs import play_over_http
from tests.harness import ADMIN_KEY, Study
from tests.messy import assert_verifies
from tests.walking import EXAMPLES

DRAFT = """
# Our own comment.
design = "custom"
days = 9
times_of_day = ["am", "pm"]
reward = { min = -100, max = 300 }
delayed_cost = "learned"

[state]
mood = { min = 0, max = 10 }
pm = { from = "time_of_day", is = "pm" }
older = { from = "attribute", min = 0, max = 1 }

[baseline]
intercept = {}
mood = {}
pm = { random_effect_variance = 0 }
older = { random_effect_variance = 0 }

[advantage]
intercept = {}
pm = {}
"""
# By term: its mean, and its sd between people.
TRUTH = {
    ("baseline", "intercept"): (60, 12),
    ("baseline", "mood"): (3, 1),
    ("baseline", "pm"): (-8, 0),
    ("baseline", "older"): (10, 0),
    ("advantage", "intercept"): (6, 5),
    ("advantage", "pm"): (-4, 0),
}
NOISE_SD = 10


def load_population(path, protocol, variation):
    return load_populations([path], protocol, variation)[protocol.learning_component]


def planted(people, points, seed=0):
    """Made without the product's code. Probabilities follow the mood, and so does the outcome."""
    rng, shape = np.random.default_rng(seed), (people, points)
    mood, pm = rng.uniform(0, 10, shape).round(1), np.arange(points) % 2 + np.zeros(shape)
    older = rng.integers(2, size=(people, 1)) + np.zeros(shape)
    available = rng.random(shape) < 0.8
    chances = (0.2 + 0.06 * mood) * available
    actions = rng.random(shape) < chances
    terms = [1, mood, pm, older, actions, actions * pm]
    rewards = rng.normal(0, NOISE_SD, shape) + sum(
        rng.normal(*truth, (people, 1)) * term
        for truth, term in zip(TRUTH.values(), terms, strict=True)
    )
    rewards[rng.random(shape) < 0.1] = np.nan
    ids, numbers = np.indices(shape)
    columns = {"userid": ids, "decision_point": numbers + 1, "avail": available, "Y": rewards}
    columns |= {"rand_prob": chances, "A": actions, "mood": mood, "older": older}
    table = pd.DataFrame({name: 1 * values.ravel() for name, values in columns.items()})
    return table[rng.random(len(table)) > 0.05]  # points without a report


@pytest.fixture
def from_pilot(tmp_path):
    def run(command, table, draft=DRAFT, *options):
        table.to_csv(tmp_path / "pilot.csv", index=False)
        (tmp_path / "draft.toml").write_text(draft)
        out = tmp_path / {"priors": "protocol.toml", "build": "models.json"}[command]
        arguments = [tmp_path / "pilot.csv", "--protocol", tmp_path / "draft.toml", "--out", out]
        return out, rebandit_sim(command, *arguments, *options)

    return run


def test_priors_recover_known_values_and_make_a_protocol_with_nothing_to_note(from_pilot):
    out, _ = from_pilot("priors", planted(300, 80))

    protocol = read_protocol(out)
    for (block, term), (mean, sd) in TRUTH.items():
        prior = getattr(protocol, block)[term]
        assert abs(prior.mean - mean) < 1.5 * prior.sd < 5
        assert prior.random_effect_variance == pytest.approx(sd**2, rel=0.25, abs=0 if sd else 3)
    assert protocol.baseline["pm"].random_effect_variance == 0
    assert protocol.noise_variance == pytest.approx(NOISE_SD**2, rel=0.03)
    assert abs(protocol.dosage.mean) < 1.5 * protocol.dosage.sd
    assert protocol_notes(protocol) == []
    assert "# Our own comment." in out.read_text()
    assert "from 0: dosage.\n" in out.read_text()


def test_a_small_pilot_says_what_it_cannot_tell(from_pilot):
    out, _ = from_pilot("priors", planted(4, 30).assign(older=1))

    text = out.read_text()
    assert "The pilot says nothing of baseline.older." in text
    assert "too small to tell these from 0: advantage.intercept" in text
    assert "With only 4 participants" in text
    assert read_protocol(out).baseline["older"].mean == 0


@pytest.mark.parametrize(
    "ending",
    [
        "baseline = {intercept = {}}\nadvantage = {intercept = {}}\n[dosage]\nsd = 1",
        "allocation.c = 2\n[baseline.intercept]\n[advantage.intercept]\n[messages]\na = 1",
        "baseline.intercept = {}\nadvantage.intercept = {}\ndosage.sd = 2\nallocation = {c = 2}",
    ],
)
def test_a_draft_may_be_laid_out_in_any_way(from_pilot, ending):
    draft = DRAFT.partition("[state]")[0] + ending

    out, _ = from_pilot("priors", planted(20, 30), draft.replace("\n", "\r\n"))

    assert read_protocol(out).baseline["intercept"].mean == pytest.approx(75, abs=12)
    assert tomllib.loads(out.read_text()).keys() > tomllib.loads(draft).keys()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda t: t.drop(columns="mood"), "no header row has the column mood"),
        (lambda t: t.assign(mood=t.mood * 100), "are the units the same"),
        (lambda t: t.assign(userid=1), "has this decision point in row 2"),
        (lambda t: t[t.userid == 0], "two participants or more"),
        (lambda t: t[t.decision_point < 3], "too small"),
        (lambda t: t.assign(Y=1), "the same in every usable row"),
    ],
)
def test_a_pilot_that_cannot_serve_is_refused_by_cause(from_pilot, spoil, cause):
    with pytest.raises(CommandError, match=cause):
        from_pilot("priors", spoil(planted(5, 20)))


def test_simulated_people_are_like_the_pilots(from_pilot):
    table = planted(60, 60)
    out, result = from_pilot("build", table)

    rows = [line.rsplit(maxsplit=2) for line in result.stdout.splitlines()[3:10]]
    real, simulated = np.array([row[1:] for row in rows], float).T
    assert_allclose(simulated, real, rtol=0.1, atol=0.05)
    assert out.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    person, first = json.loads(out.read_text())["people"][0], table[table.userid == 0]
    at = first.decision_point - 1
    assert list(np.array(person["states"]["mood"])[at]) == list(first.mood)
    assert [person["presence"][i] for i in at] == ["ua"[flag] for flag in first.avail]
    assert [person["residuals"][i] is None for i in at] == list(first.Y.isna())


def effects_by_person_and_day(protocol, variation, environment="minimal"):
    """The same people live twice: with no message, and with one at each day's only point."""
    population = calibrated_population(from_priors(protocol), variation, protocol)
    lives = [population.draw(environment, 300, protocol, 1) for _ in range(2)]
    for action, people in enumerate(lives):
        for person in people * protocol.days:
            person.respond(action)
    without, sent = (np.array([person.rewards for person in people]) for people in lives)
    return (sent - without) / population.reward_sd


@pytest.mark.slow
def test_effect_heterogeneity_fading_and_habituation_can_be_varied():
    terms = {"intercept": {"mean": 1, "sd": 1, "random_effect_variance": 0.1}}
    keys = {"design": "custom", "times_of_day": ["noon"], "reward": {"min": -50, "max": 50}}
    protocol = check_protocol(keys | {"days": 12, "baseline": terms, "advantage": terms})

    def effects(*environment, **changes):
        return effects_by_person_and_day(
            protocol, Variation(**{"effect": 0.3} | changes), *environment
        )

    usual = effects()
    assert usual.mean() == pytest.approx(0.3, abs=0.04)
    assert_allclose(effects(heterogeneity=0), 0.3)
    assert effects(heterogeneity=2)[:, 0].std() == pytest.approx(2 * usual[:, 0].std(), rel=0.1)
    faded = effects(fading=5, heterogeneity=0)
    assert (faded.mean(), faded[0, 5] / faded[0, 0]) == pytest.approx((0.3, 0.5))
    assert_allclose(effects(habituation=0.2, heterogeneity=0)[:, [0, 8]], [[0.3, 0.1]] * 300)
    assert_allclose(effects("high", heterogeneity=0), 0.75)


def test_an_effect_has_its_size_though_outcomes_are_yes_or_no():
    protocol = read_protocol(EXAMPLES / "daily-diary.toml")
    flat = protocol.baseline | {
        "last_week": protocol.baseline["last_week"].model_copy(
            update={"mean": 0, "random_effect_variance": 0}
        )
    }

    effects = effects_by_person_and_day(
        protocol.model_copy(update={"baseline": flat}), Variation(0.4)
    )

    assert effects.mean() == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize(
    "example", [None, "walking", "brushing", "daily-diary", "medication", "miwaves"]
)
@pytest.mark.slow
def test_any_design_plays_alike_over_http_and_in_process(service, from_pilot, example):
    if example:
        protocol = with_changes(read_protocol(EXAMPLES / f"{example}.toml"), days=9)
        population = calibrated_population(
            from_priors(protocol), Variation(availability=0.8), protocol
        )
    else:  # with gaps, silent points and missing outcomes
        protocol = read_protocol(from_pilot("priors", planted(20, 14))[0])
        population = load_population(from_pilot("build", planted(20, 14))[0], protocol, Variation())
    remote, local = (Trial(protocol, 7, population.draw("low", 5, protocol, 7)) for _ in range(2))

    study = play_over_http(service, remote)
    course = play_in_process(local).of()

    stored = study.sql(
        "SELECT probability, reward FROM decisions LEFT JOIN rewards "
        "USING (study_id, participant_id, index) WHERE study_id = :study AND available "
        "ORDER BY participant_id, index"
    )
    rewards = np.where(course.rewarded, [person.rewards for person in local.participants], np.nan)
    expected = np.stack([course.probabilities, rewards], axis=-1)[course.available]
    assert_allclose(np.array(stored, float), expected, atol=1e-6)
    assert 0 < course.available.mean() < 1
    assert_verifies(study)


@pytest.mark.parametrize("example", ["daily-diary", "medication", "miwaves"])
@pytest.mark.slow
def test_an_export_of_a_messy_trial_is_a_pilot_with_no_flags(service, tmp_path, example):
    study, given = Study(service, uuid4().hex), ["--protocol", EXAMPLES / f"{example}.toml"]
    trial = ["--study", study.id, "--participants", 12, "--days", 8, "--realistic", "--effect", 0.2]
    rebandit_sim(
        "run", "--url", service.url, "--key", ADMIN_KEY, *given, *trial, "--stagger-days", 1
    )
    export, models = tmp_path / "export.csv", tmp_path / "models.json"
    export.write_bytes(service.http.get(f"{study.path}/export.csv").content)
    draft = given * (example != "miwaves")

    shown = rebandit_sim("priors", export, *draft, "--out", tmp_path / "p.toml").stdout
    rebandit_sim("build", export, *draft, "--out", models)
    again = ["--protocol", tmp_path / "p.toml", "--user-models", models, "--jobs", 1, "--days", 3]
    rebandit_sim(
        "experiment",
        *again,
        "--out",
        tmp_path,
        "--trials",
        1,
        "--participants",
        4,
        "--action-cost",
        0,
    )

    used = json.loads(rebandit("analyze", export, "--json").stdout)["rows_used"]
    assert f"{used} rows of" in shown
    assert "a pilot of 12 participants" in (tmp_path / "report.html").read_text()
    with pytest.raises(CommandError, match="built for a protocol with another"):
        load_population(models, read_protocol(EXAMPLES / "walking.toml"), Variation())


def test_the_real_oralytics_pilot_goes_the_whole_way(service, reference_file, from_pilot, tmp_path):
    pilot = pd.read_csv(reference_file("oralytics_pilot.csv")).rename(
        columns={"app_engaged": "app_opened"}
    )
    draft, outcome = (EXAMPLES / "brushing.toml").read_text(), ["--outcome", "quality"]
    protocol, result = from_pilot("priors", pilot, draft, *outcome)
    models, _ = from_pilot("build", pilot, draft, *outcome)
    study, given = Study(service, uuid4().hex), ["--protocol", protocol, "--user-models", models]

    rebandit_sim(
        "experiment",
        *given,
        "--out",
        tmp_path,
        "--trials",
        2,
        "--participants",
        20,
        "--action-cost",
        0,
    )
    size = json.loads(rebandit_sim("power", *given, "--effect", 0.15, "--json").stdout)[
        "participants"
    ]
    trial = ["--study", study.id, "--participants", size, "--effect", 0.15]
    rebandit_sim("run", "--url", service.url, "--key", ADMIN_KEY, *given, *trial)
    (tmp_path / "export.csv").write_bytes(service.http.get(f"{study.path}/export.csv").content)
    (effect,) = json.loads(rebandit("analyze", tmp_path / "export.csv", "--json").stdout)["effects"]

    assert "10 values of quality lie outside 0 to 180" in result.stderr
    assert_verifies(study)
    assert effect["ci_low"] < 0.15 * pilot.quality.clip(0, 180).std() < effect["ci_high"]


def test_a_models_file_means_the_same_with_its_keys_sorted(tmp_path):
    protocol = read_protocol(EXAMPLES / "walking.toml")
    written, rewards = json.loads(from_priors(protocol).model_dump_json()), []

    for sort_keys in (False, True):
        (tmp_path / "models.json").write_text(json.dumps(written, sort_keys=sort_keys))
        population = load_population(tmp_path / "models.json", protocol, Variation())
        (person,) = population.draw("minimal", 1, protocol, 0)
        for action in (0, 1) * 10:
            person.turn()
            person.respond(action)
        rewards.append(person.rewards)

    assert_allclose(*rewards)


def diary(people=40, points=40):
    """The planted pilot's rows that had no message, with no trace of a trial."""
    table = planted(people, points)
    return table[table.A == 0].drop(columns=["A", "rand_prob", "avail"])


DRAFT_WITH_EFFECTS = DRAFT.replace(
    'delayed_cost = "learned"', 'delayed_cost = "learned"\ndosage = { mean = -2, sd = 7 }'
).replace(
    "[advantage]\nintercept = {}",
    "[advantage]\nintercept = { mean = 4, sd = 3, random_effect_variance = 9 }",
)


@pytest.mark.parametrize(
    "columns", [{}, {"A": 0}, {"A": 0, "rand_prob": 0}, {"A": np.nan}, {"A": "no"}]
)
def test_a_pilot_without_messages_gives_the_baseline_and_leaves_the_rest(from_pilot, columns):
    out, result = from_pilot("priors", diary(150).assign(**columns), DRAFT_WITH_EFFECTS)

    protocol = read_protocol(out)
    for term, prior in protocol.baseline.items():
        assert abs(prior.mean - TRUTH["baseline", term][0]) < 1.5 * prior.sd < 7
    assert protocol.baseline["intercept"].random_effect_variance == pytest.approx(144, rel=0.3)
    assert protocol.noise_variance == pytest.approx(NOISE_SD**2, rel=0.06)
    written, drafted = tomllib.loads(out.read_text()), tomllib.loads(DRAFT_WITH_EFFECTS)
    assert (written["advantage"], written["dosage"]) == (drafted["advantage"], drafted["dosage"])
    assert "Nobody in the pilot got a message" in out.read_text()
    assert "keep the draft's priors" in " ".join(result.stderr.split())


def test_a_diary_studys_people_get_their_effects_from_the_priors(from_pilot):
    draft = DRAFT_WITH_EFFECTS.replace("[baseline]", 'sent = { from = "action" }\n[baseline]')
    draft = draft.replace("[advantage]", "sent = { mean = -5, sd = 1 }\n[advantage]")

    out, result = from_pilot("build", diary(), draft)

    models = json.loads(out.read_text())
    people = pd.json_normalize(models["people"])
    effects = people["advantage.intercept"]
    assert (effects.mean(), effects.std(ddof=0)) == pytest.approx((4, 3))
    assert (people["dosage"].mean(), people["baseline.sent"].mean()) == pytest.approx((-2, -5))
    assert people["baseline.mood"].mean() == pytest.approx(3, abs=0.6)
    assert "It had no messages" in models["source"]
    assert "nan" not in result.stdout


def test_a_presets_effects_differ_on_the_scale_of_the_diary_studys_noise(from_pilot):
    out, _ = from_pilot("build", diary(), 'preset = "recommended"' + DRAFT)

    effects = [person["advantage"]["intercept"] for person in json.loads(out.read_text())["people"]]
    assert np.var(effects) == pytest.approx(0.15 * NOISE_SD**2, rel=0.15)


def test_an_effect_can_be_given_to_a_diary_studys_people(from_pilot):
    protocol = read_protocol(from_pilot("priors", diary())[0])
    population = load_population(from_pilot("build", diary())[0], protocol, Variation(effect=0.3))

    people = population.draw("minimal", 200, protocol, 0)
    for person in people:
        person.respond(1)

    effect = np.mean([person.reward_parts[0].message_effect for person in people])
    assert effect == pytest.approx(0.3 * diary().Y.std(), rel=0.1)


def late_messages(table):
    """Only the last person gets messages, so no sample of the first rows shows them."""
    sent = table.A.where(table.userid == table.userid.max(), 0)
    return table.drop(columns=["A", "rand_prob"]).assign(x7=sent.map({0: "", 1: "x"}))


@pytest.mark.parametrize(
    ("spoil", "options", "cause"),
    [
        (lambda t: t.rename(columns={"A": "z"}), [], "a probability, but no column action"),
        (lambda t: t.rename(columns={"A": "z", "rand_prob": "p"}), [], "'z' could be one"),
        (late_messages, [], "'x7' could be one"),
        (lambda t: diary().assign(PromptType=diary().mood), [], "'PromptType' could be one"),
        (lambda t: diary(), ["--probability", 0.5], "a probability, but no column action"),
        (lambda t: diary(), ["--action", "sent"], "no header row has the column sent"),
        (lambda t: diary(), ["--treated", "yes"], "no header row has the column action"),
        (lambda t: t.drop(columns="rand_prob"), [], "no header row has the column probability"),
        (lambda t: t, ["--no-messages"], "rows have a message in A"),
    ],
)
def test_a_pilot_that_may_have_messages_is_not_taken_for_a_diary(from_pilot, spoil, options, cause):
    with pytest.raises(CommandError, match=cause):
        from_pilot("priors", spoil(planted(10, 30)), DRAFT, *options)


def test_a_doubtful_diary_study_can_be_confirmed_and_unread_columns_are_named(from_pilot):
    table = diary().assign(sleep=lambda t: t.mood // 2, female=lambda t: t.userid % 2)
    out, result = from_pilot("priors", table)
    unprompted = out.read_text()

    from_pilot("priors", table.assign(rained=table.mood > 5), DRAFT, "--no-messages")

    assert "were not read: 'sleep', 'female'" in " ".join(result.stderr.split())
    assert out.read_text() == unprompted


def test_a_diary_study_cannot_complete_a_prior_of_the_advantage(from_pilot):
    draft = DRAFT_WITH_EFFECTS.replace("sd = 3, ", "")

    with pytest.raises(
        (CommandError, Invalid), match=r"advantage\.intercept\.sd.*without messages"
    ):
        from_pilot("priors", diary(), draft)


def test_a_weekend_that_the_pilot_cannot_tell_gets_advice(from_pilot):
    draft = DRAFT.replace("[state]", '[state]\nweekend = { from = "weekend" }')

    _, result = from_pilot("priors", planted(8, 20), draft)

    assert "state.weekend needs each row's date" in result.output
