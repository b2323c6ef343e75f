"""Newton's method, with a limit on a step's length and Armijo's backtracking."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skeif.utils.arrays import Array


class NewtonStep(NamedTuple):
    """A full Newton step. Its `length` is on whatever scale suits the problem.

    `loss` gives the loss after a fraction of the step, and `gain` the rate at which it starts to
    fall. Without a `loss`, only the length is limited.
    """

    change: Array
    length: float
    loss: Callable[[float], float] | None = None
    gain: float = np.inf


def minimize(
    propose: Callable[[Array], NewtonStep | None],
    point: Array,
    max_steps: int,
    tolerance: float,
    longest: float = np.inf,
    negligible: float = 0.0,
) -> bool:
    """Improve `point` in place, and tell whether a step shorter than `tolerance` was reached.

    `propose` returns None to stop where it is. A `negligible` change in the loss is only rounding.
    """
    loss, stalled = None, 0
    for _ in range(max_steps):
        step = propose(point)
        if step is None or stalled == 5:
            break
        if step.length < tolerance:
            point += step.change
            return True
        fraction = min(1.0, longest / step.length)
        if step.loss is not None:
            before = (step.loss(0.0) if loss is None else loss) + negligible
            while not (loss := step.loss(fraction)) <= before - 1e-4 * fraction * step.gain:
                fraction /= 2
                if not fraction * step.length > tolerance / 1000:
                    return False
        point += fraction * step.change
        stalled = stalled + 1 if step.gain < negligible else 0
    return False
