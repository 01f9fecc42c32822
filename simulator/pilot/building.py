"""Make models of people: those of a pilot, or synthetic ones that a protocol's priors describe.

A pilot's people each get weights drawn once from their posterior. Outside an export, someone whose
rows end before the median participant's counts as having dropped out.
"""

import math
from dataclasses import replace

import numpy as np

from app.bandit.model import Array
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category, Given
from simulator.pilot.fitting import BLOCKS, Fitted, features, weights_of
from simulator.pilot.models import AVAILABLE, SILENT, UNAVAILABLE, Models, OutcomeKind, Person
from simulator.pilot.records import Diary, Pilot

_SYNTHETIC_PEOPLE, _SYNTHETIC_DAYS, _SEED = 100, 56, 0
_DIGITS = 6


def from_pilot(pilot: Pilot, protocol: Protocol, fitted: Fitted) -> Models:
    middles = {
        name: _middle(rule, np.concatenate([diary.states[name] for diary in pilot.diaries]))
        for name, rule in (protocol.reported_states | protocol.attributes).items()
    }
    people = []
    for diary, own, drawn in zip(pilot.diaries, fitted.own, fitted.drawn, strict=True):
        states = {n: _filled(diary.states[n], middles.get(n, 0.0)) for n in protocol.state}
        residuals = diary.outcomes - features(replace(diary, states=states), protocol) @ own
        if np.isfinite(residuals).any():
            residuals -= np.nanmean(residuals)  # the drawn weights already allow for their mean
        presence = np.where(diary.present, np.where(diary.willing, AVAILABLE, UNAVAILABLE), SILENT)
        people.append(_person(protocol, drawn, "".join(presence), states, residuals))
    source = f"Fitted to a pilot of {len(people):,} participants by `rebandit-sim build`."
    kind = _outcome_kind(protocol, pilot.diaries)
    return Models(source=source, protocol=protocol, outcomes=kind, people=people)


def from_priors(protocol: Protocol) -> Models:
    """The priors' means are the population's weights. States are uniform over their ranges."""
    rng, priors = np.random.default_rng(_SEED), [weight.prior for weight in weights_of(protocol)]
    variances = [
        protocol.random_effects_variance if own is None else own
        for own in (prior.random_effect_variance for prior in priors)
    ]
    drawn = rng.normal(size=(_SYNTHETIC_PEOPLE, len(priors)))
    standard = (drawn - drawn.mean(axis=0)) / drawn.std(axis=0)
    weights = np.array([prior.mean for prior in priors]) + standard * np.sqrt(variances)
    weights[:, -1] *= protocol.learns_cost
    points, people = _SYNTHETIC_DAYS * len(protocol.times_of_day), []
    for own in weights:
        states = {
            name: rng.integers(len(rule.values), size=points).astype(np.float64)
            if isinstance(rule, Category)
            else rng.uniform(rule.min, rule.max, points)
            for name, rule in protocol.state.items()
            if isinstance(rule, Given)
        }
        noise = rng.normal(0, math.sqrt(protocol.noise_variance), points)
        people.append(_person(protocol, own, AVAILABLE * points, states, noise - noise.mean()))
    kind: OutcomeKind = "whole numbers" if protocol.design == "miwaves" else "any number"
    kind = "yes or no" if protocol.has_yes_or_no_reward else kind
    source = "Synthetic: drawn from the protocol's priors."
    return Models(source=source, protocol=protocol, outcomes=kind, people=people)


def _middle(rule: Given, values: Array) -> float:
    """The median; or a category's commonest value."""
    if isinstance(rule, Category):
        return float(np.bincount(values[np.isfinite(values)].astype(np.intp)).argmax())
    return float(np.nanmedian(values))


def _filled(values: Array, otherwise: float) -> Array:
    """A gap keeps the last value that is known."""
    known = np.isfinite(values)
    last = np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))
    return np.nan_to_num(values[last], nan=otherwise)


def _person(
    protocol: Protocol, weights: Array, presence: str, states: dict[str, Array], residuals: Array
) -> Person:
    """A last day that is not whole is completed from the first."""
    day = len(protocol.times_of_day)
    places = np.arange(math.ceil(len(presence) / day) * day)
    places = np.where(places < len(presence), places, places % day % len(presence))
    terms = [protocol.priors(block) for block in BLOCKS]
    baseline, advantage = np.split(weights[:-1], [len(terms[0])])
    given = {
        name: [rule.values[int(place)] for place in states[name][places]]
        if isinstance(rule, Category)
        else _short(states[name][places])
        for name, rule in (protocol.reported_states | protocol.attributes).items()
    }
    return Person(
        baseline=dict(zip(terms[0], baseline.tolist(), strict=True)),
        advantage=dict(zip(terms[1], advantage.tolist(), strict=True)),
        dosage=float(weights[-1]),
        attributes={name: given[name][0] for name in protocol.attributes},
        presence="".join(presence[at] for at in places),
        states={name: given[name] for name in protocol.reported_states},
        residuals=[None if math.isnan(value) else value for value in _short(residuals[places])],
    )


def _short(values: Array) -> list[float]:
    return [float(f"{value:.{_DIGITS}g}") for value in values.tolist()]


def _outcome_kind(protocol: Protocol, diaries: list[Diary]) -> OutcomeKind:
    values = np.concatenate([diary.outcomes for diary in diaries])
    values = values[np.isfinite(values)]
    if np.isin(values, (protocol.reward.min, protocol.reward.max)).all():
        return "yes or no"
    is_whole = protocol.design == "miwaves" or (values == values.round()).all()
    return "whole numbers" if is_whole else "any number"
