"""`priors` and `build` work on one component of a design with several learners."""

import io
import json
import tomllib

import numpy as np
import pandas as pd
import pytest
import tomlkit

from app.cli.shared.protocol_file import read_protocol
from app.cli.shared.terminal import CommandError
from app.trial.errors import Invalid
from app.trial.fields import parse
from simulator.pilot.models import Models
from tests.commands import rebandit_sim
from tests.designs import HYPERTENSION, rehearse

STUDY = """
design = "custom"
days = 20
reward = { min = -20, max = 20 }
baseline = ["intercept", "mood"]
state.mood = { min = 0, max = 1 }
state.home = { min = 0, max = 1 }
state.adherence = { from = "reward", window = 1, default = 0 }
"""
COMPONENTS = """
[components.pill]  # Our own comment.
times_of_day = ["morning"]

# About walks.
[components.walk]
times_of_day = ["noon", "evening"]
reward = { min = 0, max = 5000 }
baseline = ["intercept", "home", "adherence"]

[components.tip]
times_of_day = ["night"]
policy = "fixed"
"""
DRAFT = STUDY + COMPONENTS


def planted(people=40, days=20):
    """Made without the product's code. Each component's rows have only the states that it uses."""
    rng = np.random.default_rng(0)
    ids, day = np.indices((people, days)).reshape(2, -1)

    def rows(component, time_of_day, effect, noise_sd, mean, **states):
        action = rng.integers(2, size=len(ids))
        reward = rng.normal(mean + effect * action, noise_sd)
        point = {"id": ids, "day": day + 1, "time_of_day": time_of_day, "component": component}
        return pd.DataFrame(point | {"action": action, "prob": 0.5, "reward": reward} | states)

    mood, *homes = rng.random((3, len(ids)))
    pill = rows("pill", "morning", 1, 2, 3 * mood, mood=mood)
    walks = [
        rows("walk", time, 200, 100, 2000 + 500 * home + 30 * pill.reward, home=home)
        for time, home in zip(("noon", "evening"), homes, strict=True)
    ]
    walks = [table.assign(adherence=pill.reward) for table in walks]
    return pd.concat([pill, *walks, rows("tip", "night", 4, 1, 0)])


@pytest.fixture
def from_pilot(tmp_path):
    def run(command, draft, *options, table=None):
        (planted() if table is None else table).to_csv(tmp_path / "pilot.csv", index=False)
        (tmp_path / "draft.toml").write_text(draft)
        out = tmp_path / {"priors": "protocol.toml", "build": "models.json"}[command]
        given = tmp_path / "pilot.csv", "--protocol", tmp_path / "draft.toml", "--out", out
        rebandit_sim(command, *given, *options)
        return out

    return run


def assert_is_the_walks(keys):
    means = [prior.mean for prior in (*keys.baseline.values(), *keys.advantage.values())]
    assert means == pytest.approx([2000, 500, 30, 200], rel=0.08)
    assert keys.noise_variance == pytest.approx(100**2, rel=0.1)


def assert_is_the_pills(keys):
    means = [prior.mean for prior in (*keys.baseline.values(), *keys.advantage.values())]
    assert means == pytest.approx([0, 3, 1], abs=0.5)
    assert keys.noise_variance == pytest.approx(2**2, rel=0.15)


@pytest.mark.parametrize("preset", ["", 'preset = "recommended-2"'])
@pytest.mark.parametrize(
    ("options", "fitted", "check"),
    [([], "pill", assert_is_the_pills), (["--component", "walk"], "walk", assert_is_the_walks)],
)
def test_priors_change_one_component_and_no_other(
    from_pilot, tmp_path, preset, options, fitted, check
):
    out = from_pilot("priors", preset + DRAFT, *options)

    before, after = read_protocol(tmp_path / "draft.toml"), read_protocol(out)
    check(after.keys_for(None, fitted))
    for other in before.components.keys() - {fitted}:
        assert after.keys_for(None, other).model_dump() == before.keys_for(None, other).model_dump()
    assert "# Our own comment." in out.read_text()
    assert "# About walks.\n[components.walk]" in out.read_text()


