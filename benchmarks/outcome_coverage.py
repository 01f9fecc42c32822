"""Bias and coverage of the analyses of missing, final and yes-or-no outcomes, on synthetic trials.

python -m benchmarks.outcome_coverage [TRIALS]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from app.analysis.arms import fit_arms
from app.analysis.arms_tipping import arms_sensitivities
from app.analysis.distal import distal_effect
from app.analysis.doubly_robust import DoublyRobust
from app.analysis.excursion import Observations, excursion_effect
from app.analysis.observations import Question
from app.analysis.people import People
from app.analysis.risks import compare_risks

FIRST_REPORTED_SEED = 10_000  # the tests have those below
_POINTS = 20
_PROBABILITY = 0.4
_EFFECT = 1.5


def trial_with_gaps(rng, people=100, curved_outcome=False, curved_gaps=False, shift=0.0):
    """Return a trial with an effect of 1.5, which loses about 4 in 10 outcomes, by t and x.

    What is curved depends on x² too, which the models lack. Missing outcomes after a message are
    higher by `shift`, which raises the effect. Both the rows and the true effect are returned.
    """
    t = np.tile(np.arange(1.0, _POINTS + 1), people)
    x = rng.uniform(-2, 2, len(t))
    z = t / _POINTS + x / 6
    curve = x**2 - 4 / 3  # its mean is 0
    actions = (rng.random(len(t)) < _PROBABILITY).astype(float)
    effects = _EFFECT + 2.1 * x + curved_outcome * curve
    outcomes = actions * effects + 0.5 + 1.5 * z + rng.normal(size=len(t))
    is_known = rng.random(len(t)) < expit(-0.5 + 1.5 * z + 0.5 * curved_gaps * curve)
    rows = Observations(
        participants=np.arange(len(t)) // _POINTS,
        outcomes=np.where(is_known, outcomes, np.nan),
        actions=actions,
        probabilities=np.full(len(t), _PROBABILITY),
        controls={"t": t, "x": x},
        moderators={},
    )
    all_z = np.add.outer(np.arange(1, _POINTS + 1) / _POINTS, np.linspace(-2, 2, 401) / 6)
    return rows, _EFFECT + shift * expit(0.5 - 1.5 * all_z).mean()


def dropping_rows(rng):
    """Estimate the effect from the rows that have an outcome."""
    rows, truth = trial_with_gaps(rng)
    known = np.isfinite(rows.outcomes)
    controls = {name: values[known] for name, values in rows.controls.items()}
    kept = Observations(*(values[known] for values in rows[:4]), controls, {})
    return _against(excursion_effect(kept, _PROBABILITY).effects[0], truth)


def doubly_robust(rng, **world):
    """Estimate the effect from all rows."""
    rows, truth = trial_with_gaps(rng, **world)
    return _against(DoublyRobust(rows).effects().effects[0], truth)


def doubly_robust_ratio(rng):
    """Estimate the log of a relative risk of 1.5, where people differ and gaps follow x."""
    rows, _ = trial_with_gaps(rng)
    risks = 0.3 + 0.08 * rows.controls["x"] + rng.uniform(-0.1, 0.1, 100)[rows.participants]
    answers = rng.random(len(risks)) < risks * (1 + 0.5 * rows.actions)
    rows = rows._replace(outcomes=np.where(np.isfinite(rows.outcomes), answers, np.nan))
    return _against(DoublyRobust(rows).effects(relative=True).effects[0], np.log(1.5))


def shifted_messages(rng):
    """Estimate a message's effect at the shift that its missing outcomes really have."""
    rows, truth = trial_with_gaps(rng, shift=-3.0)
    return _against(DoublyRobust(rows).sensitivity().at(-3.0, 0.0), truth)


