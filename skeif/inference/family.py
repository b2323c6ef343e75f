"""P-values that allow for a whole family of tests, and agree with its simultaneous band."""

import numpy as np

from skeif.inference import intervals
from skeif.utils.arrays import Array


def adjusted_pvalues(
    pointwise: Array, covariance: Array, degrees: float | None, one_sided: bool
) -> Array:
    """For each p-value, the probability that the family's smallest would be below it by accident.

    Rejecting wherever this is below alpha makes any false rejection with probability alpha at most.
    """
    correlation, _ = intervals.correlation_of(covariance)
    size = len(correlation)
    if size < 2:
        return pointwise
    largest = np.sort(intervals.largest_errors(correlation, degrees, one_sided))
    statistics = intervals.statistic_at(pointwise if one_sided else pointwise / 2, degrees)
    below = np.searchsorted(largest, statistics)
    # Too far in the tail to simulate, the bound takes over, as it does for the band.
    simulated = np.maximum(len(largest) - below, intervals.FEWEST_IN_TAIL) / len(largest)
    with np.errstate(divide="ignore"):
        bound = size * pointwise if one_sided else -np.expm1(size * np.log1p(-pointwise))
    return np.minimum(np.maximum(simulated, pointwise), bound)
