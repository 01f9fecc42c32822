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

# People, τ and exploration.
CASES = [(120, 0, 0.4), (120, 0.3, 0.4), (20, 0.3, 0.4), (120, 0.3, 0.05)]


def covered(people, spread, exploration, seed):
    """For each later level. The truth is that of the population, in which tastes average 0."""
    keys = protocol_keys(4)
    keys["factors"]["f0"]["exploration"] = exploration
    protocol = check_protocol(keys)
    played, (typical,) = (
        TastesPopulation(own).draw("", people, protocol, seed)[:count]
        for own, count in ((spread, people), (0, 1))
    )
    course = play_on_one_thread(Trial(protocol, seed, played))
    rows = pd.DataFrame(
        (person.id, 1, 1, reward, drawn["f0"]["level"], drawn["f0"]["probability"])
        for person, own in zip(played, course.factors, strict=True)
        for reward, drawn in zip(person.rewards, own, strict=True)
    )
    headings = ["id", "action", "probability", "reward", "f0", "f0_probability"]
    table = rows.to_csv(header=headings, index=False).encode()
    found = excursion_effect(read_observations(table, Question(factor="f0")).observations, 1.0)
    first, *others = (own.mean() for own in typical.effects["f0"].values())
    return [
        e.ci_low <= own - first <= e.ci_high for e, own in zip(found.effects, others, strict=True)
    ]


if __name__ == "__main__":
    trials = int(sys.argv[1]) if sys.argv[1:] else 200
    for case in CASES:
        hits = Parallel(-1)(delayed(covered)(*case, seed) for seed in range(trials))
        print("| {} | {} | {} |".format(*case), f"{np.mean(hits):.1%} |", flush=True)
