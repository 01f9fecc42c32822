import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import f

from app.analysis.excursion import Observations, excursion_effect, mean_outcome_under
from app.analysis.observations import Question, read_observations
from app.analysis.regression import Regression, Rows, regress
from app.tabular.problems import BadTable
from app.trial.errors import Invalid

HEADER = "participant_id,reward,action,probability,available\n"


def confounded(people):
    """Messages go mostly where the outcome is high anyway. The effect is 0.2 + 0.5·z."""
    rng, rows = np.random.default_rng(0), people * 40
    z = rng.integers(2, size=rows).astype(float)
    chances = 0.2 + 0.6 * z
    actions = (rng.random(rows) < chances).astype(float)
    ids = np.arange(rows) % people
    outcomes = (
        3 * z + actions * (0.2 + 0.5 * z) + rng.normal(size=people)[ids] + rng.normal(size=rows)
    )
    return Observations(ids, outcomes, actions, chances, {}, {}), z


def test_it_recovers_planted_effects_despite_adaptive_probabilities():
    data, z = confounded(2_000)

    (marginal,) = excursion_effect(data, 0.4).effects
    moderated = excursion_effect(data._replace(controls={"z": z}, moderators={"z": z}), 0.5).effects

    found = [marginal, *moderated, mean_outcome_under(data, 0.1)]
    for coefficient, truth in zip(found, [0.45, 0.2, 0.5, 1.5 + 0.1 * 0.45], strict=True):
        assert abs(coefficient.estimate - truth) < 3 * coefficient.standard_error < 0.1


@given(st.integers(0, 2**32 - 1))
def test_the_covariance_is_mancl_and_derouens(seed):
    rng = np.random.default_rng(seed)
    x, y, w = rng.normal(size=(48, 3)), rng.normal(size=48), rng.uniform(0.2, 3, 48)
    clusters = rng.permutation(48) % 6

    halves = clusters < 2, clusters >= 2
    fitted = regress([Rows(x[own], y[own], w[own], clusters[own]) for own in halves], list("abc"))

    bread, meat = np.linalg.inv(x.T * w @ x), np.zeros((3, 3))
    residuals = y - x @ bread @ (x.T * w) @ y
    for own in (clusters == cluster for cluster in range(6)):
        hat = x[own] @ bread @ (x[own].T * w[own])
        score = x[own].T * w[own] @ np.linalg.solve(np.eye(8) - hat, residuals[own])
        meat += np.outer(score, score)
    assert_allclose(fitted.covariance, bread @ meat @ bread, atol=1e-12)
    assert fitted.degrees_of_freedom == 3


def test_the_joint_test_is_hotellings_and_for_one_coefficient_the_t_test():
    sample = np.random.default_rng(0).normal(0.3, 1, (12, 2))
    mean, covariance = sample.mean(axis=0), np.cov(sample.T) / 12
    textbook = f.sf(mean @ np.linalg.inv(covariance) @ mean * 10 / (2 * 11), 2, 10)
    one = excursion_effect(confounded(9)[0], 0.5)

    assert Regression(mean, covariance, 10).joint_p_value() == pytest.approx(textbook)
    assert one.effects_fit.joint_p_value() == pytest.approx(one.effects[0].p_value)


@pytest.mark.parametrize(
    ("people", "control", "cause"),
    [
        (3, lambda data: data.outcomes**2, "need more than 3 participants"),
        (9, lambda data: 0 * data.outcomes + 7, "'c' is constant"),
        (9, lambda data: 1.0 * (data.participants == 0), "'c' rests on one participant"),
    ],
)
def test_what_cannot_be_estimated_is_refused(people, control, cause):
    data, _ = confounded(people)

    with pytest.raises(Invalid, match=cause):
        excursion_effect(data._replace(controls={"c": control(data)}), 0.5)


def test_rows_that_are_left_out_are_counted_by_cause():
    rows = "a,1,1,0.5,1\na,NA,0,0.5,1\nb,2,,,0\nb,2,1,1,1\n"

    selection = read_observations((HEADER + rows).encode(), Question())

    assert selection.left_out == {"not available": 1, "probability 0 or 1": 1, "no reward": 1}
    assert selection.observations.outcomes.tolist() == [1]


@pytest.mark.parametrize(
    ("row", "column"),
    [
        ("a,1,2,0.5,1", "action"),
        ("a,1,1,50,1", "probability"),
        ("a,x,1,0.5,1", "reward"),
        ("a,1,1,0.5,", "available"),
    ],
)
def test_a_bad_cell_is_named(row, column):
    with pytest.raises(BadTable, match=f"row 2, column {column}"):
        read_observations((HEADER + row).encode(), Question())
