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
    BETWEEN_PEOPLE,
    NOISE,
    PEOPLE,
    TastesPopulation,
    protocol_keys,
)

DESIGNS = {"4 kinds": (4,), "factors of 5 and 4 levels": (5, 4)}
SPREADS = (0, 0.15, 0.3)
EXPLORATION, PRIOR_SD = 0.4, 0.2  # as ours


class Thompson:
    """Linear Thompson sampling with our terms and priors, which is told the noise."""

    def __init__(self, sizes, people, rng, pooled):
        self._rng, self._owner = rng, np.arange(people) * (not pooled)
        self._noise = NOISE**2 + pooled * BETWEEN_PEOPLE**2
        self._firsts = 1 + np.cumsum([0, *sizes])
        sds = np.repeat([[1, 0.3], [PRIOR_SD] * 2], [1, sum(sizes)], axis=0).ravel()
        self._precision = np.tile(np.diag(sds**-2.0), (self._owner.max() + 1, 1, 1))
        self._moment = np.zeros(self._precision.shape[:2])

    def favourites(self, busy):
        covariance = np.linalg.inv(self._precision)
        mean, root = np.matvec(covariance, self._moment), np.linalg.cholesky(covariance)
        luck = self._rng.normal(size=(len(busy), mean.shape[1]))
        weights = mean[self._owner] + np.matvec(root[self._owner], luck)
        values = weights[:, ::2] + weights[:, 1::2] * busy[:, np.newaxis]
        return np.column_stack(
            [own.argmax(axis=1) for own in np.hsplit(values, self._firsts)[1:-1]]
        )

    def learn(self, busy, levels, _chances, rewards):
        rows = np.zeros((len(busy), self._firsts[-1]))
        rows[:, 0] = 1
        np.put_along_axis(rows, levels + self._firsts[:-1], 1, axis=1)
        rows = np.stack([rows, rows * busy[:, np.newaxis]], axis=2).reshape(len(busy), -1)
        np.add.at(self._precision, self._owner, np.einsum("ni,nj->nij", rows, rows) / self._noise)
        np.add.at(self._moment, self._owner, rows * rewards[:, np.newaxis] / self._noise)


class Wabbit:
    """A contextual bandit for each factor, with the id and the state crossed with the level."""

    def __init__(self, sizes, options):
        from vowpalwabbit import Workspace

        self._sizes = sizes
        self._learners = [Workspace(f"--cb_adf --quiet -q UA {options}") for _ in sizes]

    def favourites(self, busy):
        return np.array(
            [
                [
                    np.argmin(own.predict(self._example(who, state, size)))
                    for own, size in zip(self._learners, self._sizes, strict=True)
                ]
                for who, state in enumerate(busy)
            ]
        )

    def learn(self, busy, levels, chances, rewards):
        for who, state in enumerate(busy):
            for at, (own, size) in enumerate(zip(self._learners, self._sizes, strict=True)):
                lines, sent = self._example(who, state, size), 1 + levels[who, at]
                lines[sent] = f"0:{-rewards[who]}:{chances[who, at]} {lines[sent]}"
                own.learn(lines)

    def _example(self, who, state, size):
        return [f"shared |U id={who} busy={state}", *(f"|A level={n}" for n in range(size))]


class Oracle:
    def __init__(self, people):
        effects = [[list(own.values()) for own in one.effects.values()] for one in people]
        self._best = np.array([[np.argmax(own, axis=0) for own in one] for one in effects])

    def favourites(self, busy):
        return self._best[np.arange(len(busy)), :, busy]

    def learn(self, *_):
        """It knows."""


OTHERS = {
    "pooled Thompson": lambda sizes, people, rng: Thompson(sizes, len(people), rng, pooled=True),
    "Thompson per person": lambda sizes, people, rng: Thompson(
        sizes, len(people), rng, pooled=False
    ),
    "Vowpal Wabbit": lambda sizes, *_: Wabbit(sizes, ""),
    "Vowpal Wabbit, tuned": lambda sizes, *_: Wabbit(
        sizes, "-l 0.1"
    ),  # the best of five on other seeds
    "oracle": lambda _sizes, people, _rng: Oracle(people),
}


def gain(learner, sizes, spread, seed):
    protocol = check_protocol(protocol_keys(*sizes))
    people = TastesPopulation(spread).draw("", PEOPLE, protocol, seed)
    if learner == "ours":
        play_on_one_thread(Trial(protocol, seed, people))
    else:
        rng = np.random.default_rng([seed, 1])
        _play(OTHERS[learner](sizes, people, rng), sizes, people, rng)
    return fmean(person.gain for person in people)


def _play(learner, sizes, people, rng):
    """With our exploration, and an update each night."""
    for busy in np.array([person.busy for person in people]).T:
        best = learner.favourites(busy)
        levels = np.where(
            rng.random(best.shape) < EXPLORATION, rng.integers(sizes, size=best.shape), best
        )
        rewards = [
            person.respond(1, {f"f{at}": f"l{level}" for at, level in enumerate(own)})
            for person, own in zip(people, levels, strict=True)
        ]
        chances = EXPLORATION / np.array(sizes) + (1 - EXPLORATION) * (levels == best)
        learner.learn(busy, levels, chances, np.array(rewards))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.trials)
    learners = ["ours", *(n for n in OTHERS if "Wabbit" not in n or find_spec("vowpalwabbit"))]
    print("| design | τ |", " | ".join(learners), "| ours over the better Thompson |")
    for design, sizes in DESIGNS.items():
        for spread in SPREADS:
            gains = [
                np.array(Parallel(-1)(delayed(gain)(name, sizes, spread, seed) for seed in seeds))
                for name in learners
            ]
            better = max(gains[1:3], key=np.mean)
            lead, margin = mean_and_margin(100 * (gains[0] - better) / better.mean())
            cells = " | ".join(with_margin(*mean_and_margin(own)) for own in gains)
            print(f"| {design} | {spread} | {cells} | {lead:+.0f} ± {margin:.0f}% |", flush=True)


if __name__ == "__main__":
    main()
