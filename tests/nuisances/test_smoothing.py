import numpy as np
import pytest

from skeif.nuisances.smoothing import Smoother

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
