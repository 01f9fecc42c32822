"""Fit a protocol's reward model to a pilot, with the service's own mixed model."""

from typing import NamedTuple

import numpy as np

from app.analysis.long_table import Mask
from app.bandit import empirical_bayes
from app.bandit.empirical_bayes import Objective
from app.bandit.linalg import thin_factor
from app.bandit.model import Array, Gaussian, Hyperparameters, summarise
from app.bandit.posterior import posterior, precisions
from app.tabular.problems import BadTable
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.tables import TermPrior
from app.trial.states.design import indicator, states_in_term
from app.trial.states.state_rules import Category, RecentMessages
from simulator.pilot.records import Diary, Pilot

# These two are for an outcome with an sd of 1, and a term that is scaled to a mean square of 1.
_VAGUE_PRIOR_SD = 100.0
_STARTING_VARIANCE = 0.02
_COLLINEARITY_TOLERANCE = 1e-6
BLOCKS = ("baseline", "advantage")


class Weight(NamedTuple):
    """One coefficient of the reward model, with its prior."""

    block: str  # baseline, advantage or dosage
    term: str
    prior: TermPrior

    @property
    def name(self) -> str:
        """The weight's key in a protocol, such as `advantage.intercept`."""
        return "dosage" if self.block == "dosage" else f"{self.block}.{self.term}"

    def is_of_messages(self, protocol: Protocol) -> bool:
        """Return whether the weight is part of what messages do, at once or later."""
        return self.block != "baseline" or any(
            isinstance(protocol.state.get(name), RecentMessages)
            for name in states_in_term(self.term)
        )


class PilotFit(NamedTuple):
    """The mixed model's estimates from a pilot.

    The arrays are in the order of `model_weights`. A weight that is not estimable has zeros.
    """

    is_estimable: Mask  # False where the pilot cannot tell the term from those before it
    means: Array
    standard_errors: Array
    variances: Array  # between people
    variance_standard_errors: Array
    person_means: Array  # by person and weight: the posterior mean, shrunk towards `means`
    person_draws: Array  # by person and weight: a posterior draw, which restores people's spread
    noise_variance: float
    people: int  # how many have usable rows
    has_messages: bool  # if False, no weight that `is_of_messages` is estimable


def model_weights(protocol: Protocol) -> list[Weight]:
    """Return the baseline's weights, then the advantage's, and last the dosage's."""
    weights = [
        Weight(block, term, prior)
        for block in BLOCKS
        for term, prior in protocol.priors(block).items()
    ]
    return [*weights, Weight("dosage", "dosage", protocol.dosage)]


def design_matrix(diary: Diary, protocol: Protocol) -> Array:
    """Return a row for each point: the baseline's terms g, the advantage's a·f, and the dosage.

    The dosage is 0 unless the protocol learns a cost.
    """
    baseline, advantage = _term_values(diary, protocol)
    dosages = diary.dosages if protocol.learns_cost else np.zeros_like(diary.dosages)
    return np.column_stack([baseline, diary.actions[:, np.newaxis] * advantage, dosages])


def fit_pilot(pilot: Pilot, protocol: Protocol, seed: int = 0) -> PilotFit:
    """Fit the reward model by restricted maximum likelihood, with independent random effects.

    A pilot that is too small is refused. The seed decides the draws of each person's weights.
    """
    weights = model_weights(protocol)
    designs, outcomes = _regression_data(pilot, protocol)
    pooled = np.vstack(designs)
    outcome_sd = float(np.concatenate(outcomes).std())
    scales = np.sqrt((pooled**2).mean(axis=0))
    kept = _independent_columns(pooled / np.where(scales > 0, scales, 1.0))
    people = sum(rows.any() for rows in pilot.usable)
    if outcome_sd == 0:
        raise BadTable("the outcome is the same in every usable row")
    if people < 2 or len(pooled) < len(kept) + 2 * people:
        raise BadTable(
            f"the pilot is too small for {len(kept)} weights: it has {len(pooled):,} usable rows, "
            f"of {people:,} participants"
        )

    scaled = (
        (x[:, kept] / scales[kept], y / outcome_sd) for x, y in zip(designs, outcomes, strict=True)
    )
    data = summarise(scaled, len(kept))
    has_random_effect = [
        column < len(weights) and weights[column].prior.random_effect_variance != 0
        for column in kept
    ]
    start = Hyperparameters(0.5, np.diag(has_random_effect) * _STARTING_VARIANCE)
    # The prior is centred on least squares, so that an outcome far from 0 is not pulled towards 0.
    least_squares = np.linalg.solve(data.gram.sum(axis=0), data.moment.sum(axis=0))
    prior = Gaussian(least_squares, np.eye(len(kept)) * _VAGUE_PRIOR_SD**2)
    structure: empirical_bayes.Structure = "diagonal" if any(has_random_effect) else "none"
    objective = Objective(
        data, prior, structure, shrinkage=0.0, target=start.random_effects_covariance
    )
    hyperparameters = empirical_bayes.fit(objective, start).hyperparameters
    population, person_means, _ = posterior(data, prior, hyperparameters, [0])
    between_people = hyperparameters.random_effects_covariance
    information = precisions(data, thin_factor(between_people), hyperparameters.noise_variance)
    deviations = _draw_posterior_deviations(between_people, information, seed)

    def unscaled(values: Array, power: int = 1) -> Array:
        """Return the kept columns' values in the data's own units, with a place for each weight."""
        all_columns = np.zeros((*values.shape[:-1], len(scales)))
        all_columns[..., kept] = values * (outcome_sd / scales[kept]) ** power
        return all_columns[..., : len(weights)]

    return PilotFit(
        is_estimable=unscaled(np.ones(len(kept))) > 0,
        means=unscaled(population.mean),
        standard_errors=unscaled(np.sqrt(np.diagonal(population.covariance))),
        variances=unscaled(np.diagonal(between_people), power=2),
        variance_standard_errors=unscaled(
            _variance_standard_errors(information, has_random_effect), power=2
        ),
        person_means=unscaled(person_means),
        person_draws=unscaled(person_means + deviations),
        noise_variance=hyperparameters.noise_variance * outcome_sd**2,
        people=int(people),
        has_messages=pilot.has_messages,
    )


