import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeResult

from app.bandit.empirical_bayes import MIN_NOISE_VARIANCE, Objective, Search, fit
from app.bandit.model import Gaussian, Hyperparameters, summarise
from app.bandit.posterior import posterior
from tests.bandit.problems import problems
from tests.golden import DATA, GOLDEN, HISTORIES, MODEL

SETTINGS = [("full", 10), ("full", 0), ("diagonal", 10), ("diagonal", 0)]


def miwaves_objective(data, structure="full", shrinkage=10):
    target = MODEL.initial.random_effects_covariance
    return Objective(data, MODEL.prior, structure, shrinkage, target)


def test_finds_the_golden_optimum():
    expected = GOLDEN["hyperparameter_optimum"]
    result = fit(miwaves_objective(DATA, shrinkage=expected["shrinkage"]), MODEL.initial)

    assert result.declined is None
    assert result.converged
    assert result.objective_after == pytest.approx(expected["penalised_deviance"], abs=0.01)
    noise, random_effects = result.hyperparameters
    assert noise == pytest.approx(expected["noise_variance"], abs=1e-3)
    assert_allclose(np.diag(random_effects), expected["random_effects_variances"], atol=1e-4)


@given(problems(), st.sampled_from([*SETTINGS, ("none", 10)]))
def test_gradient_equals_finite_differences(problem, setting):
    size = len(problem.prior.mean)
    objective = Objective(problem.data, problem.prior, *setting, 0.05 * np.eye(size))
    search = Search(objective, problem.hyperparameters)
    point = search.origin

    steps = 1e-6 * np.eye(len(point))
    expected = [(search(point + step)[0] - search(point - step)[0]) / 2e-6 for step in steps]
    assert_allclose(search(point)[1], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("structure", "shrinkage"), SETTINGS)
def test_recovers_known_hyperparameters(structure, shrinkage):
    rng = np.random.default_rng(1)
    truth = np.array([[0.5, 0.2, 0.0], [0.2, 0.3, -0.1], [0.0, -0.1, 0.2]])
    if structure == "diagonal":
        truth = np.diag(np.diag(truth))
    weights = rng.multivariate_normal([1, -1, 0.5], truth, size=2_000)
    features = rng.normal(size=(2_000, 30, 3))
    rewards = np.matvec(features, weights) + rng.normal(0, np.sqrt(0.4), (2_000, 30))
    data = summarise(zip(features, rewards, strict=True), 3)
    start = Hyperparameters(0.85, 0.01 * np.eye(3))

    prior = Gaussian(np.zeros(3), np.eye(3))
    result = fit(Objective(data, prior, structure, shrinkage, start[1]), start)

    # About three standard errors at this sample size.
    assert result.hyperparameters.noise_variance == pytest.approx(0.4, abs=0.008)
    assert_allclose(result.hyperparameters.random_effects_covariance, truth, atol=0.05)


@pytest.mark.parametrize(("structure", "shrinkage"), SETTINGS)
@pytest.mark.parametrize(
    "histories",
    [
        [],
        [HISTORIES["a"]],
        [HISTORIES["f"]],
        [(features, np.full(len(features), 2.0)) for features, _ in HISTORIES.values()],
    ],
    ids=["no data", "one participant", "one row", "all rewards equal"],
)
def test_survives_degenerate_data(histories, structure, shrinkage):
    data = summarise(histories, MODEL.size)
    objective = miwaves_objective(data, structure, shrinkage)

    first = fit(objective, MODEL.initial)
    again = fit(objective, first.hyperparameters)  # next week starts from a degenerate optimum

    assert first.declined is None
    assert first.objective_after <= first.objective_before
    assert again.hyperparameters.noise_variance >= MIN_NOISE_VARIANCE
    result = posterior(data, MODEL.prior, again.hyperparameters)
    assert np.isfinite(result.means).all()
    assert (np.linalg.eigvalsh(result.covariances) > -1e-9).all()


@pytest.mark.parametrize(("structure", "shrinkage"), SETTINGS)
def test_a_large_study_reaches_the_same_optimum_by_its_head_start(
    monkeypatch, structure, shrinkage
):
    rng = np.random.default_rng(2)
    features = rng.normal(size=(5_000, 8, 2))
    rewards = np.matvec(features, rng.normal(0, [0.7, 0.2], (5_000, 2))) + rng.normal(
        size=(5_000, 8)
    )
    data, start = (
        summarise(zip(features, rewards, strict=True), 2),
        Hyperparameters(9, np.eye(2) / 100),
    )
    objective = Objective(data, Gaussian(np.zeros(2), np.eye(2)), structure, shrinkage, start[1])

    quick = fit(objective, start)
    monkeypatch.setattr("app.bandit.empirical_bayes._HEAD_START_FROM", 10**9)
    plain = fit(objective, start)

    assert quick.objective_before == plain.objective_before
    assert quick.objective_after == pytest.approx(plain.objective_after, abs=0.01)
    assert quick.evaluations < plain.evaluations


def test_diagonal_stays_diagonal():
    _, random_effects = fit(miwaves_objective(DATA, "diagonal"), MODEL.initial).hyperparameters

    assert np.count_nonzero(random_effects) == MODEL.size


def test_declines_where_the_objective_is_not_finite():
    result = fit(miwaves_objective(DATA._replace(squares=DATA.squares * np.nan)), MODEL.initial)

    assert "not finite" in result.declined
    assert result.hyperparameters is MODEL.initial


@pytest.mark.parametrize("stretch", [30, np.nan])
def test_declines_a_bad_result(monkeypatch, stretch):
    def wander(_function, origin, **_options):
        return OptimizeResult(x=origin * stretch, nfev=1, success=True)

    monkeypatch.setattr("scipy.optimize.minimize", wander)
    result = fit(miwaves_objective(DATA), MODEL.initial)

    assert "worse" in result.declined
    assert result.hyperparameters is MODEL.initial


def test_a_variance_can_leave_zero_without_shrinkage():
    objective = miwaves_objective(DATA, "diagonal", 0)
    from_zero = fit(objective, Hyperparameters(0.85, np.zeros((24, 24))))

    assert from_zero.objective_after < objective.at(
        from_zero.hyperparameters._replace(random_effects_covariance=np.zeros((24, 24)))
    )
