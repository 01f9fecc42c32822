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
    people = world.draw("", participants, protocol, seed)
    play_in_process(Trial(protocol, seed, people, "rome"))
    return fmean(person.regret() for person in people)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference-data", type=Path, help="The folder that holds rome.json.")
    parser.add_argument("--protocol", type=Path, default=Path(__file__).with_suffix(".toml"))
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--learn-cost", action="store_true", help="As recommended-2 does.")
    given = parser.parse_args()
    if not (given.reference_data and (given.reference_data / "rome.json").exists()):
        print("Skipped: rome.json belongs to others; give its folder as --reference-data.")
        return
    published = json.loads((given.reference_data / "rome.json").read_text(encoding="utf-8"))
    with protocol_keys(given.protocol) as keys:
        learning = {"preset": "recommended-2", "delayed_cost": "learned"}
        protocol = check_protocol(keys | (learning if given.learn_cost else {}))
    seeds = range(given.first_seed, given.first_seed + given.trials)
    for name, values in published["environments"].items():
        world = RomePopulation(**values | {"effect": published["effect"]})
        found = np.array(Parallel(-1)(delayed(regret)(protocol, world, seed) for seed in seeds))
        mean, margin = mean_and_margin(found)
        others = ", ".join(f"{who} {value}" for who, value in values["published_regret"].items())
        print(f"{name:15}{with_margin(mean, margin):>13}   published: {others}", flush=True)


if __name__ == "__main__":
    main()
