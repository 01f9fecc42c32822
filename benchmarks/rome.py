"""Regret in the three environments of Huch et al., RoME (NeurIPS 2024), by the service's own rules.

python -m benchmarks.rome --reference-data DIR [--trials 50] [--first-seed 0] [--protocol FILE]
    [--learn-cost]
"""

import argparse
import json
from pathlib import Path
from statistics import fmean

import numpy as np
from joblib import Parallel, delayed

from app.cli.shared.protocol_file import protocol_keys
from app.trial.protocol.new import check_protocol
from simulator.experiment.results import mean_and_margin, with_margin
from simulator.in_process import play_in_process
from simulator.trial import Trial
from simulator.worlds.rome import RomePopulation


def regret(protocol, world, seed, participants=100):
    """Play one trial in this world, and return a participant's mean total regret."""
    people = world.draw("", participants, protocol, seed)
    play_in_process(Trial(protocol, seed, people, name="rome"))
    return fmean(person.regret() for person in people)


def main():
    """Print our mean regret in each environment, beside the published ones."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference-data", type=Path, help="The folder that holds rome.json.")
    parser.add_argument("--protocol", type=Path, default=Path(__file__).with_suffix(".toml"))
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--learn-cost", action="store_true", help="As recommended-2 does.")
    arguments = parser.parse_args()
    if not (arguments.reference_data and (arguments.reference_data / "rome.json").exists()):
        print("Skipped: rome.json belongs to others; give its folder as --reference-data.")
        return
    published = json.loads((arguments.reference_data / "rome.json").read_text(encoding="utf-8"))
    with protocol_keys(arguments.protocol) as keys:
        learned_cost = {"preset": "recommended-2", "delayed_cost": "learned"}
        protocol = check_protocol(keys | (learned_cost if arguments.learn_cost else {}))
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.trials)
    for name, values in published["environments"].items():
        world = RomePopulation(**values | {"effect": published["effect"]})
        regrets = Parallel(n_jobs=-1)(delayed(regret)(protocol, world, seed) for seed in seeds)
        mean, margin = mean_and_margin(np.array(regrets))
        rivals = ", ".join(
            f"{rival} {value}" for rival, value in values["published_regret"].items()
        )
        print(f"{name:15}{with_margin(mean, margin):>13}   published: {rivals}", flush=True)


if __name__ == "__main__":
    main()
