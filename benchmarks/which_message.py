"""Learning which message to send: gain per person over uniform draws, beside other learners.

python -m benchmarks.which_message [--trials 30] [--first-seed 0]

Vowpal Wabbit is played too, if the package `vowpalwabbit` is installed.
"""

import argparse
from importlib.util import find_spec
from statistics import fmean

import numpy as np
from joblib import Parallel, delayed

from app.trial.protocol.new import check_protocol
from simulator.experiment.outcome import play_on_one_thread
from simulator.experiment.results import mean_and_margin, with_margin
from simulator.trial import Trial
from simulator.worlds.tastes import (
    BASELINE_SD,
    NOISE_SD,
    PARTICIPANTS,
    TastesPopulation,
    protocol_keys,
)

DESIGNS = {"4 kinds": (4,), "factors of 5 and 4 levels": (5, 4)}  # each factor's number of levels
PERSONAL_SDS = (0, 0.15, 0.3)
# The other learners get our own defaults.
EXPLORATION = 0.4
PRIOR_SD = 0.2


class Thompson:
    """Linear Thompson sampling with our terms and priors, which is told the noise.

    The intercept and each level have two weights: one alone, and one for being busy.
    """

    def __init__(self, level_counts, people, rng, pooled):
        """Start from the prior, with one model for all if `pooled`, or else one per person."""
        self._rng = rng
        self._model_of_person = np.zeros(people, int) if pooled else np.arange(people)
        self._noise_variance = NOISE_SD**2 + BASELINE_SD**2 if pooled else NOISE_SD**2
        # Where each factor's levels begin among the terms, after the intercept; and their end.
        self._offsets = 1 + np.cumsum([0, *level_counts])
        prior_sds = np.array([1, 0.3] + [PRIOR_SD, PRIOR_SD] * sum(level_counts))
        models = 1 if pooled else people
        self._precision = np.tile(np.diag(prior_sds**-2.0), (models, 1, 1))
        self._moment = np.zeros(self._precision.shape[:2])

    def best_levels(self, busy):
        """Return each person's best level of each factor, under a draw from the posterior."""
        covariance = np.linalg.inv(self._precision)
        mean = np.matvec(covariance, self._moment)
        cholesky = np.linalg.cholesky(covariance)
        normal = self._rng.normal(size=(len(busy), mean.shape[1]))
        weights = mean[self._model_of_person] + np.matvec(cholesky[self._model_of_person], normal)
        effects = weights[:, ::2] + weights[:, 1::2] * busy[:, np.newaxis]
        by_factor = np.hsplit(effects, self._offsets)[1:-1]
        return np.column_stack([level_effects.argmax(axis=1) for level_effects in by_factor])

    def learn(self, busy, levels, _probabilities, rewards):
        """Update the posterior with one day's levels and rewards, which are by person."""
        indicators = np.zeros((len(busy), self._offsets[-1]))
        indicators[:, 0] = 1
        np.put_along_axis(indicators, levels + self._offsets[:-1], 1, axis=1)
        when_busy = indicators * busy[:, np.newaxis]
        rows = np.stack([indicators, when_busy], axis=2).reshape(len(busy), -1)
        precisions = np.einsum("ni,nj->nij", rows, rows) / self._noise_variance
        moments = rows * rewards[:, np.newaxis] / self._noise_variance
        np.add.at(self._precision, self._model_of_person, precisions)
        np.add.at(self._moment, self._model_of_person, moments)


class VowpalWabbit:
    """A contextual bandit for each factor, with the id and the state crossed with the level."""

    def __init__(self, level_counts, options):
        """Start a workspace for each factor, with these further command-line options."""
        from vowpalwabbit import Workspace

        self._level_counts = level_counts
        self._workspaces = [Workspace(f"--cb_adf --quiet -q UA {options}") for _ in level_counts]

    def best_levels(self, busy):
        """Return each person's level of each factor that has the lowest predicted cost."""
        best = np.zeros((len(busy), len(self._workspaces)), int)
        for person, is_busy in enumerate(busy):
            for factor, workspace in enumerate(self._workspaces):
                costs = workspace.predict(self._example(person, is_busy, factor))
                best[person, factor] = np.argmin(costs)
        return best

    def learn(self, busy, levels, probabilities, rewards):
        """Train on one day's levels, their probabilities and the rewards, which are by person."""
        for person, is_busy in enumerate(busy):
            for factor, workspace in enumerate(self._workspaces):
                lines = self._example(person, is_busy, factor)
                sent_line = 1 + levels[person, factor]
                label = f"0:{-rewards[person]}:{probabilities[person, factor]}"
                lines[sent_line] = f"{label} {lines[sent_line]}"
                workspace.learn(lines)

    def _example(self, person, is_busy, factor):
        """Return an example in Vowpal Wabbit's format: a shared line, and one for each level."""
        level_lines = [f"|A level={level}" for level in range(self._level_counts[factor])]
        return [f"shared |U id={person} busy={is_busy}", *level_lines]


