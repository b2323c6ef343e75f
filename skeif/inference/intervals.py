"""Critical values and tail areas: Student's, or normal if the degrees are None or infinite."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skeif.utils.arrays import Array

BAND_DRAWS = 200_000
BAND_CHUNK = 10_000
FEWEST_IN_TAIL = 100


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ValueError(
            f"alpha must be between 0 and 1, got {alpha!r}. Use alpha=0.05 for a 95% interval."
        )


def critical_value(alpha: float, degrees: ArrayLike | None) -> Any:
    """The multiple of the standard error in a two-sided interval, for each of the `degrees`."""
    check_alpha(alpha)
    return statistic_at(alpha / 2, degrees)


def statistic_at(tail: ArrayLike, degrees: ArrayLike | None) -> Any:
    """The statistic that has this upper tail."""
    return -_either(special.ndtri, special.stdtrit, tail, degrees)


def upper_tail(statistic: Array, degrees: ArrayLike | None) -> Any:
    return _either(special.ndtr, special.stdtr, -statistic, degrees)


def _either(normal: Any, student: Any, point: ArrayLike, degrees: ArrayLike | None) -> Any:
    degrees = np.asarray(np.inf if degrees is None else degrees, dtype=float)
    finite = np.isfinite(degrees)
    found = np.where(finite, student(np.where(finite, degrees, 1), point), normal(point))
    return found if found.ndim else float(found)


def correlation_of(covariance: Array) -> tuple[Array, Array]:
    """The correlations of the quantities that vary at all, and every standard deviation."""
    spread = np.sqrt(np.diag(covariance))
    varies = spread > 0
    return covariance[np.ix_(varies, varies)] / np.outer(spread[varies], spread[varies]), spread


def largest_errors(correlation: Array, degrees: float | None, one_sided: bool = False) -> Array:
    """Draws of the largest standardised error: in absolute value, unless `one_sided`."""
    # The symmetric root is unique, so that rounding in the input cannot change the draws.
    eigenvalues, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.where(eigenvalues > 1e-12, eigenvalues, 0))) @ vectors.T
    rng = np.random.default_rng(0)  # a fixed stream: the same fit always gives the same band
    chunks = range(BAND_DRAWS // BAND_CHUNK)
    errors = (root @ rng.standard_normal((len(root), BAND_CHUNK)) for _ in chunks)
    largest = np.concatenate([(each if one_sided else np.abs(each)).max(axis=0) for each in errors])
    if degrees is not None and degrees < np.inf:
        largest /= np.sqrt(rng.chisquare(degrees, BAND_DRAWS) / degrees)
    return largest


def joint_critical_value(covariance: Array, alpha: float, degrees: float | None) -> float:
    """The 1 − alpha quantile of the largest absolute standardised error, by simulation."""
    pointwise: float = critical_value(alpha, degrees)
    correlation, _ = correlation_of(covariance)
    size = len(correlation)
    if size < 2:
        return pointwise
    sidak: float = critical_value(1 - (1 - alpha) ** (1 / size), degrees)
    if alpha * BAND_DRAWS < FEWEST_IN_TAIL:  # too far in the tail to simulate: use the bound
        return sidak
    simulated = np.quantile(largest_errors(correlation, degrees), 1 - alpha)
    return float(np.clip(simulated, pointwise, sidak))


def pointwise_alpha(covariance: Array, alpha: float, degrees: float | None) -> float:
    """The level at which each entry's interval must be made, for all to cover with 1 − alpha."""
    width = joint_critical_value(covariance, alpha, degrees)
    return float(2 * upper_tail(np.asarray(width), degrees))


def wald_pvalue(distance: Array, covariance: Array, degrees: float | None) -> float:
    """The p-value of the hypothesis that every entry of `distance` has mean zero."""
    correlation, spread = correlation_of(covariance)
    if not len(correlation):
        return np.nan
    standardised = distance[spread > 0] / spread[spread > 0]
    rank = np.linalg.matrix_rank(correlation, tol=1e-10, hermitian=True)
    statistic = standardised @ np.linalg.pinv(correlation, 1e-10, hermitian=True) @ standardised
    if degrees is None or degrees == np.inf:
        return float(special.chdtrc(rank, statistic))
    # Hotelling's scaling: with few clusters the covariance is itself noisy.
    degrees = max(degrees, rank)
    remaining = degrees - rank + 1
    return float(special.fdtrc(rank, remaining, statistic * remaining / (degrees * rank)))
