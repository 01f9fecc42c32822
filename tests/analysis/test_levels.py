import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import tomlkit

from app.cli.shared.terminal import CommandError
from benchmarks.which_message import gain
from simulator.worlds.tastes import protocol_keys
from tests.commands import rebandit, rebandit_sim

LEVELS = np.array(["neutral", "gain", "loss"])


def synthetic(people=150, retired_from=99):
    """Against neutral, gain adds 0.5 and 1 more when busy. The cheerful get loss most often."""
    rng, who, day = np.random.default_rng(0), *np.divmod(np.arange(people * 40), 40)
    cheerful, busy = who % 2, rng.integers(2, size=len(who))
    chances = np.where(cheerful[:, None], [0.2, 0.2, 0.6], [0.6, 0.2, 0.2])
    chances[day >= retired_from] = [0.5, 0.5, 0]
    sent = (rng.random(len(who))[:, None] > chances.cumsum(axis=1)).sum(axis=1)
    reward = 2 * cheerful + day / 10 + (sent == 1) * (0.5 + busy) + rng.normal(0, 0.3, len(who))
    return pd.DataFrame(
        {"id": who, "busy": busy, "action": 1, "probability": 1, "reward": reward}
        | {"protocol_version": 1 + (day >= retired_from), "factor_framing": LEVELS[sent]}
        | {"factor_framing_probability": chances[np.arange(len(who)), sent]}
        | {"factor_framing_position": sent + 1}
    )


def analysed(rows, folder, *options):
    rows.to_csv(path := folder / "trial.csv", index=False)
    return json.loads(rebandit("analyze", path, "--factor", "framing", "--json", *options).stdout)


@pytest.mark.parametrize("retired_from", [99, 20])
def test_the_stored_probabilities_undo_what_favoured_a_level(tmp_path, retired_from):
    rows, terms = (
        synthetic(retired_from=retired_from),
        ("--moderators", "busy", "--controls", "busy"),
    )

    found = analysed(rows, tmp_path, *terms, "--plot", tmp_path / "levels.svg")

    plain = rows.groupby("factor_framing").reward.mean()
    assert abs(plain["loss"] - plain["neutral"]) > 0.3 or retired_from == 20
    assert found["versus"] == "neutral"
    truth = {"gain": 0.5, "gain × busy": 1, "loss": 0, "loss × busy": 0}
    for effect, (term, value) in zip(found["effects"], truth.items(), strict=True):
        assert effect["term"] == term
        assert abs(effect["estimate"] - value) < 3 * effect["standard_error"] < 0.5


def test_it_is_the_weighted_regression_of_statsmodels(tmp_path):
    rows = synthetic().rename(columns={"factor_framing": "framing"})
    rows = rows.drop(columns=["factor_framing_position", "protocol_version"])

    found = analysed(rows, tmp_path)

    weights = rows.framing.map(rows.framing.value_counts()) / rows.factor_framing_probability
    fitted = smf.wls("reward ~ framing", rows, weights=weights).fit(
        "pinv", "cluster", {"groups": rows.id}
    )
    assert found["versus"] == "gain"
    assert [one["estimate"] for one in found["effects"]] == pytest.approx(list(fitted.params[1:]))
    errors = [one["standard_error"] for one in found["effects"]]
    assert errors == pytest.approx(list(fitted.bse[1:]), rel=0.02)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"factor_framing": "gain"}, "needs 2 to 100 levels"),
        ({"factor_framing_probability": 0}, "must be 0 to 1"),
        ({"action": 0}, "no row can be analysed: no message"),
    ],
)
def test_what_cannot_be_compared_is_named(tmp_path, change, cause):
    with pytest.raises(CommandError, match=cause):
        analysed(synthetic(6).assign(**change), tmp_path)
    with pytest.raises(CommandError, match="try --factor"):
        rebandit("analyze", tmp_path / "trial.csv")


def test_two_even_levels_need_as_many_people_as_a_coin_and_learning_more(tmp_path):
    def size(keys, *options):
        (path := tmp_path / "protocol.toml").write_text(tomlkit.dumps(protocol_keys(2) | keys))
        asked = rebandit_sim("power", "--protocol", path, "--effect", 0.1, "--json", *options)
        return json.loads(asked.stdout)

    coin, found = size({"send": "randomised", "policy": "fixed"}), size({}, "--factor", "f0")

    assert found["range"]["participants"] == [coin["participants"], found["participants"]]
    assert 2.3 < found["participants"] / coin["participants"] <= 1 / 0.4
    with pytest.raises(CommandError, match="always sent; give --factor"):
        size({})


def test_where_people_differ_it_beats_both_thompson_samplers():
    ours, *others = (
        gain(name, (4,), 0.3, 5) for name in ("ours", "pooled Thompson", "Thompson per person")
    )

    assert ours > 1.2 * max(others) > 0
