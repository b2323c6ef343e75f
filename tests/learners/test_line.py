import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import trapezoid
from scipy.stats import rankdata

from skeif.learners import line
from skeif.learners.logspline import LogSpline

RNG = np.random.default_rng(0)
LEVELS = np.linspace(0, 1, 23)


def test_quantiles_of_distinct_values_are_hazens():
    values = RNG.normal(size=40)
    expected = np.quantile(values, LEVELS, method="hazen")
    assert_allclose(line.quantiles(values, np.full(40, 0.3), LEVELS), expected)


def test_quantiles_count_a_weight_as_repeats():
    values, counts = RNG.normal(size=60).round(1), RNG.integers(4, size=60)
    repeated = values.repeat(counts)
    expected = line.quantiles(repeated, np.ones(len(repeated)), LEVELS)
    assert_allclose(line.quantiles(values, counts / 7, LEVELS), expected, atol=1e-12)


@pytest.mark.parametrize("decimals", [0, 12])
def test_ranks_break_ties_by_position(decimals):
    values = RNG.normal(size=500).round(decimals)
    assert_array_equal(line.unit_ranks(values, None), rankdata(values, "ordinal") - 1)


def test_arcsinh_is_numpys():
    values = np.outer([-1, 1], np.append(0, np.geomspace(1e-20, 1e140, 99)))
    assert_allclose(line.arcsinh(values), np.arcsinh(values), rtol=1e-15, atol=1e-15)


def test_a_log_spline_is_a_density_that_follows_its_curve_and_is_finite_far_out():
    density = LogSpline(RNG.standard_t(3, 5000), np.full(5000, 1 / 5000), 5000)
    grid = np.linspace(-200, 200, 40_001)
    assert trapezoid(np.exp(density.log_density(grid)), grid) == pytest.approx(1, abs=1e-3)
    near = np.linspace(-4, 4, 999)
    expected = np.exp(density.curve(near)) + density.stray_share / np.pi / (1 + near**2)
    found = np.exp(density.log_density(density.centre + density.spread * near))
    assert_allclose(found * density.spread, expected)
    assert np.isfinite(density.log_density(np.array([-1e300, 1e300]))).all()
