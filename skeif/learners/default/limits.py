"""The lowest and highest mean that a regression may predict."""

from collections.abc import Callable

import numpy as np

TAIL_ROWS = 10
# Of the extreme rows' distance from the mean. With less explained, noise made them extreme.
EXPLAINED_SHARE = 0.7


def prediction_limits(
    y: np.ndarray, fitted: Callable[[np.ndarray], np.ndarray]
) -> tuple[float, float]:
    """The target's range, widened at an end where it is only an accident of the rows in hand.

    That is so if the `fitted` values of the extreme rows account for them: a more extreme row would
    have a more extreme mean. The room left is twice the length of the tail, after Robson and Whitlock
    (1964), so a floor or ceiling where values heap has none. Nor is 0 crossed, or 1 by a share.
    """
    count, mean = min(TAIL_ROWS, len(y)), y.mean()
    order = np.argpartition(y, [count - 1, len(y) - count])
    tails = np.array([order[:count], order[-count:]])
    values, means = y[tails], fitted(tails.ravel()).reshape(2, -1)
    explained, distance = np.median([means, values], axis=2) - mean
    room = 2 * np.ptp(values, axis=1) * (explained * [-1, 1] > EXPLAINED_SHARE * np.abs(distance))
    low, high = values.min(), values.max()
    floor = 0 if low >= 0 else -np.inf
    ceiling = 0 if high <= 0 else 1 if low >= 0 and high <= 1 else np.inf
    return max(low - room[0], floor), min(high + room[1], ceiling)
