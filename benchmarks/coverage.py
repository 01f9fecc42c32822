"""How often the analysis's 95% intervals hold the truth, in simulated trials.

python -m benchmarks.coverage [TRIALS]
"""

import sys

import numpy as np
from joblib import Parallel, delayed
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from app.analysis.excursion import Observations, excursion_effect, value_under
from app.trial.protocol_input import default_protocol
from simulator.in_process import play_in_process
from simulator.policies import POLICIES, with_changes
from simulator.testbed.cohort import baseline_features
from simulator.testbed.environment import ENVIRONMENTS, draw_participants
from simulator.testbed.synthetic import default_cohort
from simulator.trial import Trial


def truth(cohort):
    """The effect, and the reward at probability 0.5. Both are exact, since nobody habituates."""
    days_before, means = np.arange(60.0) // 2, []
    for user in cohort.users:
        covariates = map(np.array, user.covariates.model_dump().values())
        features = baseline_features(*covariates, days_before % 7, days_before + 1)
        baseline, advantage = np.hsplit(np.array(user.weights), 2)
        chances = [softmax(features @ (baseline + a * advantage).T, axis=1) for a in (0, 1)]
        means.append(np.mean(np.array(chances) @ user.classes, axis=1))
    without, sent = np.mean(means, axis=0)
    return sent - without, (sent + without) / 2


def estimates(cohort, policy, seed):
    people = draw_participants(cohort, ENVIRONMENTS["minimal"], 120, 30, seed)
    trial = Trial(with_changes(default_protocol(), **POLICIES[policy]), seed, people)
    with threadpool_limits(1):
        chances = play_in_process(trial).probabilities.ravel()
    rewards, actions = np.ravel([p.rewards for p in people]), np.ravel([p.actions for p in people])
    data = Observations(np.repeat(np.arange(120), 60), rewards, actions, chances, {}, {})
    return excursion_effect(data, chances.mean()).effects[0], value_under(data, 0.5)


def main(trials="500"):
    cohort = default_cohort()
    for policy in ("random", "rebandit"):
        found = Parallel(-1)(delayed(estimates)(cohort, policy, s) for s in range(int(trials)))
        columns = zip(*found, strict=True)
        for name, true, own in zip(("effect", "value"), truth(cohort), columns, strict=True):
            covered = np.mean([c.ci_low <= true <= c.ci_high for c in own])
            values = np.array([c.estimate for c in own])
            print(
                f"{policy:9}{name:7} covered {covered:.1%}, truth {true:.4f}, mean "
                f"{values.mean():.4f}, sd {values.std(ddof=1):.4f}, "
                f"mean standard error {np.mean([c.standard_error for c in own]):.4f}"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
