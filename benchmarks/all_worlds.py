"""Every policy in every world, as gains over a fair coin. It prints the manual's table.

python -m benchmarks.all_worlds --reference-data DIR [--trials 24] [--seed 0] [--out FOLDER]
"""

import argparse
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

from app.cli.shared.terminal import progress_bar
from app.trial.protocol.new import check_protocol, default_protocol
from simulator.cli.population import load_population
from simulator.experiment.journal import open_journal
from simulator.experiment.outcome import Setup
from simulator.experiment.plan import Plan, carry_out
from simulator.experiment.results import tabulate
from simulator.experiment.workers import play_missing, workers
from simulator.policies import BEST_CONSTANT
from simulator.worlds.modelled import Variation
from simulator.worlds.published import FILE, STEP_COUNT, World, brushing_worlds

ENVIRONMENTS = ["minimal", "low", "high", "low-high50", "minimal-high100"]
PRESETS = ["rebandit-recommended", "rebandit-recommended-2"]
HEADINGS = ["world", "the coin", "best constant", "the paper's", "`recommended`", "`recommended-2`"]
TUNING_TRIALS = 8


def at_the_worlds_scale(keys):
    """The paper's settings, which are for rewards from 0 to 3."""
    paper = default_protocol()
    ratio = (keys["reward"]["max"] - keys["reward"]["min"]) / 3 if keys else 1
    return keys | {
        "noise_variance": paper.noise_variance * ratio**2,
        "random_effects_variance": paper.random_effects_variance * ratio**2,
        "first_reward_sd": paper.first_reward_sd * ratio,
        "allocation": {"b": paper.allocation.b / ratio},
    }


def results(world, environment, keys, policies, folder, given):
    setup = Setup(world.population, check_protocol(keys), world.participants)
    cost = setup.protocol.action_cost
    plan = Plan(setup, [environment], policies, given.trials, TUNING_TRIALS, given.seed, cost)
    with open_journal(folder, setup) as journal, progress_bar() as progress:
        return tabulate(plan, carry_out(plan, partial(play_missing, setup, journal, progress)))


def row(name, world, given):
    folder, per = given.out / name, world.points_per_score
    scaled, plain = at_the_worlds_scale(world.protocol), ["random", BEST_CONSTANT, "rebandit"]
    coin, *others = results(world, name, scaled, plain, folder / "plain", given)
    others += results(world, name, world.protocol, PRESETS, folder / "presets", given)
    digits = 0 if coin.mean_total_reward / per > 1_000 else 2
    cells = [
        f"{one.gain_over_random / per:+z.{digits}f} ± {(one.gain_ci95 or 0) / per:.{digits}f}"
        for one in others
    ]
    cells[0] += f" at {others[0].constant}"
    cells = [cell.replace("-", "−") for cell in cells]
    return [f"`{name}`", f"{coin.mean_total_reward / per:,.{digits}f}", *cells]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--reference-data", type=Path, help="Without it, only step_count is played."
    )
    parser.add_argument("--trials", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="It keeps the trials, so that a run can go on.")
    given, worlds = parser.parse_args(), {"step_count": STEP_COUNT}
    given.out = given.out or Path(mkdtemp(prefix="rebandit-worlds-"))
    if data := given.reference_data:
        models = load_population(data / "sara_user_models.json", default_protocol(), Variation())
        worlds |= brushing_worlds(data / FILE) | dict.fromkeys(
            ENVIRONMENTS, World(models, {}, 120, 1)
        )
    else:
        print(
            "The other worlds' parameters belong to others: give their folder as --reference-data."
        )
    print("|", " | ".join(HEADINGS), "|\n|" + " --- |" * len(HEADINGS))
    with workers(None, None):
        for name, world in worlds.items():
            print("|", " | ".join(row(name, world, given)), "|", flush=True)


if __name__ == "__main__":
    main()
