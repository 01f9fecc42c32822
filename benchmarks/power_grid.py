"""Each closed form of `rebandit-sim power`, against simulated trials on a grid of designs.

python -m benchmarks.power_grid [TRIALS]

The messages come from playing the protocol in memory. No policy here reads the rewards, so each
trial takes its people from one large play, gives them new synthetic outcomes, and is analysed as
`analyze` would.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import tomlkit
from joblib import Parallel, delayed
from typer.testing import CliRunner

from app.analysis.arms import compare_arms
from app.analysis.excursion import Kinds, Observations, excursion_effect
from app.analysis.people import ArmsQuestion, read_people
from app.trial.errors import Invalid
from app.trial.protocol.new import check_protocol
from simulator.alone import alone
from simulator.cli.commands import commands
from simulator.experiment.outcome import play_on_one_thread
from simulator.pilot.building import from_priors
from simulator.trial import Trial
from simulator.worlds.modelled import ModelledPopulation, Variation

_PLAYED = 2_000  # people
_ALPHA = 0.05
_STUDY = {
    "design": "custom",
    "days": 10,
    "times_of_day": ["morning", "noon", "evening"],
    "reward": {"min": -9, "max": 9},
    "policy": "fixed",
}
_YES_OR_NO = {"reward": {"min": 0, "max": 1}}
_BUDGET = {"policy": "budget", "budget": {"messages_per_day": 0.6, "expected_points": 3}}
_BOUNDED = {"policy": "budget", "budget": _BUDGET["budget"] | {"lower": 0.1, "upper": 0.9}}
_FACTOR = {"factors": {"tone": {"shares": {"plain": 2, "warm": 1}}}}


class Design(NamedTuple):
    keys: dict
    effect: float
    availability: float = 1.0
    base_rate: float | None = None
    relative: bool = False


def _yes_or_no(probability, relative, base_rate=0.05, effect=0.05):
    return Design(_YES_OR_NO | {"fixed_probability": probability}, effect, 1, base_rate, relative)


GRID = {
    "probability 0.3": Design({"fixed_probability": 0.3}, 0.2, 0.7),
    "a warm-up at 0.1": Design({"warm_up": {"days": 4, "probability": 0.1}}, 0.2),
    "one message a day": Design({"max_messages_per_day": 1}, 0.2, 0.7),
    "three a week": Design({"max_messages_per_week": 3}, 0.3),
    "two points between messages": Design({"min_points_between_messages": 2}, 0.25),
    "a budget": Design(_BUDGET, 0.25),
    "a budget, often unavailable": Design(_BUDGET, 0.3, 0.6),
    "a budget within 0.1 and 0.9, often unavailable": Design(_BOUNDED, 0.3, 0.6),
    "levels, always sent": Design(_FACTOR | {"send": "always"}, 0.2),
    "levels, three a week": Design(_FACTOR | {"max_messages_per_week": 3}, 0.4),
    "levels, under a budget": Design(_FACTOR | _BOUNDED, 0.4, 0.6),
    **{f"5% to 10% at {p}, difference": _yes_or_no(p, False) for p in (0.2, 0.5, 0.8)},
    **{f"5% to 10% at {p}, relative risk": _yes_or_no(p, True) for p in (0.2, 0.5, 0.8)},
    "40% to 50% at 0.3, relative risk": _yes_or_no(0.3, True, 0.4, 0.1),
    "arms 1:1": Design({"arms": {"a": {}, "b": {"send": "never"}}}, 0.8),
    "arms 3:1": Design({"arms": {"a": {"share": 3}, "b": {"send": "never"}}}, 1.5),
}


def closed_form(design):
    options = ["--effect", design.effect, "--json"]
    if "arms" in design.keys:
        options += ["--arms"]
    else:
        options += ["--availability", design.availability, "--control-terms", 1]
    options += ["--factor", "tone"] * ("factors" in design.keys)
    options += ["--base-rate", design.base_rate] * bool(design.base_rate)
    options += ["--relative-risk"] * design.relative
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "protocol.toml").write_text(tomlkit.dumps(_STUDY | design.keys))
        asked = list(map(str, ["power", "--protocol", path, *options]))
        return json.loads(CliRunner().invoke(commands, asked, catch_exceptions=False).stdout)


def _played(design):
    """By person and point: the probability, which is 0 where unavailable, and the action."""
    protocol = alone(check_protocol(_STUDY | design.keys))
    population = ModelledPopulation(
        from_priors(protocol), Variation(availability=design.availability)
    )
    people = population.draw("minimal", _PLAYED, protocol, 1)
    course = play_on_one_thread(Trial(protocol, 1, people))
    return course.probabilities, np.array([person.actions for person in people], float)


def _p_value(design, chances, actions, rng):
    has_levels = "factors" in design.keys
    people, points = np.nonzero(actions if has_levels else (chances > 0) & (chances < 1))
    chances, actions, kinds = chances[people, points], actions[people, points], None
    treated = (rng.random(len(people)) < 1 / 3) * 1.0 if has_levels else actions
    if has_levels:
        sent = np.column_stack([1 - treated, treated])
        shares = np.broadcast_to(sent.mean(axis=0), sent.shape)
        kinds = Kinds(["plain", "warm"], sent, shares, sent @ [2 / 3, 1 / 3], 0 * people, True)
    outcomes = design.effect * treated + rng.normal(size=len(people))
    if design.base_rate:
        outcomes = (rng.random(len(people)) < design.base_rate + design.effect * treated) * 1.0
    data = Observations(people, outcomes, actions, chances, {}, {}, kinds)
    try:
        found = excursion_effect(data, 1.0 if has_levels else chances.mean(), design.relative)
    except Invalid:
        return 1.0
    return found.effects[0].p_value


def _arms_p_value(design, sizes, rng):
    arms = [name for name, size in sizes.items() for _ in range(round(size))]
    rows = (f"{n},{arm},{rng.normal(design.effect * (arm == 'b'))}" for n, arm in enumerate(arms))
    table = "\n".join(["id,arm,reward", *rows]).encode()
    return compare_arms(read_people(table, ArmsQuestion())).differences[0].p_value


def compare(design, trials):
    """The size that the closed form asks for, its power by that form, and by simulation."""
    found, rng = closed_form(design), np.random.default_rng(2)
    if "arms" in design.keys:
        p_values = [_arms_p_value(design, found["arms"], rng) for _ in range(trials)]
    else:
        chances, actions = _played(design)
        draws = (rng.integers(_PLAYED, size=found["participants"]) for _ in range(trials))
        p_values = [_p_value(design, chances[who], actions[who], rng) for who in draws]
    return found["participants"], found["power"], np.mean(np.array(p_values) < _ALPHA)


if __name__ == "__main__":
    trials = int(sys.argv[1]) if sys.argv[1:] else 4_000
    results = Parallel(-1, return_as="generator")(
        delayed(compare)(d, trials) for d in GRID.values()
    )
    for name, (size, formula, simulated) in zip(GRID, results, strict=True):
        print(f"| {name} | {size} | {formula:.1%} | {simulated:.1%} |", flush=True)
