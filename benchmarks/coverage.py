"""How precise the analysis is, and how often its 95% intervals hold the truth, in simulated trials.

python -m benchmarks.coverage [TRIALS [POLICY,POLICY,…]]
"""

import sys
from itertools import product

import numpy as np
from joblib import Parallel, delayed
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from app.analysis.excursion import Observations, excursion_effect, value_under
from app.trial.protocol.new import default_protocol
from simulator.in_process import play_in_process
from simulator.policies import POLICIES, with_changes
from simulator.testbed.cohort import baseline_features
from simulator.testbed.synthetic import default_cohort
from simulator.trial import Trial
from simulator.worlds.paper import ENVIRONMENTS, draw_participants


def estimates(cohort, environment, policy, seed):
    """With the trial's own true effect, which under habituation depends on what was sent."""
    people = draw_participants(cohort, ENVIRONMENTS[environment], 120, 30, seed)
    trial = Trial(with_changes(default_protocol(), **POLICIES[policy]), seed, people)
    with threadpool_limits(1):
        chances = play_in_process(trial).probabilities.ravel()
        rewards, actions = (
            np.ravel([p.rewards for p in people]),
            np.ravel([p.actions for p in people]),
        )
        data = Observations(np.repeat(np.arange(120), 60), rewards, actions, chances, {}, {})
        effect = excursion_effect(data, chances.mean()).effects[0]
    return effect, value_under(data, 0.5), np.mean([person.true_effects() for person in people])


def value_at_half(cohort):
    """The mean reward at probability 0.5. It is exact where nobody habituates."""
    days_before, means = np.arange(60.0) // 2, []
    for user in cohort.users:
        covariates = map(np.array, user.covariates.model_dump().values())
        features = baseline_features(*covariates, days_before % 7, days_before + 1)
        baseline, advantage = np.hsplit(np.array(user.weights), 2)
        chances = [softmax(features @ (baseline + a * advantage).T, axis=1) for a in (0, 1)]
        means.append(np.array(chances) @ user.classes)
    return np.mean(means)


def show(name, truth, found):
    covered = np.mean([own.ci_low <= truth <= own.ci_high for own in found])
    values = np.array([own.estimate for own in found])
    print(
        f"{name:46} covered {covered:.1%}, truth {truth:.4f}, mean {values.mean():.4f}, "
        f"sd {values.std(ddof=1):.4f}, "
        f"mean standard error {np.mean([own.standard_error for own in found]):.4f}",
        flush=True,
    )


def main(trials="500", policies="random,rebandit,rebandit-recommended"):
    cohort = default_cohort()
    for environment, policy in product(("minimal", "minimal-high50"), policies.split(",")):
        runs = (delayed(estimates)(cohort, environment, policy, s) for s in range(int(trials)))
        effects, values, truths = zip(*Parallel(-1)(runs), strict=True)
        show(f"{environment}, {policy}, effect", np.mean(truths), effects)
        if environment == "minimal":
            show(f"{environment}, {policy}, value", value_at_half(cohort), values)


if __name__ == "__main__":
    main(*sys.argv[1:])
