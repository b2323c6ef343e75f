"""The default learner of a count or a cost, for a log link."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls
from sklearn.base import RegressorMixin, clone

from skeif.learners import DefaultRegressor
from skeif.learners.checks import AnyTable
from skeif.utils.arrays import Array

ROUGH_STEPS = 2


class DefaultRateRegressor(RegressorMixin, AnyTable):
    """A log-linear fit by reweighted least squares, with a `DefaultRegressor` in each step.

    A log link divides by the prediction. Squared error cares little for the small means, and can
    put them at zero, so the learner works on the scale of the logarithm.
    """

    def __init__(self, estimator: DefaultRegressor) -> None:
        self.estimator = estimator

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        focus: list[int] | None = None,
    ) -> Self:
        y = np.asarray(y, dtype=float)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        self.mean_ = float(np.average(y, weights=weights))
        relative, log_mean = y / (self.mean_ or 1.0), np.zeros(len(y))
        self.highest_ = np.log(max(relative[weights > 0].max(), 1))
        for rough in [True] * ROUGH_STEPS + [False]:
            mean, learner = np.exp(log_mean), clone(self.estimator)
            if rough:
                learner.set_params(max_rounds=0, max_passes=min(learner.max_passes, 2))
            error = relative / mean - 1
            learner.fit(X, log_mean + error, weights / _noise(error, mean, weights), groups, focus)
            if rough:  # Newton's step overshoots upwards, and no sound one goes down by over 1
                step = learner.predict(X) - log_mean
                log_mean = log_mean + np.clip(step, -1, 0) + np.log1p(np.maximum(step, 0))
        self.estimator_ = learner
        return self

    def predict(self, X: Any) -> Array:
        return self.mean_ * np.exp(np.minimum(self.estimator_.predict(X), self.highest_))


def _noise(error: Array, mean: Array, weights: Array) -> Array:
    """The variance of the relative error, as a + b / mean. A cost has only a, and Poisson only b."""
    parts, roots = np.column_stack([np.ones(len(mean)), 1 / mean]), np.sqrt(weights / weights.sum())
    if np.ptp(mean) < 1e-6 or not error[weights > 0].any():
        return np.ones(len(mean))
    found = parts @ nnls(parts * roots[:, None], error**2 * roots)[0]
    return np.asarray(found / found.mean())
