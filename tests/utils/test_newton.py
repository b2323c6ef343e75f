import numpy as np
import pytest

from skeif.utils.newton import NewtonStep, minimize


def hyperbola(point):
    """Full Newton steps on sqrt(1 + x²) take x to −x³, so they diverge from beyond 1."""
    change = -point * (1 + point**2)
    gain = float(-change @ point / np.hypot(1, point[0]))
    return NewtonStep(change, abs(change[0]), lambda t: np.hypot(1, point + t * change)[0], gain)


@pytest.mark.parametrize("start", [0.5, 1.0, -30.0])
def test_the_minimum_is_found_where_full_steps_would_diverge(start):
    point = np.array([start])
    assert minimize(hyperbola, point, max_steps=50, tolerance=1e-6, negligible=1e-15)
    assert abs(point[0]) < 1e-12


def test_no_step_is_longer_than_the_limit_and_running_out_of_steps_is_reported():
    point = np.array([10.0])
    assert not minimize(
        lambda x: NewtonStep(-x, abs(x[0])), point, max_steps=3, tolerance=1e-6, longest=2
    )
    assert point == pytest.approx([4.0])


def test_a_step_that_only_raises_the_loss_is_not_taken():
    point = np.zeros(1)
    assert not minimize(lambda _: NewtonStep(np.ones(1), 1.0, lambda t: t, 1.0), point, 10, 1e-6)
    assert point == 0
