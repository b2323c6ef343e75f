"""The range that a quantity is known to lie in, what arithmetic makes of it, and the logit scale.

Limits are an array whose first axis holds the lower and the upper one.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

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


def logit_ends(value: Any, stderr: Any, width: Any) -> Array:
    """The ends of a probability's interval, `width` standard errors away on the logit scale."""
    slope, signs = _logit_slope(value, stderr), np.multiply.outer([-1, 1], width * stderr)
    with np.errstate(all="ignore"):
        ends = special.expit(special.logit(value) + signs / slope)
    return np.where(slope > 0, ends, value + signs)


def logit_distance(value: Any, stderr: Any, null: Any) -> Array:
    """`value - null`, as the test that matches that interval measures it."""
    slope = _logit_slope(value, stderr)
    with np.errstate(all="ignore"):
        distance = slope * (special.logit(value) - special.logit(np.clip(null, 0, 1)))
    return np.where(slope > 0, distance, value - null)


def _logit_slope(value: Any, stderr: Any) -> Array:
    """p(1 − p). Zero where p is worth less than about one event, and the logit would run off."""
    slope = np.asarray(value * (1 - value))
    return np.where(slope > 0.9 * stderr, slope, 0.0)
