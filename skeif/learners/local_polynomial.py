"""Smooth a response against a dose: a local parabola, at the bandwidth that suits a local line."""

import numpy as np

from skeif.utils.arrays import Array
from skeif.utils.quantiles import centre_and_spread, quantiles

N_BINS = 100
FEWEST_ROWS = 20
# In units of the dose's spread at 1,000 rows. The widest keeps the bias small even where
# cross-validation cannot see the curvature.
BANDWIDTHS = np.geomspace(0.08, 0.35, 10)


def choose_bandwidth(doses: Array, response: Array, weights: Array, n_units: int) -> float:
    """The widest that is nearly the best for a local line, leaving out each of many bins in turn."""
    bins = np.searchsorted(quantiles(doses, weights, np.arange(1, N_BINS) / N_BINS), doses)
    mass = np.bincount(bins, weights)
    places, means = (
        np.bincount(bins, weights * v)[mass > 0] / mass[mass > 0] for v in (doses, response)
    )
    mass = mass[mass > 0]
    offsets = places - places[:, None]
    # Each row holds one bin's kernel, relative to its nearest neighbour so that none underflows.
    squares = np.where(np.eye(len(places)), np.inf, offsets**2)
    squares -= squares.min(axis=1, keepdims=True)
    judged = slice(len(places) // 20, len(places) - len(places) // 20)
    candidates = BANDWIDTHS * centre_and_spread(doses, weights)[1] * (n_units / 1000) ** -0.2
    losses = []
    for bandwidth in candidates:
        kernel = mass * np.exp(-squares / (2 * bandwidth**2))
        kernel /= kernel.sum(axis=1, keepdims=True)
        middle = (kernel * offsets).sum(axis=1)
        centred = offsets - middle[:, None]
        slopes = (
            (kernel * centred) @ means / ((kernel * centred**2).sum(axis=1) + 1e-9 * bandwidth**2)
        )
        losses.append(mass[judged] @ (means - kernel @ means + slopes * middle)[judged] ** 2)
    # A choice that follows the noise costs coverage, so a narrower kernel must gain more than the
    # noise in a few bins. The second term keeps rounding from choosing where there is no noise.
    slack = 5 * min(losses) / N_BINS + 1e-12 * mass @ (means - np.average(means, weights=mass)) ** 2
    return float(candidates[np.flatnonzero(losses <= min(losses) + slack)[-1]])


def local_parabola(
    doses: Array, response: Array, weights: Array, point: float, bandwidth: float
) -> tuple[Array, Array]:
    """Each row's share in the value at `point`, and its residual as if it had been left out.

    The shares sum to 1. Where the rows are sparse, the kernel widens until it holds enough.
    """
    offsets = doses - point
    distances = np.abs(offsets[weights > 0])
    few = min(FEWEST_ROWS, len(distances) - 1)
    bandwidth = max(bandwidth, np.partition(distances, few)[few])
    for _ in range(2):  # and three distinct doses
        distances = distances[distances > distances.min(initial=np.inf)]
    if len(distances):
        bandwidth = max(bandwidth, distances.min() / 2)
    kernel = weights * np.exp(-0.5 * (offsets / bandwidth) ** 2)
    # Centred on the rows, which keeps the system well conditioned for a point beyond them.
    middle = np.average(offsets, weights=kernel)
    unit = np.sqrt(np.average((offsets - middle) ** 2, weights=kernel))
    design = np.vander((offsets - middle) / unit, 3)
    solver = np.linalg.pinv((design.T * kernel) @ design, hermitian=True) @ (design.T * kernel)
    leverage = np.minimum(np.einsum("ij,ji->i", design, solver), 0.9)
    residuals = (response - design @ (solver @ response)) / (1 - leverage)
    return np.vander([-middle / unit], 3)[0] @ solver, residuals
