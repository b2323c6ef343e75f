"""Critical values and p-values, singly or jointly: Student's, or normal for infinite degrees."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skeif.utils.arrays import Array

BAND_DRAWS = 200_000
BAND_CHUNK = 10_000
FEWEST_IN_TAIL = 100
# What each makes of a statistic, so that large values count against the null.
ALTERNATIVES = {"two-sided": np.abs, "less": np.negative, "greater": np.positive}


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ValueError(
            f"alpha must be between 0 and 1, got {alpha!r}. Use alpha=0.05 for a 95% interval."
        )


def check_alternative(alternative: str) -> None:
    if not isinstance(alternative, str) or alternative not in ALTERNATIVES:
        raise ValueError(
            f'alternative must be "two-sided", "less" or "greater", got {alternative!r}.'
        )


def critical_value(alpha: float, degrees: ArrayLike) -> Any:
    """The multiple of the standard error in a two-sided interval, for each of the `degrees`."""
    check_alpha(alpha)
    return statistic_at(alpha / 2, degrees)


def statistic_at(tail: ArrayLike, degrees: ArrayLike) -> Any:
    """The statistic that has this upper tail."""
    return -_either(special.ndtri, special.stdtrit, tail, degrees)


def upper_tail(statistic: Array, degrees: ArrayLike) -> Any:
    return _either(special.ndtr, special.stdtr, -statistic, degrees)


def _either(normal: Any, student: Any, point: ArrayLike, degrees: ArrayLike) -> Any:
    finite = np.isfinite(degrees)
    found = np.where(finite, student(np.where(finite, degrees, 1), point), normal(point))
    return found if found.ndim else float(found)


def margins(width: Any, skewness: Array) -> Array:
    """How many standard errors an interval with the critical value `width` reaches down and up.

    A sample that has missed the long tail has both too small a mean and too small a variance. So on
    that side the variance grows with the distance, by the skewness, as it does in Wilson's interval.
    """
    sides = np.multiply.outer([-1, 1], np.ones(np.shape(skewness)))
    half = width * np.maximum(sides * skewness, 0) / 2
    return np.asarray(sides * width * (half + np.hypot(1, half)))


def statistic_of(distance: Array, skewness: Array) -> Array:
    """The inverse of `margins`, for an estimate that lies `distance` standard errors above the null."""
    with np.errstate(invalid="ignore"):
        shrunk = distance / np.sqrt(1 + np.maximum(-distance * skewness, 0))
    return np.where(np.isinf(distance), distance, shrunk)


def correlation_of(covariance: Array) -> tuple[Array, Array]:
    """The correlations of the quantities that vary at all, and every standard deviation."""
    spread = np.sqrt(np.diag(covariance))
    varies = spread > 0
    return covariance[np.ix_(varies, varies)] / np.outer(spread[varies], spread[varies]), spread


def largest_errors(correlation: Array, degrees: float, one_sided: bool = False) -> Array:
    """Draws of the largest standardised error: in absolute value, unless `one_sided`."""
    # The symmetric root is unique, so that rounding in the input cannot change the draws.
    eigenvalues, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.where(eigenvalues > 1e-12, eigenvalues, 0))) @ vectors.T
    rng = np.random.default_rng(0)  # a fixed stream: the same fit always gives the same band
    chunks = range(BAND_DRAWS // BAND_CHUNK)
    errors = (root @ rng.standard_normal((len(root), BAND_CHUNK)) for _ in chunks)
    largest = np.concatenate([(each if one_sided else np.abs(each)).max(axis=0) for each in errors])
    if degrees < np.inf:
        largest /= np.sqrt(rng.chisquare(degrees, BAND_DRAWS) / degrees)
    return largest


def pointwise_alpha(
    covariance: Array, alpha: float, degrees: float, one_sided: bool = False
) -> float:
    """The level at which each entry's interval must be made, for all to cover with 1 − alpha.

    It is the tail beyond the 1 − alpha quantile of the largest error, by simulation.
    """
    check_alpha(alpha)
    correlation, _ = correlation_of(covariance)
    if len(correlation) < 2:
        return alpha
    # Šidák's bound holds for two sides only.
    least = alpha / len(correlation) if one_sided else 1 - (1 - alpha) ** (1 / len(correlation))
    if alpha * BAND_DRAWS < FEWEST_IN_TAIL:  # too far in the tail to simulate: use the bound
        return least
    width = np.quantile(largest_errors(correlation, degrees, one_sided), 1 - alpha)
    return float(np.clip((1 if one_sided else 2) * upper_tail(width, degrees), least, alpha))


def adjusted_pvalues(pointwise: Array, covariance: Array, degrees: float, one_sided: bool) -> Array:
    """For each p-value, the probability that the family's smallest would be below it by accident.

    Rejecting wherever this is below alpha makes any false rejection with probability alpha at most.
    """
    correlation, _ = correlation_of(covariance)
    size = len(correlation)
    if size < 2:
        return pointwise
    largest = np.sort(largest_errors(correlation, degrees, one_sided))
    statistics = statistic_at(pointwise if one_sided else pointwise / 2, degrees)
    below = np.searchsorted(largest, statistics)
    # Too far in the tail to simulate, the bound takes over, as it does for the band.
    simulated = np.maximum(len(largest) - below, FEWEST_IN_TAIL) / len(largest)
    with np.errstate(divide="ignore"):
        bound = size * pointwise if one_sided else -np.expm1(size * np.log1p(-pointwise))
    return np.minimum(np.maximum(simulated, pointwise), bound)


def qvalues(pvalues: Array) -> Array:
    """Benjamini and Hochberg's adjusted p-values. An entry that has no test counts as none."""
    from scipy.stats import false_discovery_control  # here, since it is slow to import

    adjusted, tested = np.full(len(pvalues), np.nan), ~np.isnan(pvalues)
    if tested.any():
        adjusted[tested] = false_discovery_control(pvalues[tested])
    return adjusted


def wald_pvalue(statistics: Array, covariance: Array, degrees: float) -> float:
    """The p-value of the hypothesis that all `statistics`, which are correlated so, have mean zero."""
    correlation, spread = correlation_of(covariance)
    if not len(correlation):
        return np.nan
    standardised = statistics[spread > 0]
    rank = np.linalg.matrix_rank(correlation, tol=1e-10, hermitian=True)
    statistic = standardised @ np.linalg.pinv(correlation, 1e-10, hermitian=True) @ standardised
    if degrees == np.inf:
        return float(special.chdtrc(rank, statistic))
    # Hotelling's scaling: with few clusters the covariance is itself noisy.
    degrees = max(degrees, rank)
    remaining = degrees - rank + 1
    return float(special.fdtrc(rank, remaining, statistic * remaining / (degrees * rank)))
