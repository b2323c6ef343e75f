import numpy as np
import pytest
from xgboost import XGBRegressor

import skeif
from skeif.nuisances.smoothing import Smoother, knots_among

SMOOTHER = Smoother("dose", np.zeros(1), bandwidth=0.5, lower=-3.0, upper=3.0)
POINTS = np.linspace(-2.99, 2.99, 101)


def test_cubics_pass_through_the_smoother_unchanged():
    value, slope = SMOOTHER.smooth(lambda a: a**3 - 2 * a + 5, POINTS)
    np.testing.assert_allclose(value, POINTS**3 - 2 * POINTS + 5, atol=1e-10)
    np.testing.assert_allclose(slope, 3 * POINTS**2 - 2, atol=1e-8)


def test_the_slope_is_that_of_the_smoothed_value():
    def wave(a):
        return np.sin(3 * a)

    up, down = (SMOOTHER.smooth(wave, POINTS + step)[0] for step in (1e-6, -1e-6))
    slope = SMOOTHER.smooth(wave, POINTS)[1]
    assert np.abs(slope - 3 * np.cos(3 * POINTS)).max() > 0.5  # the wave is much flattened
    np.testing.assert_allclose(slope, (up - down) / 2e-6, atol=0.01)


def test_a_step_has_its_whole_height_as_the_integral_of_its_slope():
    points = np.linspace(-3, 3, 60_001)
    assert SMOOTHER.smooth(lambda a: 1.0 * (a > 1), points)[1].sum() * 1e-4 == pytest.approx(
        1, 0.01
    )


TIED = {
    "whole numbers": lambda a: np.clip(np.round(2 * a), -6, 6) / 2,
    "capped": lambda a: np.minimum(a, 2.7),
}


def tied_smoother(kind):
    values = TIED[kind](np.random.default_rng(0).normal(size=1000))
    return Smoother("dose", values, 0.5, values.min(), values.max(), knots_among(values, 0.5))


@pytest.mark.parametrize("kind", TIED)
def test_a_tied_dose_is_read_at_its_own_values_and_keeps_cubics(kind):
    smoother, asked = tied_smoother(kind), set()

    def cubic(a):
        asked.update(a)
        return a**3 - 2 * a + 5

    value, slope = smoother.smooth(cubic, smoother.values)
    assert asked <= set(smoother.values)
    np.testing.assert_allclose(value, cubic(smoother.values), atol=1e-9)
    np.testing.assert_allclose(slope, 3 * smoother.values**2 - 2, atol=1e-9)


@pytest.mark.parametrize("steps", [np.floor, np.ceil])
def test_stairs_that_step_at_the_values_have_the_slope_of_their_line(steps):
    smoother = tied_smoother("whole numbers")
    np.testing.assert_allclose(smoother.smooth(lambda a: steps(2 * a), smoother.values)[1], 2)


def test_a_continuous_dose_has_no_knots_and_a_long_tail_few():
    rng = np.random.default_rng(0)
    assert knots_among(rng.normal(size=1000), 0.5) is None
    assert len(knots_among(np.round(rng.lognormal(1, 2, size=100_000)), 2.0)) < 80


@pytest.mark.filterwarnings("ignore:The weight times the density")
@pytest.mark.parametrize("kind", TIED)
def test_xgboost_finds_the_slope_of_a_tied_dose(kind):
    # XGBoost splits exactly at values of the data, the highest included.
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    dose = TIED[kind](0.5 * x + rng.normal(size=2000))
    trees, line = XGBRegressor(n_estimators=30, max_depth=3), skeif.learners.LeastSquares()
    fit = skeif.AverageDerivative(trees, skeif.learners.RieszRegressor(line, line), random_state=0)
    fit.fit(x[:, None], dose + x + rng.normal(size=2000), dose)
    # Least squares has a standard error of about 0.024 here.
    assert fit.stderr_ < 0.035
    assert abs(fit.estimate_ - 1) < 3 * fit.stderr_