def inline(value):
    return tomlkit.inline_table().add("value", value).item("value").as_string()


TABLES = tomllib.loads(COMPONENTS)["components"]


@pytest.mark.parametrize(
    "components",
    [
        COMPONENTS,
        COMPONENTS.replace("\n", "\r\n").replace("components.walk", 'components."walk"'),
        COMPONENTS + "[components.walk.allocation]\nc = 2\n[components.pill.advantage.intercept]",
        COMPONENTS.replace("# About walks.", "noise_variance = 9\nadvantage.intercept.sd = 2"),
        f"components = {inline(TABLES)}",
        "[components]\n" + "".join(f"{name} = {inline(keys)}\n" for name, keys in TABLES.items()),
        "".join(
            f"components.{name}.{key} = {inline(value)}\n"
            for name, keys in TABLES.items()
            for key, value in keys.items()
        ),
    ],
    ids=["headers", "crlf", "later tables", "own keys", "inline", "each inline", "dotted"],
)
def test_each_learner_gets_its_priors_in_turn_however_they_are_laid_out(from_pilot, components):
    text = STUDY + components
    for name in ("pill", "walk", "pill"):
        out = from_pilot("priors", text, "--component", name)
        text = out.read_text()

    protocol = read_protocol(out)
    assert protocol.learning_components == ["pill", "walk"]
    assert_is_the_pills(protocol.keys_for(None, "pill"))
    assert_is_the_walks(protocol.keys_for(None, "walk"))
    assert protocol.keys_for(None, "walk").allocation.b < 0.5  # at the pilot's scale


def test_a_sole_learners_own_priors_are_replaced_where_they_are(from_pilot):
    draft = DRAFT.replace('["morning"]', '["morning"]\npolicy = "fixed"')
    draft = draft.replace("window = 1", 'window = 1, component = "pill"')
    table = planted().fillna({"mood": 0.5})  # a study's only model needs every state

    out = from_pilot("priors", draft, table=table)

    assert_is_the_walks(read_protocol(out).keys_for(None, "walk"))


def test_a_pilot_of_one_component_needs_no_column_for_it(from_pilot):
    table = planted().query("component == 'walk'").drop(columns=["component", "mood"])

    out = from_pilot("priors", DRAFT, "--component", "walk", table=table)

    assert_is_the_walks(read_protocol(out).keys_for(None, "walk"))


@pytest.mark.parametrize(("component", "effect"), [("pill", 1), ("walk", 200), ("tip", 4)])
def test_build_records_the_component_that_it_fitted(from_pilot, component, effect):
    out = from_pilot("build", DRAFT, "--component", component)

    written = json.loads(out.read_text())
    models = parse(Models, written)
    assert models.component == component
    effects = [person.advantage["intercept"] for person in models.people]
    assert np.mean(effects) == pytest.approx(effect, rel=0.3)
    del written["component"]
    assert parse(Models, written).component is None


@pytest.mark.parametrize(
    ("component", "cause"), [("tip", "tip has no model"), ("wlak", "pill.*walk")]
)
def test_priors_need_a_component_with_a_model(from_pilot, component, cause):
    with pytest.raises((CommandError, Invalid), match=cause):
        from_pilot("priors", DRAFT, "--component", component)


@pytest.mark.slow
def test_an_export_with_two_learners_gives_each_its_priors(service, from_pilot):
    keys = HYPERTENSION | {"days": 10}
    study = rehearse(service, keys, 12)
    export = pd.read_csv(io.BytesIO(service.http.get(f"{study.path}/export.csv").content))

    text = tomlkit.dumps(keys)
    for name in ("pill", "walk"):
        text = from_pilot("priors", text, "--component", name, table=export).read_text()
        built = from_pilot("build", text, "--component", name, table=export).read_text()
        assert parse(Models, json.loads(built)).component == name

    variances = export[export.available == 1].groupby("component").reward.var()
    for name, own_keys in tomllib.loads(text)["components"].items():
        assert 0.5 < own_keys["noise_variance"] / variances[name] < 1.1
    assert "not estimated" not in text
