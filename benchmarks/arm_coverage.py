"""How often the 95% interval of `analyze --arms` covers, where one arm learns and one gets nothing.

python -m benchmarks.arm_coverage [TRIALS [FIRST_SEED]]

There are two truths. "This trial" is what the messages that were sent did to the people who got
them: their rewards, less the same people's with the same luck and no message. "On average" is the
mean of that over all trials, each of which learns a policy of its own.
"""

import sys
from itertools import product

import numpy as np
from joblib import Parallel, delayed

from app.analysis.arms import compare_arms
from app.analysis.people import People
from app.trial.protocol.new import default_protocol
from simulator.experiment.outcome import play_on_one_thread
from simulator.modelled_protocol import modelled_protocol
from simulator.pilot.building import from_priors
from simulator.policies import POLICIES, with_changes
from simulator.recruitment import draw_trial
from simulator.testbed.synthetic import default_cohort
from simulator.worlds.modelled import Variation, population_in
from simulator.worlds.paper import PaperPopulation

DESIGN = with_changes(default_protocol(), arms={"control": {"send": "never"}, "learned": {}})
NO_MESSAGES = with_changes(
    DESIGN, policy="fixed", arms={"control": {"send": "never"}, "learned": {"send": "never"}}
)
ALGORITHMS = ("rebandit-recommended-2", "rebandit-paper")
SIZES = (30, 120)
TRIALS_PER_TASK = 10


def worlds():
    """Return each world's population and environment, by its name."""
    from_the_priors = from_priors(modelled_protocol(DESIGN, None))
    no_effect = Variation(effect=0.0, heterogeneity=0.0)
    return {
        "no effect": (population_in(DESIGN, None, from_the_priors, no_effect), "minimal"),
        "0.2 sd": (population_in(DESIGN, None, from_the_priors, Variation(effect=0.2)), "minimal"),
        "testbed": (PaperPopulation(default_cohort()), "high"),
    }


def play(world, protocol, people, seed):
    """Play a trial. Return each person's mean reward, and their arm."""
    population, environment = world
    trial = draw_trial({None: population}, environment, people, protocol, seed)
    record = play_on_one_thread(trial)
    means = np.array([np.mean(person.rewards) for person in trial.participants])
    return means, np.array([pathway.arm for pathway in record.pathways], object)


def analyse_trials(world, algorithm, people, seeds):
    """Return a row for each trial: the interval's two ends, and the true effect in that trial."""
    protocol = with_changes(DESIGN, **POLICIES[algorithm])
    rows = []
    for seed in seeds:
        means, arms = play(world, protocol, people, seed)
        means_without_messages, _ = play(world, NO_MESSAGES, people, seed)
        true_effect = (means - means_without_messages)[arms == "learned"].mean()
        table = People("reward", means, arms, strata={}, controls=None, values={}, warnings=[])
        (difference,) = compare_arms(table).differences
        rows.append((difference.lower, difference.upper, true_effect))
    return rows


def coverages(rows):
    """Return the shares of the intervals that cover their own trial's effect, and the average."""
    lower, upper, true_effects = np.transpose(rows)
    truths = true_effects, true_effects.mean()
    return [np.mean((lower <= truth) & (truth <= upper)) for truth in truths]


def main(trials="400", first_seed="0"):
    """Print a table row for each algorithm, world and number of people."""
    seeds = range(int(first_seed), int(first_seed) + int(trials))
    batches = [seeds[start:][:TRIALS_PER_TASK] for start in range(0, len(seeds), TRIALS_PER_TASK)]
    print("| algorithm | world | people | this trial | on average |")
    for algorithm, (name, world), people in product(ALGORITHMS, worlds().items(), SIZES):
        tasks = (delayed(analyse_trials)(world, algorithm, people, batch) for batch in batches)
        rows = [row for batch_rows in Parallel(n_jobs=-1)(tasks) for row in batch_rows]
        this_trial, on_average = coverages(rows)
        print(
            f"| {algorithm} | {name} | {people} | {this_trial:.1%} | {on_average:.1%} |", flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:3])
