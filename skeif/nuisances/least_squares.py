"""The error that least squares adds when it is fitted to the rows that it predicts, as with cv=1.

Its residuals are then too small by each row's leverage, and its slopes' own error moves the estimate.
No learner is asked: predictions are those of least squares if they are linear in some covariates and
their residuals are orthogonal to the same. So a pipeline or a stored table gives the same result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skeif.data import Sample
from skeif.data.numeric import numeric_columns
from skeif.exceptions import warn
from skeif.nuisances.arms import Arms
from skeif.utils.arrays import Array, Mask, pick

ROWS_PER_SLOPE = 16  # from which the plain interval covers over 93%
MOST_ROWS, MOST_COLUMNS = 20_000, 1000
ROUNDING = 1e-5  # wide enough for a learner that works in single precision


@dataclass(frozen=True, eq=False)
class Regression:
    """Weighted least squares on the columns of `design`. A row outside the fit has no weight."""

    design: Array
    weights: Array
    residual: Array

    @cached_property
    def _whitening(self) -> Array:
        weighted = self.design * np.sqrt(self.weights)[:, None]
        _, values, vectors = np.linalg.svd(weighted, full_matrices=False)
        kept = values > 1e-9 * values[0]
        return np.asarray(vectors[kept].T / values[kept])

    @property
    def rank(self) -> int:
        return self._whitening.shape[1]

    @cached_property
    def leverage(self) -> Array:
        return np.asarray(self.weights * np.square(self.design @ self._whitening).sum(axis=1))

    def loadings(self, direction: Array) -> Array:
        """The derivative of `direction @ coefficients` in each row's target, over its weight."""
        whitening = self._whitening
        return np.asarray(
            (self.weights > 0) * (self.design @ (whitening @ (direction @ whitening)))
        )


def unshrinking(leverage: Array) -> Array:
    """What gives a residual the variance of its noise (HC2). A row that is fitted exactly has none."""
    return np.where(leverage < 1 - 1e-8, np.maximum(1 - leverage, 1e-8) ** -0.5, 1)


def recognise(
    sample: Sample, target: Array, fitted: Array, groups: Sequence[Mask]
) -> Regression | None:
    """The regression with a level for each of the `groups`, if it made these predictions for them.

    None if it did not, or if it has so many rows for each slope that its error does not matter.
    """
    if sample.X is None or sample.source is not None or sample.design.scheme is not None:
        return None
    if len(sample) > MOST_ROWS or sample.X.shape[1] > MOST_COLUMNS:
        return None
    levels = 1.0 * np.column_stack(groups)
    weights = sample.weights * levels.any(axis=1)
    if not (rows := weights > 0).any():
        return None
    residual = np.where(rows, target - fitted, 0)
    rounding = ROUNDING * np.std(target[rows])

    def orthogonal(columns: Array) -> Mask:
        return np.asarray(abs(weights * residual @ columns) <= rounding * weights @ abs(columns))

    if not rounding > 0 or not orthogonal(levels).all():
        return None
    covariates = _standardised(sample)
    design = np.hstack([levels, covariates[:, orthogonal(covariates)]])
    found, count = Regression(design, weights, residual), np.count_nonzero(rows)
    if ROWS_PER_SLOPE * (found.rank - len(groups)) <= count:
        return None
    if np.abs(found.loadings(weights * fitted @ design) - fitted)[rows].max() > 10 * rounding:
        return None
    return found


def _standardised(sample: Sample) -> Array:
    try:
        columns = np.column_stack(list(numeric_columns(sample.X).values()))
    except ValueError:  # more levels than any small table can fit
        return np.zeros((len(sample), 0))
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    return np.asarray((columns - columns.mean(axis=0)) / columns.std(axis=0))


def arm_errors(arms: Arms, regressions: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
    """For each arm, what its score leaves out of each row's influence. Empty if that is nothing.

    Given the arms and the covariates, the mean of the score is a weighted sum of the outcomes. A
    row's influence is its whole weight in that sum times its unshrunk residual.
    """
    sample, y, seen = arms.sample, arms.y, True if arms.observed is None else arms.observed
    if sample.X is None or len(sample) > MOST_ROWS:
        return []
    masks = [mask & seen for mask in arms.variable.masks]
    fits = [recognise(sample, y, mu, [mask]) for mu, mask in zip(regressions, masks, strict=True)]
    pooled = None
    if not any(fits):
        pooled = recognise(sample, y, pick(list(regressions), arms.variable.values), masks)
        if pooled is None:
            return []
    errors = []
    for code, (own, weight) in enumerate(zip(fits, weights, strict=True)):
        fit = pooled or own
        # The population's own arm is its plain mean, whatever a model of that arm alone predicts.
        if fit is None or (own and code == arms.population) or not np.isfinite(weight).all():
            errors.append(np.zeros(len(sample)))
            continue
        _warn_if_exact(sample, fit)
        design, count = fit.design.copy(), len(masks) if pooled else 1
        design[:, :count] = np.arange(count) == (code if pooled else 0)
        whole = weight + fit.loadings(sample.weights * (arms.members - weight) @ design)
        errors.append((whole * unshrinking(fit.leverage) - weight) * fit.residual)
    return errors


def _warn_if_exact(sample: Sample, fit: Regression) -> None:
    if fit.rank >= (count := np.count_nonzero(fit.weights)):
        message = (
            f"The outcome model fits all its {count} rows exactly, so no residual shows their noise "
            "and the interval is not valid. Use fewer covariates, pool=True, or cross-fit with cv=5."
        )
        sample.check_once("exact fit", lambda: warn(message))