def shifted_arms(rng):
    """Estimate a difference of arms that lose 30% and 10%, at the shifts that they really have."""
    is_b = np.arange(120) % 2
    is_lost = rng.random(120) < 0.1 + 0.2 * is_b
    people = _two_arms(np.where(is_lost, np.nan, is_b + rng.normal(size=120)))
    comparison, fits = fit_arms(people)
    (sensitivity,) = arms_sensitivities(people, comparison.differences, fits)
    return _against(sensitivity.at(-2.0, 1.0), 1 - 2 * 0.3 - 0.1)


def risk_ratio(rng, people):
    """Estimate the log of a risk ratio of 1.5, adjusted for three sites with different risks."""
    sites = np.arange(people) // 2 % 3
    risks = (0.25 + 0.1 * sites) * (1 + 0.5 * (np.arange(people) % 2))
    data = _two_arms((rng.random(people) < risks).astype(float))
    data = data._replace(strata={"site": sites.astype(str).astype(object)})
    (ratio,) = compare_risks(data, *fit_arms(data)).ratios
    return np.log(ratio.estimate / 1.5), ratio.lower <= 1.5 <= ratio.upper


def distal(rng, people):
    """Estimate one message's effect on a final outcome. It is 0.5, at 8 in 10 points."""
    shape = people, _POINTS
    x = rng.normal(size=shape) + rng.normal(size=(people, 1))
    available = rng.random(shape) < 0.8
    chances = np.clip(expit(x), 0.2, 0.8)
    actions = available & (rng.random(shape) < chances)
    final = (0.5 * actions + 0.2 * x).sum(axis=1) + rng.normal(size=people)
    columns = {"x": x, "available": available, "probability": chances, "action": actions}
    rows = pd.DataFrame({name: values.ravel().astype(float) for name, values in columns.items()})
    rows["participant_id"] = np.repeat(range(people), _POINTS)
    rows["reward"] = np.repeat(final, _POINTS)
    found = distal_effect(rows.to_csv(index=False).encode(), Question(controls=["x"]))
    return _against(found.excursion.effects[0], 0.5 * 0.8)


CASES = {
    "missing outcomes left out": dropping_rows,
    "doubly robust": doubly_robust,
    "doubly robust, 30 people": partial(doubly_robust, people=30),
    "doubly robust, the outcome's model wrong": partial(doubly_robust, curved_outcome=True),
    "doubly robust, the model of the gaps wrong": partial(doubly_robust, curved_gaps=True),
    "doubly robust, both wrong": partial(doubly_robust, curved_outcome=True, curved_gaps=True),
    "doubly robust, log relative risk": doubly_robust_ratio,
    "a message's effect at the true shift": shifted_messages,
    "arms at the true shifts": shifted_arms,
    "log risk ratio, 60 people": partial(risk_ratio, people=60),
    "log risk ratio, 240 people": partial(risk_ratio, people=240),
    "distal, 15 people": partial(distal, people=15),
    "distal, 30 people": partial(distal, people=30),
    "distal, 100 people": partial(distal, people=100),
}


def bias_and_coverage(case, seeds):
    """Return a case's mean error, and the share of its 95% intervals that hold the truth."""
    return np.mean([CASES[case](np.random.default_rng(seed)) for seed in seeds], axis=0)


def _against(coefficient, truth):
    """Return an estimate's error, and whether its interval holds the truth."""
    return coefficient.estimate - truth, coefficient.ci_low <= truth <= coefficient.ci_high


def _two_arms(outcomes):
    """Return people with these outcomes, who are in the arms a and b by turns."""
    arms = np.array(["a", "b"] * (len(outcomes) // 2), object)
    return People("outcome", outcomes, arms, strata={}, controls=None, values={}, warnings=[])


def main(trials="2000"):
    """Print a table row for each case."""
    seeds = range(FIRST_REPORTED_SEED, FIRST_REPORTED_SEED + int(trials))
    for case in CASES:
        bias, coverage = bias_and_coverage(case, seeds)
        print(f"| {case} | {bias:.3f} | {coverage:.1%} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:2])
