"""The weighted empirical distribution, and the quantiles and robust spread that are read from it."""

import numpy as np
from numpy.typing import ArrayLike

from skeif.utils.arrays import Array


def empirical_cdf(values: Array, weights: Array) -> tuple[Array, Array]:
    """The values of positive weight in order, and the share of the weight up to each."""
    if 0 < weights.min() == weights.max():  # sorting the values alone is three times as fast
        return np.sort(values), np.arange(1.0, len(values) + 1) / len(values)
    order = np.argsort(values)
    order = order[weights[order] > 0]
    totals = weights[order].cumsum()
    return values[order], totals / totals[-1]


def quantiles(values: Array, weights: Array, levels: ArrayLike) -> Array:
    """Parzen's mid-quantiles, which move smoothly with the data and mirror with them."""
    ordered, cumulative = empirical_cdf(values, weights)
    is_last = np.append(ordered[1:] != ordered[:-1], True)
    shares = np.append(0, cumulative[is_last])
    middles = (shares[:-1] + shares[1:]) / 2
    return np.interp(np.asarray(levels, dtype=float), middles, ordered[is_last])


def centre_and_spread(values: Array, weights: Array) -> tuple[float, float]:
    """The median, and Silverman's standard deviation, which long tails do not inflate."""
    lower, median, upper = quantiles(values, weights, [0.25, 0.5, 0.75])
    mean = np.average(values, weights=weights)
    deviation = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    return float(median), float(min(deviation, (upper - lower) / 1.349))