class Oracle:
    """A learner that is told everyone's true effects."""

    def __init__(self, people):
        """Work out the best level, by person, factor and state."""
        self._best = np.array(
            [
                [np.argmax(list(by_level.values()), axis=0) for by_level in person.effects.values()]
                for person in people
            ]
        )

    def best_levels(self, busy):
        """Return each person's truly best level of each factor, in their current state."""
        return self._best[np.arange(len(busy)), :, busy]

    def learn(self, *_):
        """Do nothing, since the oracle already knows."""


# Each function makes a learner from the factors' numbers of levels, the people and a generator.
RIVALS = {
    "pooled Thompson": lambda counts, people, rng: Thompson(counts, len(people), rng, pooled=True),
    "Thompson per person": lambda counts, people, rng: Thompson(
        counts, len(people), rng, pooled=False
    ),
    "Vowpal Wabbit": lambda counts, *_: VowpalWabbit(counts, ""),
    # This learning rate was the best of five, on other seeds.
    "Vowpal Wabbit, tuned": lambda counts, *_: VowpalWabbit(counts, "-l 0.1"),
    "oracle": lambda _counts, people, _rng: Oracle(people),
}


def gain(learner_name, level_counts, personal_sd, seed):
    """Play one trial with this learner, and return a person's mean gain over uniform draws."""
    protocol = check_protocol(protocol_keys(*level_counts))
    people = TastesPopulation(personal_sd).draw("", PARTICIPANTS, protocol, seed)
    if learner_name == "ours":
        play_on_one_thread(Trial(protocol, seed, people))
    else:
        rng = np.random.default_rng([seed, 1])
        _play_rival(RIVALS[learner_name](level_counts, people, rng), level_counts, people, rng)
    return fmean(person.gain for person in people)


def _play_rival(learner, level_counts, people, rng):
    """Play a trial with another learner, which explores as much as ours and updates each night."""
    for busy in np.array([person.busy for person in people]).T:
        best = learner.best_levels(busy)
        explores = rng.random(best.shape) < EXPLORATION
        levels = np.where(explores, rng.integers(level_counts, size=best.shape), best)
        rewards = []
        for person, person_levels in zip(people, levels, strict=True):
            message = {f"f{factor}": f"l{level}" for factor, level in enumerate(person_levels)}
            rewards.append(person.respond(1, message))
        probabilities = EXPLORATION / np.array(level_counts) + (1 - EXPLORATION) * (levels == best)
        learner.learn(busy, levels, probabilities, np.array(rewards))


def main():
    """Print a table of each learner's gain, by design and by how much people's tastes differ."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.trials)
    learners = ["ours", *RIVALS]
    if not find_spec("vowpalwabbit"):
        learners = [name for name in learners if "Wabbit" not in name]
    print("| design | τ |", " | ".join(learners), "| ours over the better Thompson |")
    for design, level_counts in DESIGNS.items():
        for personal_sd in PERSONAL_SDS:
            gains = {}
            for name in learners:
                tasks = (delayed(gain)(name, level_counts, personal_sd, seed) for seed in seeds)
                gains[name] = np.array(Parallel(n_jobs=-1)(tasks))
            thompson = max(gains["pooled Thompson"], gains["Thompson per person"], key=np.mean)
            lead, margin = mean_and_margin(100 * (gains["ours"] - thompson) / thompson.mean())
            cells = " | ".join(with_margin(*mean_and_margin(gains[name])) for name in learners)
            print(
                f"| {design} | {personal_sd} | {cells} | {lead:+.0f} ± {margin:.0f}% |", flush=True
            )


if __name__ == "__main__":
    main()
