"""The published facts that the synthetic cohort is calibrated on, under the random policy alone.

python -m benchmarks.calibration [TRIALS [USER_MODELS.json]]

The published models have smaller standardised effects on our synthetic covariates than the paper
gives, although their gains match. Those covariates are calibrated on random's total alone.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

from app.trial.protocol.new import default_protocol
from simulator.in_process import play_in_process
from simulator.policies import with_changes
from simulator.testbed.cohort import read_cohort
from simulator.testbed.synthetic import default_cohort
from simulator.trial import Trial
from simulator.worlds.paper import ENVIRONMENTS, draw_participants

FIRST_SEED = 900_000  # no reported trial uses the seeds from here on
# A trial in memory works out features only for a policy that learns, so this one never gets to.
_COIN_WITH_FEATURES = {"warm_up": {"days": 730, "probability": 0.5}, "update_every_days": 730}
_TERMS = 8  # the number of the MiWaves baseline's terms, which are the first features


def random_trial_figures(cohort, environment, seed):
    """Play one trial under a fair coin, and return its mean total reward and standardised effect.

    That effect is a regression's action intercept, divided by the rewards' standard deviation.
    """
    participants = draw_participants(cohort, ENVIRONMENTS[environment], 120, 30, seed)
    trial = Trial(with_changes(default_protocol(), **_COIN_WITH_FEATURES), seed, participants)
    terms = play_in_process(trial).of().features[:, :, :_TERMS].reshape(-1, _TERMS)
    actions = np.ravel([participant.actions for participant in participants])
    rewards = np.ravel([participant.rewards for participant in participants])
    weights = np.linalg.lstsq(np.hstack([terms, actions[:, None] * terms]), rewards)[0]
    return trial.mean_total_reward(), weights[_TERMS] / rewards.std(ddof=1)


def mean_reward_and_effect(cohort, environment, trials):
    """Return the mean total reward and the standardised effect, averaged over random trials."""
    seeds = range(FIRST_SEED, FIRST_SEED + trials)
    return np.mean([random_trial_figures(cohort, environment, seed) for seed in seeds], axis=0)


def main(trials="100", path=None):
    """Print the figures of the cohort in this file, or of the default one."""
    cohort = read_cohort(Path(path).read_bytes()) if path else default_cohort()
    print(len(cohort.users), "users:", dict(Counter(str(user.classes) for user in cohort.users)))
    rows = np.vstack([user.weights for user in cohort.users])
    print("sd of each weight:", rows.std(axis=0).round(2))
    for environment in ("minimal", "low", "high"):
        total, effect = mean_reward_and_effect(cohort, environment, int(trials))
        print(f"{environment:8} random total {total:.2f}, standardised effect {effect:.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
