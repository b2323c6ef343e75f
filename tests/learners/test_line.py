import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import trapezoid
from scipy.stats import rankdata

from skeif.learners import line
from skeif.learners.conditional import LogSpline

RNG = np.random.default_rng(0)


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