def _regression_data(pilot: Pilot, protocol: Protocol) -> tuple[list[Array], list[Array]]:
    """Return each person's design matrix and outcomes, for their usable rows.

    The model's columns are followed by (π − its mean)·f. Where the probabilities π were learned,
    these keep a wrong baseline out of the effect.
    """
    with_rows = list(zip(pilot.diaries, pilot.usable, strict=True))
    probabilities = np.concatenate([diary.probabilities[rows] for diary, rows in with_rows])
    mean_probability = probabilities.mean()
    designs = []
    outcomes = []
    for diary, rows in with_rows:
        _, advantage = _term_values(diary, protocol)
        centred_probabilities = (diary.probabilities - mean_probability).round(9)
        controls = centred_probabilities[:, np.newaxis] * advantage
        designs.append(np.hstack([design_matrix(diary, protocol), controls])[rows])
        outcomes.append(diary.outcomes[rows])
    return designs, outcomes


def _term_values(diary: Diary, protocol: Protocol) -> tuple[Array, Array]:
    """Return the values of the baseline's terms and of the advantage's, by point and term."""
    columns = dict(diary.states)
    for name, rule in protocol.state.items():
        if isinstance(rule, Category):
            positions = diary.states[name]
            for position, value in enumerate(rule.values):
                matches = positions == position
                columns[indicator(name, value)] = np.where(np.isnan(positions), np.nan, matches)
    ones = np.ones(len(diary.actions))

    def product(term: str) -> Array:
        """Return the product of the term's states at each point; 1 for the intercept."""
        return np.asarray(
            np.prod([ones, *(columns[name] for name in states_in_term(term))], axis=0)
        )

    baseline = np.column_stack([product(term) for term in protocol.priors("baseline")])
    advantage = np.column_stack([product(term) for term in protocol.priors("advantage")])
    return baseline, advantage


def _independent_columns(design: Array) -> list[int]:
    """Return the numbers of the columns that are no linear combination of those before them."""
    gram = design.T @ design / len(design)
    kept: list[int] = []
    for column in range(len(gram)):
        cross_products = gram[kept, column]
        explained = cross_products @ np.linalg.solve(gram[np.ix_(kept, kept)], cross_products)
        if gram[column, column] - explained > _COLLINEARITY_TOLERANCE:
            kept.append(column)
    return kept


def _variance_standard_errors(information: Array, has_random_effect: list[bool]) -> Array:
    """Return each variance's standard error by its Fisher information, as if the rest were known.

    `information` has each person's precision matrix. A weight without a random effect gets 0.
    """
    fisher = (np.diagonal(information, axis1=1, axis2=2) ** 2).sum(axis=0) / 2.0
    return np.where(has_random_effect, fisher**-0.5, 0.0)


def _draw_posterior_deviations(between_people: Array, information: Array, seed: int) -> Array:
    """Draw how far each person's weights lie from their posterior mean. The draws average 0."""
    covariances = between_people - between_people @ information @ between_people
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    normal = np.random.default_rng(seed).normal(size=eigenvalues.shape)
    drawn = np.matvec(eigenvectors, np.sqrt(eigenvalues.clip(0)) * normal)
    return np.asarray(drawn - drawn.mean(axis=0))
