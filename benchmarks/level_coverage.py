"""How often the 95% intervals of `analyze --factor` cover, under learned probabilities.

python -m benchmarks.level_coverage [TRIALS]
"""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from app.analysis.excursion import excursion_effect
from app.analysis.observations import Question, read_observations
from app.trial.protocol.new import check_protocol
from simulator.experiment.outcome import play_on_one_thread
from simulator.trial import Trial
from simulator.worlds.tastes import TastesPopulation, protocol_keys

# Each case is a number of people, the sd τ of their tastes, and the factor's exploration.
CASES = [(120, 0, 0.4), (120, 0.3, 0.4), (20, 0.3, 0.4), (120, 0.3, 0.05)]


def intervals_cover(people, personal_sd, exploration, seed):
    """Play a trial, and return for each level but the first whether its interval holds the truth.

    The truth is that of the population, in which tastes average 0.
    """
    keys = protocol_keys(4)
    keys["factors"]["f0"]["exploration"] = exploration
    protocol = check_protocol(keys)
    participants = TastesPopulation(personal_sd).draw("", people, protocol, seed)
    average_person = TastesPopulation(0).draw("", people, protocol, seed)[0]
    record = play_on_one_thread(Trial(protocol, seed, participants)).of()
    rows = pd.DataFrame(
        (
            number,
            1,
            1,
            participants[number].rewards[step],
            drawn["f0"]["level"],
            drawn["f0"]["probability"],
        )
        for (number, step), drawn in sorted(record.factors.items())
    )
    headings = ["id", "action", "probability", "reward", "f0", "f0_probability"]
    table = rows.to_csv(header=headings, index=False).encode()
    fit = excursion_effect(read_observations(table, Question(factor="f0")).observations, 1.0)
    reference, *true_effects = (
        by_state.mean() for by_state in average_person.effects["f0"].values()
    )
    return [
        estimate.ci_low <= true_effect - reference <= estimate.ci_high
        for estimate, true_effect in zip(fit.effects, true_effects, strict=True)
    ]


def main(trials="200"):
    """Print a table row for each case, with the share of its intervals that cover."""
    for people, personal_sd, exploration in CASES:
        covered = Parallel(n_jobs=-1)(
            delayed(intervals_cover)(people, personal_sd, exploration, seed)
            for seed in range(int(trials))
        )
        print(f"| {people} | {personal_sd} | {exploration} | {np.mean(covered):.1%} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:2])
