"""Make models of people: those of a pilot, or synthetic ones that a protocol's priors describe.

A pilot's people each get weights drawn once from their posterior. Outside an export, someone whose
rows end before the median participant's counts as having dropped out.
"""

import math
from dataclasses import replace

import numpy as np

from app.bandit.model import Array
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category, SuppliedState
from simulator.pilot.fitting import BLOCKS, PilotFit, design_matrix, model_weights
from simulator.pilot.models import AVAILABLE, SILENT, UNAVAILABLE, Models, OutcomeKind, Person
from simulator.pilot.records import Diary, Pilot

_SYNTHETIC_PEOPLE = 100
_SYNTHETIC_DAYS = 56
_SEED = 0
_SIGNIFICANT_DIGITS = 6


def from_pilot(
    pilot: Pilot, protocol: Protocol, fit: PilotFit, component: str | None, seed: int
) -> Models:
    """Return a model of each of the pilot's people: their weights, states, gaps and residuals.

    If the pilot had no messages, what messages do to each person is drawn from the priors.
    """
    source = f"Fitted to a pilot of {len(pilot.diaries):,} participants by `rebandit-sim build`."
    person_weights = fit.person_draws
    if not pilot.has_messages:
        source += " It had no messages, so their effects are drawn from the protocol's priors."
        is_of_messages = [weight.is_of_messages(protocol) for weight in model_weights(protocol)]
        # The fit's draws have this seed too, and must not be tied to these.
        rng = np.random.default_rng([seed, 1])
        from_the_priors = _draw_weights(protocol, len(pilot.diaries), rng)
        person_weights = np.where(is_of_messages, from_the_priors, person_weights)
    typical_values = {
        name: _typical_value(rule, np.concatenate([diary.states[name] for diary in pilot.diaries]))
        for name, rule in (protocol.reported_states | protocol.attributes).items()
    }
    people = []
    for diary, mean_weights, drawn_weights in zip(
        pilot.diaries, fit.person_means, person_weights, strict=True
    ):
        states = {
            name: _forward_filled(diary.states[name], typical_values.get(name, 0.0))
            for name in protocol.state
        }
        predictions = design_matrix(replace(diary, states=states), protocol) @ mean_weights
        residuals = diary.outcomes - predictions
        if np.isfinite(residuals).any():
            residuals -= np.nanmean(residuals)  # the drawn weights already allow for their mean
        presence = np.where(diary.present, np.where(diary.willing, AVAILABLE, UNAVAILABLE), SILENT)
        people.append(_make_person(protocol, drawn_weights, "".join(presence), states, residuals))
    kind = _outcome_kind(protocol, pilot.diaries)
    return Models(
        source=source, component=component, protocol=protocol, outcomes=kind, people=people
    )


def from_priors(protocol: Protocol) -> Models:
    """Return models of synthetic people, whose weights average the means of the protocol's priors.

    They differ by its random effects' variances. They are always available, their states are
    uniform over their ranges, and their noise is normal.
    """
    rng = np.random.default_rng(_SEED)
    weights = _draw_weights(protocol, _SYNTHETIC_PEOPLE, rng)
    points = _SYNTHETIC_DAYS * len(protocol.times_of_day)
    people = []
    for person_weights in weights:
        states = {
            name: _draw_uniform_values(rule, points, rng)
            for name, rule in protocol.state.items()
            if isinstance(rule, SuppliedState)
        }
        noise = rng.normal(0, math.sqrt(protocol.noise_variance), points)
        residuals = noise - noise.mean()
        people.append(_make_person(protocol, person_weights, AVAILABLE * points, states, residuals))
    kind: OutcomeKind
    if protocol.has_yes_or_no_reward:
        kind = "yes or no"
    elif protocol.design == "miwaves":
        kind = "whole numbers"
    else:
        kind = "any number"
    source = "Synthetic: drawn from the protocol's priors."
    return Models(source=source, protocol=protocol, outcomes=kind, people=people)


