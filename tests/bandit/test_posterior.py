import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from app.bandit.allocation import advantages, probabilities
from app.bandit.linalg import lower_factor
from app.bandit.model import Gaussian, Hyperparameters, summarise
from app.bandit.posterior import deviance, newcomer_posterior, posterior
from benchmarks.dense import dense_deviance, dense_posterior
from tests.bandit.problems import problems
from tests.golden import CURVE, DATA, GOLDEN, HISTORIES, MODEL, in_state


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("case", GOLDEN["posteriors"], ids=["initial", "correlated", "blr"])
def test_matches_golden(case):
    noise, random_effects = case["noise_variance"], np.array(case["random_effects_covariance"])
    result = posterior(DATA, MODEL.prior, Hyperparameters(noise, random_effects))

    assert_close(result.population.mean, case["population_mean"])
    assert_close(np.diag(result.population.covariance), case["population_variances"])
    assert_close(
        deviance(DATA, MODEL.prior, lower_factor(random_effects), noise).value, case["deviance"]
    )
    beliefs = dict(zip(HISTORIES, map(Gaussian, result.means, result.covariances), strict=True))
    beliefs["newcomer"] = newcomer_posterior(result.population, random_effects)
    for name, expected in case["participants"].items():
        assert_close(beliefs[name].mean, expected["mean"])
        for row in expected["advantages"]:
            features = MODEL.terms_of([in_state(row["state"])]).net_advantage
            moments = advantages(features, *MODEL.advantage_part(beliefs[name]))
            assert_close(moments, [[row["mean"]], [row["variance"]]])
            assert_close(probabilities(moments, **CURVE), [row["probability"]])


@given(problems())
def test_posterior_equals_the_dense_equations(problem):
    result = posterior(problem.data, problem.prior, problem.hyperparameters)
    mean, covariance = dense_posterior(problem.data, problem.prior, problem.hyperparameters)

    size = len(problem.prior.mean)
    assert_close(result.means.ravel(), mean)
    for position, own in enumerate(result.covariances):
        block = slice(position * size, (position + 1) * size)
        assert_close(own, covariance[block, block])


@given(problems())
def test_deviance_equals_the_dense_density_even_where_random_effects_are_singular(problem):
    noise, full = problem.hyperparameters
    for random_effects in (full, np.outer(full[0], full[0]), 0 * full):
        assert_close(
            deviance(problem.data, problem.prior, lower_factor(random_effects), noise).value,
            dense_deviance(problem.histories, problem.prior, (noise, random_effects)),
        )


@given(problems())
def test_a_participant_without_rows_is_a_newcomer(problem):
    size = len(problem.prior.mean)
    data = summarise([*problem.histories, (np.empty((0, size)), np.empty(0))], size)
    result = posterior(data, problem.prior, problem.hyperparameters)

    expected = newcomer_posterior(
        result.population, problem.hyperparameters.random_effects_covariance
    )
    assert_close(result.means[-1], expected.mean)
    assert_close(result.covariances[-1], expected.covariance)


def test_no_data_gives_the_prior():
    result = posterior(summarise([], MODEL.size), MODEL.prior, MODEL.initial)

    assert_close(result.population.mean, MODEL.prior.mean)
    assert_close(result.population.covariance, MODEL.prior.covariance)


def test_chunks_change_nothing(monkeypatch):
    def results():
        found = posterior(DATA, MODEL.prior, MODEL.initial, [9, 3])
        return [*found.population, *found[1:], *deviance(DATA, MODEL.prior, np.eye(24) / 9, 0.7)]

    whole = results()
    monkeypatch.setattr("app.bandit.model._CHUNK_ENTRIES", 1)

    for chunked, expected in zip(results(), whole, strict=True):
        assert_close(chunked, expected)
