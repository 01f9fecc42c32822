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
from simulator.cli.commands import commands
from simulator.experiment.outcome import play_on_one_thread
from simulator.modelled_protocol import modelled_protocol
from simulator.pilot.building import from_priors
from simulator.recruitment import draw_trial
from simulator.worlds.modelled import ModelledPopulation, Variation

_PEOPLE_PLAYED = 2_000  # how many people the one large play has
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
    """One case of the grid: a protocol, and the options that `power` gets for it."""

    keys: dict  # the protocol's keys, on top of the common ones
    effect: float
    availability: float = 1.0
    base_rate: float | None = None
    relative_risk: bool = False


def _yes_or_no_design(probability, relative_risk, base_rate=0.05, effect=0.05):
    """Return a design with a yes-or-no reward, and messages sent with this probability."""
    keys = _YES_OR_NO | {"fixed_probability": probability}
    return Design(keys, effect, availability=1, base_rate=base_rate, relative_risk=relative_risk)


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
    **{f"5% to 10% at {p}, difference": _yes_or_no_design(p, False) for p in (0.2, 0.5, 0.8)},
    **{f"5% to 10% at {p}, relative risk": _yes_or_no_design(p, True) for p in (0.2, 0.5, 0.8)},
    "40% to 50% at 0.3, relative risk": _yes_or_no_design(0.3, True, base_rate=0.4, effect=0.1),
    "arms 1:1": Design({"arms": {"a": {}, "b": {"send": "never"}}}, 0.8),
    "arms 3:1": Design({"arms": {"a": {"share": 3}, "b": {"send": "never"}}}, 1.5),
}


def closed_form(design):
    """Run `rebandit-sim power --json` for the design, and return its figures."""
    options = ["--effect", design.effect, "--json"]
    if "arms" in design.keys:
        options += ["--arms"]
    else:
        options += ["--availability", design.availability, "--control-terms", 1]
    if "factors" in design.keys:
        options += ["--factor", "tone"]
    if design.base_rate:
        options += ["--base-rate", design.base_rate]
    if design.relative_risk:
        options += ["--relative-risk"]
    with TemporaryDirectory() as folder:
        path = Path(folder) / "protocol.toml"
        path.write_text(tomlkit.dumps(_STUDY | design.keys))
        arguments = list(map(str, ["power", "--protocol", path, *options]))
        return json.loads(CliRunner().invoke(commands, arguments, catch_exceptions=False).stdout)


def _play_messages(design):
    """Play the design once for many people, and return their probabilities and their actions.

    Both are by person and point. An unavailable point has the probability 0.
    """
    protocol = check_protocol(_STUDY | design.keys)
    population = ModelledPopulation(
        from_priors(modelled_protocol(protocol)), Variation(availability=design.availability)
    )
    trial = draw_trial({None: population}, "minimal", _PEOPLE_PLAYED, protocol, 1)
    record = play_on_one_thread(trial).of()
    return record.probabilities, record.actions.astype(float)


def _simulate_p_value(design, probabilities, actions, rng):
    """Give these people new outcomes under the design's effect, and return the analysis's p-value.

    With a factor, the effect is that of its second level, which is drawn here for each message.
    """
    has_levels = "factors" in design.keys
    is_analysed = actions if has_levels else (probabilities > 0) & (probabilities < 1)
    people, points = np.nonzero(is_analysed)
    probabilities = probabilities[people, points]
    actions = actions[people, points]
    treated = actions
    kinds = None
    if has_levels:
        treated = (rng.random(len(people)) < 1 / 3).astype(float)
        sent = np.column_stack([1 - treated, treated])
        kinds = Kinds(
            names=["plain", "warm"],
            sent=sent,
            shares=np.broadcast_to(sent.mean(axis=0), sent.shape),
            probabilities=sent @ [2 / 3, 1 / 3],
            periods=np.zeros_like(people),
            are_levels=True,
        )
    outcomes = design.effect * treated + rng.normal(size=len(people))
    if design.base_rate:
        chance_of_yes = design.base_rate + design.effect * treated
        outcomes = (rng.random(len(people)) < chance_of_yes).astype(float)
    data = Observations(
        people, outcomes, actions, probabilities, controls={}, moderators={}, kinds=kinds
    )
    numerator = 1.0 if has_levels else probabilities.mean()
    try:
        fit = excursion_effect(data, numerator, design.relative_risk)
    except Invalid:
        return 1.0
    return fit.effects[0].p_value


def _simulate_arms_p_value(design, arm_sizes, rng):
    """Draw an outcome for each person, with the effect in arm b, and return the arms' p-value."""
    arms = [arm for arm, size in arm_sizes.items() for _ in range(round(size))]
    lines = ["id,arm,reward"]
    for number, arm in enumerate(arms):
        outcome = rng.normal(design.effect if arm == "b" else 0.0)
        lines.append(f"{number},{arm},{outcome}")
    table = "\n".join(lines).encode()
    return compare_arms(read_people(table, ArmsQuestion())).differences[0].p_value


def compare(design, trials):
    """Return the size that the closed form asks for, and its power by that form and simulated."""
    figures = closed_form(design)
    rng = np.random.default_rng(2)
    if "arms" in design.keys:
        p_values = [_simulate_arms_p_value(design, figures["arms"], rng) for _ in range(trials)]
    else:
        probabilities, actions = _play_messages(design)
        p_values = []
        for _ in range(trials):
            sample = rng.integers(_PEOPLE_PLAYED, size=figures["participants"])
            p_values.append(_simulate_p_value(design, probabilities[sample], actions[sample], rng))
    return figures["participants"], figures["power"], np.mean(np.array(p_values) < _ALPHA)


def main(trials="4000"):
    """Print a table row for each design: its size, and its power by formula and by simulation."""
    results = Parallel(n_jobs=-1, return_as="generator")(
        delayed(compare)(design, int(trials)) for design in GRID.values()
    )
    for name, (size, formula, simulated) in zip(GRID, results, strict=True):
        print(f"| {name} | {size} | {formula:.1%} | {simulated:.1%} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:2])
