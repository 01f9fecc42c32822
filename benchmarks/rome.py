"""Regret in the three environments of Huch et al., RoME (NeurIPS 2024), by the service's own rules.

python -m benchmarks.rome --reference-data DIR [--trials 50] [--first-seed 0] [--protocol FILE]
"""

import argparse
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy.special import stdtrit

from app.bandit.model import Gaussian, summarise
from app.bandit.posterior import newcomer
from app.cli.protocol_file import read_protocol
from app.trial.assignment import Occasion, assign_all
from app.trial.calendar import point_numbered
from app.trial.draw import draw_for
from app.trial.history import History
from app.trial.learning import learn
from app.trial.nights import due_update
from app.trial.reward_model import RewardModel

PEOPLE = DAYS = 100
START = datetime(2027, 1, 4, 12, tzinfo=UTC)


class World:
    def __init__(self, shared_effect, values):
        self._effects = (
            np.array(shared_effect)
            + np.array(values.get("participant_effects", np.zeros((PEOPLE, 3))))[:, np.newaxis]
            + np.array(values.get("time_effects", np.zeros((DAYS, 3))))
        )
        self._linear, self._grid = values.get("linear_baseline"), values.get("baseline_grid")

    def effect(self, person, step, x, y):
        return float(self._effects[person, step] @ (1, x, y))

    def baseline(self, x, y):
        if self._linear:
            return float(np.dot(self._linear, (1, x, y)))
        return self._grid[round(50 * (x + 1))][round(50 * (y + 1))]


class Policy:
    """What the nightly job keeps. People are numbered in the order in which they entered."""

    def __init__(self, model):
        self._model, self._last_night = model, None
        self.hyperparameters, self._population = model.initial, model.prior
        self._own = []

    def run_due_update(self, now, histories):
        model = self._model
        if due := due_update(model.protocol, START, self._last_night, now):
            self._last_night, refit = due.night, due.kind == "hyperparameters"
            learned = learn(model, summarise(histories, model.size), self.hyperparameters, refit)
            self.hyperparameters, (self._population, means, covariances) = learned[:2]
            self._own = list(map(Gaussian, means[:, model.advantage_weights], covariances))

    def beliefs(self, people):
        shared = newcomer(self._population, self.hyperparameters.random_effects_covariance)
        known = [*self._own, self._model.advantage_part(shared)]
        stacked = (known[min(person, len(self._own))] for person in people)
        return Gaussian(*map(np.array, zip(*stacked, strict=True)))


def regret(protocol, world, seed):
    """One person enters each day. Each reward is sent on the day of its decision."""
    rng, model = np.random.default_rng(seed), RewardModel(protocol)
    policy, histories = Policy(model), [History(protocol) for _ in range(PEOPLE)]
    features, rewards = np.zeros((PEOPLE, DAYS, model.size)), np.zeros((PEOPLE, DAYS))
    lost = 0.0
    for today in range(PEOPLE + DAYS - 1):
        so_far = [
            (features[p, : today - p], rewards[p, : today - p]) for p in range(min(today, PEOPLE))
        ]
        policy.run_due_update(START + timedelta(days=today), so_far)
        people = range(max(today - DAYS + 1, 0), min(today + 1, PEOPLE))
        states, occasions = rng.uniform(-1, 1, (len(people), 2)).tolist(), []
        for person, (x, y) in zip(people, states, strict=True):
            point = point_numbered(protocol, today - person + 1)
            report = protocol.read_report({"state": {"x": x, "y": y}})
            start_date = START.date() + timedelta(days=person)
            situation = histories[person].situation(point, report, start_date, {})
            draw = draw_for(f"rome {seed}", str(person), point.index)
            occasions.append(Occasion(situation, True, draw))
        noise = policy.hyperparameters.noise_variance
        assigned = assign_all(model, policy.beliefs(people), occasions, noise)
        for person, state, own in zip(people, states, assigned, strict=True):
            step, history = today - person, histories[person]
            effect = world.effect(person, step, *state)
            lost += max(effect, 0.0) - own.action * effect
            history.actions[step + 1] = own.action
            reward = world.baseline(*state) + own.action * effect + rng.normal()
            features[person, step] = own.features
            rewards[person, step] = history.add_reward(step + 1, reward).engineered_reward
    return lost / PEOPLE


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference-data", type=Path, help="The folder that holds rome.json.")
    parser.add_argument("--protocol", type=Path, default=Path(__file__).with_suffix(".toml"))
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    if not (given.reference_data and (given.reference_data / "rome.json").exists()):
        print("Skipped: rome.json belongs to others; give its folder as --reference-data.")
        return
    published = json.loads((given.reference_data / "rome.json").read_text(encoding="utf-8"))
    protocol = read_protocol(given.protocol)
    seeds = range(given.first_seed, given.first_seed + given.trials)
    for name, values in published["environments"].items():
        world = World(published["effect"], values)
        found = np.array(Parallel(-1)(delayed(regret)(protocol, world, seed) for seed in seeds))
        margin = stdtrit(len(found) - 1, 0.975) * found.std(ddof=1) / np.sqrt(len(found))
        others = ", ".join(f"{who} {value}" for who, value in values["published_regret"].items())
        print(f"{name:15}{found.mean():6.2f} ± {margin:.2f}   published: {others}", flush=True)


if __name__ == "__main__":
    main()
