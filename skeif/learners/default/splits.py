"""Find where a step in a column would explain most of some scores."""

import numpy as np
from scipy import sparse

from skeif.learners.default.basis import Ramp

N_BINS = 48
MIN_ROWS = 5
# Standardised values that are closer differ only by the rounding of single precision.
TIE = 1e-5
# The shares of rows below the bins' edges. Bins are narrower in the tails.
EDGES = np.sin(np.linspace(0, np.pi / 2, N_BINS + 1)[1:-1]) ** 2


class Splits:
    """The places where a standardised line can be split: `below` rows lie under each."""

    def __init__(self, line: np.ndarray) -> None:
        n = len(line)
        self.order = np.argsort(line)
        self.ordered = line[self.order]
        below = np.flatnonzero(np.diff(self.ordered) > TIE) + 1
        self.below = below[np.minimum(below, n - below) >= MIN_ROWS]
        self.weight = split_weight(self.below, n)
        # A few of the places, for a first look. Some repeat where there are not enough.
        spaced = np.searchsorted(self.below, EDGES * n)
        chosen = np.arange(N_BINS - 1) if len(self.below) < N_BINS else spaced
        self.edges = np.append(self.below, n)[np.minimum(chosen, len(self.below))]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum of the values below each place."""
        return values.take(self.order).cumsum(dtype=float)[self.below - 1]

    def best(self, scores: np.ndarray) -> tuple[float, int]:
        """The most that a step gains on scores that sum to zero, and its place."""
        gains = self.sums(scores) ** 2 * self.weight
        return (gains.max(), int(gains.argmax())) if len(gains) else (0.0, 0)

    def step(self, column: int, first: int, last: int) -> Ramp:
        """A ramp from one place to another."""
        start, end = self.ordered[self.below[first] - 1], self.ordered[self.below[last]]
        return Ramp(column, float(start), float(end))


def rough_gains(scores: np.ndarray, columns: list[Splits]) -> np.ndarray:
    """For each row of scores and each column, the most that a step gains at a bin's edge."""
    n = scores.shape[1]
    edges = np.array([splits.edges for splits in columns])
    starts = np.column_stack([0 * edges[:, 0], edges]) + n * np.arange(len(columns))[:, None]
    order = np.concatenate([splits.order for splits in columns])
    layout = np.ones(len(order), np.float32), order, np.append(starts, len(order))
    sums = sparse.csr_array(layout, (starts.size, n)) @ scores.T
    below = sums.reshape(len(columns), N_BINS, -1)[:, :-1].cumsum(axis=1)
    return (below**2 * split_weight(edges, n)[:, :, None]).max(axis=1).T


def split_weight(below: np.ndarray, n: int) -> np.ndarray:
    """1 / (share below * share above), or 0 near the ends."""
    above = n - below
    return (np.minimum(below, above) >= MIN_ROWS) * (n * n / np.maximum(below * above, 1))
