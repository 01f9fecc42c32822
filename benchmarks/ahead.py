"""What deciding ahead costs in learning, on the paper's testbed with our synthetic user models.

python -m benchmarks.ahead [TRIALS]

Each phone fills its store at every point, so nearly every decision is made `ahead_days` early.
"""

import sys

import numpy as np
from joblib import Parallel, delayed

from app.trial.protocol.new import check_protocol
from simulator.experiment.outcome import play_on_one_thread
from simulator.experiment.results import mean_and_margin, with_margin
from simulator.testbed.synthetic import default_cohort
from simulator.trial import Trial
from simulator.worlds.paper import ENVIRONMENTS, draw_participants


def mean_total_reward(protocol_keys, environment, seed):
    """Play one trial of 120 people for 30 days, and return its mean total reward."""
    people = draw_participants(default_cohort(), ENVIRONMENTS[environment], 120, 30, seed)
    trial = Trial(check_protocol(protocol_keys), seed, people)
    play_on_one_thread(trial)
    return trial.mean_total_reward()


def rewards_by_seed(protocol_keys, environment, seeds):
    """Play a trial for each seed, in parallel, and return their mean total rewards."""
    tasks = (delayed(mean_total_reward)(protocol_keys, environment, seed) for seed in seeds)
    return np.array(Parallel(n_jobs=-1)(tasks))


def main(trials="24"):
    """Print a table row for each environment: the gain over a coin, by the days decided ahead."""
    seeds = range(int(trials))
    for environment in ("minimal", "high", "minimal-high100"):
        coin_rewards = rewards_by_seed({"policy": "fixed"}, environment, seeds)
        cells = []
        for days in (0, 1, 3, 7, 14):
            protocol_keys = {"preset": "recommended-2", "ahead_days": days}
            gains = rewards_by_seed(protocol_keys, environment, seeds) - coin_rewards
            cells.append(with_margin(*mean_and_margin(gains)))
        print(f"| `{environment}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:2])