def _draw_weights(protocol: Protocol, people: int, rng: np.random.Generator) -> Array:
    """Draw each person's weights, with exactly the priors' means and random effects' variances."""
    priors = [weight.prior for weight in model_weights(protocol)]
    variances = [
        protocol.random_effects_variance
        if prior.random_effect_variance is None
        else prior.random_effect_variance
        for prior in priors
    ]
    drawn = rng.normal(size=(people, len(priors)))
    standardised = (drawn - drawn.mean(axis=0)) / drawn.std(axis=0)
    weights: Array = np.array([prior.mean for prior in priors]) + standardised * np.sqrt(variances)
    if not protocol.learns_cost:
        weights[:, -1] *= 0.0  # the dosage then has no effect
    return weights


def _draw_uniform_values(rule: SuppliedState, count: int, rng: np.random.Generator) -> Array:
    """Draw a state's values uniformly. A category's are positions in its list of values."""
    if isinstance(rule, Category):
        return rng.integers(len(rule.values), size=count).astype(np.float64)
    return rng.uniform(rule.min, rule.max, count)


def _typical_value(rule: SuppliedState, values: Array) -> float:
    """Return a state's median, or a category's commonest value.

    A state that only other components report has no value here, and gets a category's first, or
    the middle of its range.
    """
    if np.isnan(values).all():
        return 0.0 if isinstance(rule, Category) else (rule.min + rule.max) / 2
    if isinstance(rule, Category):
        return float(np.bincount(values[np.isfinite(values)].astype(np.intp)).argmax())
    return float(np.nanmedian(values))


def _forward_filled(values: Array, default: float) -> Array:
    """Fill each gap with the last known value, or at the start with the first known one.

    If no value is known, all become `default`.
    """
    is_known = np.isfinite(values)
    first_known = is_known.argmax()
    last_known = np.maximum.accumulate(np.where(is_known, np.arange(len(values)), first_known))
    return np.nan_to_num(values[last_known], nan=default)


def _make_person(
    protocol: Protocol, weights: Array, presence: str, states: dict[str, Array], residuals: Array
) -> Person:
    """Return one person's model, from their weights and their sequences by point.

    A last day that is not whole is completed from the first day.
    """
    points_per_day = len(protocol.times_of_day)
    recorded = len(presence)
    steps = np.arange(math.ceil(recorded / points_per_day) * points_per_day)
    steps = np.where(steps < recorded, steps, steps % points_per_day % recorded)
    baseline_terms, advantage_terms = (protocol.priors(block) for block in BLOCKS)
    baseline, advantage = np.split(weights[:-1], [len(baseline_terms)])
    values = {
        name: [rule.values[int(position)] for position in states[name][steps]]
        if isinstance(rule, Category)
        else _rounded(states[name][steps])
        for name, rule in (protocol.reported_states | protocol.attributes).items()
    }
    return Person(
        baseline=dict(zip(baseline_terms, baseline.tolist(), strict=True)),
        advantage=dict(zip(advantage_terms, advantage.tolist(), strict=True)),
        dosage=float(weights[-1]),
        attributes={name: values[name][0] for name in protocol.attributes},
        presence="".join(presence[step] for step in steps),
        states={name: values[name] for name in protocol.reported_states},
        residuals=[None if math.isnan(value) else value for value in _rounded(residuals[steps])],
    )


def _rounded(values: Array) -> list[float]:
    """Round to a few significant digits, which keeps the models' file small."""
    return [float(f"{value:.{_SIGNIFICANT_DIGITS}g}") for value in values.tolist()]


def _outcome_kind(protocol: Protocol, diaries: list[Diary]) -> OutcomeKind:
    """Return whether the pilot's outcomes are all yes or no, all whole numbers, or any number."""
    values = np.concatenate([diary.outcomes for diary in diaries])
    values = values[np.isfinite(values)]
    if np.isin(values, (protocol.reward.min, protocol.reward.max)).all():
        return "yes or no"
    is_whole = protocol.design == "miwaves" or (values == values.round()).all()
    return "whole numbers" if is_whole else "any number"
