"""The lowest and highest mean that a regression may predict."""

from collections.abc import Callable

import numpy as np

TAIL_ROWS = 10
# Of the extreme rows' distance from the mean. With less explained, noise made them extreme.
EXPLAINED_SHARE = 0.7


class Limits:
    """The target's range, with room at an end where it is only an accident of the rows in hand.

    That is so if the `fitted` values of the extreme rows account for them: a more extreme row would
    have a more extreme mean. The room is twice the length of the tail, after Robson and Whitlock
    (1964), so a floor or ceiling where values heap has none. Nor is 0 crossed, or 1 by a share.
    """

    def __init__(self, y: np.ndarray, fitted: Callable[[np.ndarray], np.ndarray]) -> None:
        count = min(TAIL_ROWS, len(y))
        order = np.argpartition(y, [count - 1, len(y) - count])
        tails = np.array([order[:count], order[-count:]])
        values, means = y[tails], fitted(tails.ravel()).reshape(2, -1)
        explained, distance = np.median([means, values], axis=2) - y.mean()
        is_open = explained * [-1, 1] > EXPLAINED_SHARE * np.abs(distance)
        self.low, self.high = values.min(), values.max()
        self.room = 2 * np.ptp(values, axis=1) * is_open

    def include(self, low: float, high: float) -> None:
        self.low, self.high = min(self.low, low), max(self.high, high)

    def clip(self, means: np.ndarray) -> np.ndarray:
        low, high = self.low, self.high
        floor = 0 if low >= 0 else -np.inf
        ceiling = 0 if high <= 0 else 1 if low >= 0 and high <= 1 else np.inf
        return means.clip(max(low - self.room[0], floor), min(high + self.room[1], ceiling))
