"""Every policy in every world, as gains over a fair coin. It prints the manual's table.

python -m benchmarks.all_worlds --reference-data DIR [--trials 24] [--seed 0] [--out FOLDER]
"""

import argparse
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

from app.cli.shared.terminal import progress_bar
from app.trial.protocol.new import check_protocol, default_protocol
from simulator.cli.population import load_populations
from simulator.experiment.journal import open_journal
from simulator.experiment.outcome import Setup, read_outcome
from simulator.experiment.plan import Plan, run_plan
from simulator.experiment.results import tabulate
from simulator.experiment.workers import parallel_workers, play_missing
from simulator.policies import BEST_CONSTANT
from simulator.worlds.modelled import Variation
from simulator.worlds.published import OTHER_TESTBEDS_FILE, STEP_COUNT, World, brushing_worlds

ENVIRONMENTS = ["minimal", "low", "high", "low-high50", "minimal-high100"]
PRESETS = ["rebandit-recommended", "rebandit-recommended-2"]
HEADINGS = ["world", "the coin", "best constant", "the paper's", "`recommended`", "`recommended-2`"]
TUNING_TRIALS = 8


def with_scaled_paper_settings(keys):
    """Add the paper's settings, which are for rewards from 0 to 3, scaled to these keys' reward."""
    paper = default_protocol()
    ratio = (keys["reward"]["max"] - keys["reward"]["min"]) / 3 if keys else 1
    return keys | {
        "noise_variance": paper.noise_variance * ratio**2,
        "random_effects_variance": paper.random_effects_variance * ratio**2,
        "first_reward_sd": paper.first_reward_sd * ratio,
        "allocation": {"b": paper.allocation.b / ratio},
    }


def run_experiment(world, environment, keys, policies, folder, arguments):
    """Compare these policies in one world, or resume doing so, and return a result for each."""
    setup = Setup({None: world.population}, check_protocol(keys), world.participants)
    plan = Plan(
        setup=setup,
        environments=[environment],
        policies=policies,
        trials=arguments.trials,
        tuning_trials=TUNING_TRIALS,
        seed=arguments.seed,
        action_cost=setup.protocol.action_cost,
    )
    with (
        open_journal(folder, setup.identity(), read_outcome) as journal,
        progress_bar() as progress,
    ):
        return tabulate(plan, run_plan(plan, partial(play_missing, setup.task, journal, progress)))


def table_row(name, world, arguments):
    """Play every policy in one world, and return the cells of its row, in the order of HEADINGS."""
    folder = arguments.out / name
    scaled_keys = with_scaled_paper_settings(world.protocol)
    plain_policies = ["random", BEST_CONSTANT, "rebandit"]
    coin, best_constant, paper = run_experiment(
        world, name, scaled_keys, plain_policies, folder / "plain", arguments
    )
    presets = run_experiment(world, name, world.protocol, PRESETS, folder / "presets", arguments)
    coin_score = coin.mean_total_reward / world.points_per_score
    digits = 0 if coin_score > 1_000 else 2

    def gain_cell(result):
        """Format a policy's gain over the coin, on the scale of the world's score."""
        gain = result.gain_over_random / world.points_per_score
        margin = (result.gain_ci95 or 0) / world.points_per_score
        return f"{gain:+z.{digits}f} ± {margin:.{digits}f}".replace("-", "−")

    return [
        f"`{name}`",
        f"{coin_score:,.{digits}f}",
        f"{gain_cell(best_constant)} at {best_constant.constant}",
        gain_cell(paper),
        *map(gain_cell, presets),
    ]


def main():
    """Print the Markdown table, with a row for each world whose parameters are at hand."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--reference-data", type=Path, help="Without it, only step_count is played."
    )
    parser.add_argument("--trials", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="It keeps the trials, so that a run can go on.")
    arguments = parser.parse_args()
    arguments.out = arguments.out or Path(mkdtemp(prefix="rebandit-worlds-"))
    worlds = {"step_count": STEP_COUNT}
    if folder := arguments.reference_data:
        testbed = load_populations(
            [folder / "sara_user_models.json"], default_protocol(), Variation()
        )[None]
        paper_world = World(testbed, protocol={}, participants=120, points_per_score=1)
        worlds |= brushing_worlds(folder / OTHER_TESTBEDS_FILE)
        worlds |= dict.fromkeys(ENVIRONMENTS, paper_world)
    else:
        print(
            "The other worlds' parameters belong to others: give their folder as --reference-data."
        )
    print("|", " | ".join(HEADINGS), "|\n|" + " --- |" * len(HEADINGS))
    with parallel_workers(jobs=None, scheduler=None):
        for name, world in worlds.items():
            print("|", " | ".join(table_row(name, world, arguments)), "|", flush=True)


if __name__ == "__main__":
    main()
