"""The range that a quantity is known to lie in, and what arithmetic makes of it.

Limits are an array whose first axis holds the lower and the upper one.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import special

from skeif.utils.arrays import Array

UNLIMITED = (-np.inf, np.inf)
PROBABILITY = (0.0, 1.0)
# These move one way in each argument, so their extremes lie at the arguments' limits.
MONOTONE = (np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, special.expit)


def limits_of(function: np.ufunc, arguments: Sequence[Sequence[Array]]) -> tuple[Array, Array]:
    """The limits of `function`, from those of each argument. A constant is its own limits."""
    if function not in MONOTONE:
        return np.array(-np.inf), np.array(np.inf)
    with np.errstate(all="ignore"):
        corners = np.array([function(*corner) for corner in product(*arguments)])
    if function is np.multiply:
        corners = np.where(np.isnan(corners), 0.0, corners)  # zero times no limit
    lower, upper = np.fmin.reduce(corners), np.fmax.reduce(corners)
    known = lower <= upper
    if function is np.divide:
        least, most = arguments[1]
        known = known & ((least >= 0) & ~np.signbit(least) | (most < 0))
    return np.where(known, lower, -np.inf), np.where(known, upper, np.inf)


def limits_of_sums(weights: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The limits of `weights @ entries`, from those of the entries."""
    with np.errstate(invalid="ignore"):
        ends = np.where(weights == 0, 0.0, [weights * lower, weights * upper])
    return ends.min(axis=0).sum(axis=-1), ends.max(axis=0).sum(axis=-1)
