import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import expit

from app.bandit import allocation
from app.bandit.allocation import Moments, advantages
from tests.golden import CURVE, GOLDEN


def probabilities(cases, **curve):
    return allocation.probabilities(Moments(*np.array(cases, float).T), **curve)


def test_matches_golden():
    cases = GOLDEN["probabilities"]

    found = probabilities([(case["mean"], case["variance"]) for case in cases], **CURVE)
    assert found == pytest.approx([case["probability"] for case in cases], abs=1e-9, rel=0)


@given(st.floats(-4, 4), st.floats(-5, 2), st.floats(0.1, 200), st.floats(0.05, 20))
def test_equals_adaptive_quadrature(mean, log_sd, b, c):
    sd = 10**log_sd

    def integrand(z):
        return expit(b * (mean + sd * z) - math.log(c)) * math.exp(-z * z / 2)

    steep = [((math.log(c) + step) / b - mean) / sd for step in (-30, -5, 0, 5, 30)]
    breaks = [0, *(z for z in steep if abs(z) < 10)]
    share = quad(integrand, -10, 10, points=breaks, epsabs=1e-12, epsrel=1e-12, limit=500)[0]
    expected = 0.1 + 0.8 * share / math.sqrt(2 * math.pi)

    (found,) = probabilities([(mean, sd**2)], lower=0.1, upper=0.9, b=b, c=c)
    assert found == pytest.approx(expected, abs=1e-11, rel=0)


@given(st.floats(allow_nan=False, allow_infinity=False), st.floats(0, allow_infinity=False))
def test_stays_within_the_bounds(mean, variance):
    assert 0.2 <= probabilities([(mean, variance)], **CURVE)[0] <= 0.8


@pytest.mark.parametrize(
    "moments", [(math.nan, 1), (math.inf, 1), (0, math.nan), (0, math.inf), (0, -0.1)]
)
def test_what_is_no_gaussian_has_no_probability(moments):
    assert math.isnan(probabilities([moments], **CURVE)[0])


def test_only_rounding_error_is_forgiven_in_a_variance():
    variances = np.array([[[-1e-17]], [[-0.5]]])

    found = advantages(np.ones((2, 1)), np.ones(1), variances)

    assert (found.means.tolist(), found.variances.tolist()) == ([1, 1], [0, -0.5])
