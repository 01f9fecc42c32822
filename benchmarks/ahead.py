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


def total_reward(keys, environment, seed):
    people = draw_participants(default_cohort(), ENVIRONMENTS[environment], 120, 30, seed)
    play_on_one_thread(trial := Trial(check_protocol(keys), seed, people))
    return trial.mean_total_reward()


def totals(keys, environment, seeds):
    return np.array(Parallel(-1)(delayed(total_reward)(keys, environment, s) for s in seeds))


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 24)
    for environment in ("minimal", "high", "minimal-high100"):
        coin = totals({"policy": "fixed"}, environment, seeds)
        gains = (
            totals({"preset": "recommended-2", "ahead_days": days}, environment, seeds) - coin
            for days in (0, 1, 3, 7, 14)
        )
        cells = " | ".join(with_margin(*mean_and_margin(own)) for own in gains)
        print(f"| `{environment}` | {cells} |", flush=True)
