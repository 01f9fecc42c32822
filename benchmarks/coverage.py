"""How precise the analysis is, and how often its 95% intervals hold the truth, in simulated trials.

python -m benchmarks.coverage [TRIALS [POLICY,POLICY,…]]
"""

import sys
from itertools import product

import numpy as np
from joblib import Parallel, delayed
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from app.analysis.excursion import Observations, excursion_effect, mean_outcome_under
from app.trial.protocol.new import default_protocol
from simulator.in_process import play_in_process
from simulator.policies import POLICIES, with_changes
from simulator.testbed.cohort import baseline_features
from simulator.testbed.synthetic import default_cohort
from simulator.trial import Trial
from simulator.worlds.paper import ENVIRONMENTS, draw_participants


def analyse_one_trial(cohort, environment, policy, seed):
    """Play a trial. Return its estimated effect, its estimated value at 0.5, and its true effect.

    The true effect is the trial's own, since under habituation it depends on what was sent.
    """
    people = draw_participants(cohort, ENVIRONMENTS[environment], 120, 30, seed)
    trial = Trial(with_changes(default_protocol(), **POLICIES[policy]), seed, people)
    with threadpool_limits(1):
        probabilities = play_in_process(trial).of().probabilities.ravel()
        data = Observations(
            participants=np.repeat(np.arange(120), 60),
            outcomes=np.ravel([person.rewards for person in people]),
            actions=np.ravel([person.actions for person in people]),
            probabilities=probabilities,
            controls={},
            moderators={},
        )
        effect = excursion_effect(data, probabilities.mean()).effects[0]
    return (
        effect,
        mean_outcome_under(data, 0.5),
        np.mean([person.true_effects() for person in people]),
    )


def true_value_at_half(cohort):
    """Return the cohort's mean reward at probability 0.5. It is exact where nobody habituates."""
    days_before = np.arange(60.0) // 2
    expected_rewards = []
    for user in cohort.users:
        features = baseline_features(
            surveys=np.array(user.covariates.survey_completed),
            app_seconds=np.array(user.covariates.app_seconds),
            grams=np.array(user.covariates.cannabis_grams),
            weekdays=days_before % 7,
            days=days_before + 1,
        )
        baseline, advantage = np.hsplit(np.array(user.weights), 2)
        class_probabilities = [
            softmax(features @ (baseline + action * advantage).T, axis=1) for action in (0, 1)
        ]
        expected_rewards.append(np.array(class_probabilities) @ user.classes)
    return np.mean(expected_rewards)


def print_coverage(label, truth, estimates):
    """Print how often the estimates' intervals hold the truth, with their mean and spread."""
    covered = np.mean([estimate.ci_low <= truth <= estimate.ci_high for estimate in estimates])
    values = np.array([estimate.estimate for estimate in estimates])
    mean_standard_error = np.mean([estimate.standard_error for estimate in estimates])
    print(
        f"{label:46} covered {covered:.1%}, truth {truth:.4f}, mean {values.mean():.4f}, "
        f"sd {values.std(ddof=1):.4f}, mean standard error {mean_standard_error:.4f}",
        flush=True,
    )


def main(trials="500", policies="random,rebandit,rebandit-recommended"):
    """Print the coverage under each of these policies, with and without habituation."""
    cohort = default_cohort()
    for environment, policy in product(("minimal", "minimal-high50"), policies.split(",")):
        tasks = (
            delayed(analyse_one_trial)(cohort, environment, policy, seed)
            for seed in range(int(trials))
        )
        effects, values, true_effects = zip(*Parallel(n_jobs=-1)(tasks), strict=True)
        print_coverage(f"{environment}, {policy}, effect", np.mean(true_effects), effects)
        if environment == "minimal":
            print_coverage(f"{environment}, {policy}, value", true_value_at_half(cohort), values)


if __name__ == "__main__":
    main(*sys.argv[1:])
