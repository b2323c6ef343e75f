"""Riesz representers from a user's classifier, with the face of `RieszRegressor`."""

from typing import Any, Self

import numpy as np
from scipy.special import logit
from sklearn.base import BaseEstimator, clone
from sklearn.dummy import DummyRegressor

from skeif import tables
from skeif.adapters.estimators import classifies
from skeif.learners.checks import weight_shares
from skeif.learners.conditional import largest_ratio
from skeif.learners.last_column import predict, probabilities, safe_input, split_last
from skeif.utils.arrays import Array, Positions
from skeif.utils.quantiles import centre_and_spread


class _Ratio(BaseEstimator):
    # Named `estimator`, and given its metadata as keywords, so that the router serves it.
    def __init__(self, estimator: Any, shift: Any = None) -> None:
        self.estimator = estimator
        self.shift = shift

    def _fit_one(self, X: Any, target: np.ndarray, **keywords: Any) -> Any:
        return clone(self.estimator).fit(safe_input(self.estimator, X), target.copy(), **keywords)


class ClassifiedRatio(_Ratio):
    """f(A − d | X) / f(A | X), as the odds that a row is a shifted copy and not an original.

    For the derivative, the log odds of a small shift up against one down, over their distance.
    """

    def fit(self, X: Any, y: None = None, **keywords: Any) -> Self:
        values = split_last(X)[1]
        count = len(values)
        self._largest = largest_ratio(count)
        weights = weight_shares(keywords.get("sample_weight"), count)
        self._step = 0.25 * centre_and_spread(values, weights)[1]
        pairs = [(-self._step, self._step)] if self.shift is None else [(0, d) for d in self.shift]
        twice = np.tile(np.arange(count), 2)
        keywords = {
            name: value[twice] if isinstance(value, np.ndarray) else value
            for name, value in keywords.items()
        }
        labels = np.repeat([0, 1], count)
        self.estimators_ = [
            self._fit_one(
                with_last(X, twice, np.append(values + a, values + b)), labels, **keywords
            )
            for a, b in pairs
        ]
        return self

    def predict(self, X: Any) -> Array:
        shares = [probabilities(each, X)[:, 1] for each in self.estimators_]
        limit = self._largest / (1 + self._largest)
        if self.shift is None:
            return logit(np.clip(shares[0], 1 - limit, limit)) / (2 * self._step)
        capped = np.minimum(np.column_stack(shares), limit)
        return capped / (1 - capped)


class LevelRatio(_Ratio):
    """For a treatment with few `levels`: P(the shift lands on A | X) / P(A | X).

    The estimator learns each level's probability: a classifier at once, a regressor one by one.
    """

    def __init__(self, estimator: Any, shift: Any = None, levels: Any = None) -> None:
        super().__init__(estimator, shift)
        self.levels = levels

    def fit(self, X: Any, y: None = None, **keywords: Any) -> Self:
        covariates, values = split_last(X)
        keywords.pop("focus", None)  # the treatment is the target here
        weights = weight_shares(keywords.get("sample_weight"), len(values))
        self._seen, codes = np.unique(nearest(self.levels, values), return_inverse=True)
        # Below one row's share, no probability can have been measured.
        self._floor = weights[weights > 0].min() / 2
        self._largest = largest_ratio(len(values))
        indicators = [1.0 * (codes == code) for code in range(len(self._seen))]
        self._at_once = classifies(self.estimator)
        if not covariates.shape[1] or len(self._seen) == 1:
            self._at_once = False
            self.estimators_ = [DummyRegressor().fit(covariates, e, weights) for e in indicators]
        else:
            targets = [codes] if self._at_once else indicators
            self.estimators_ = [self._fit_one(covariates, each, **keywords) for each in targets]
        return self

    def predict(self, X: Any) -> Array:
        covariates, values = split_last(X)
        shares = np.zeros((len(values), len(self.levels)))
        if self._at_once:
            shares[:, self._seen] = probabilities(self.estimators_[0], covariates, len(self._seen))
        else:
            shares[:, self._seen] = np.column_stack(
                [predict(each, covariates) for each in self.estimators_]
            )
        shares, codes = np.maximum(shares, 0), nearest(self.levels, values)
        own = np.maximum(shares[np.arange(len(values)), codes], self._floor)
        ratios = [
            (shares * (nearest(self.levels, self.levels + d) == codes[:, None])).sum(axis=1) / own
            for d in self.shift
        ]
        return np.minimum(np.column_stack(ratios), self._largest)


def nearest(levels: Array, values: Array) -> Positions:
    """The position of the level nearest to each value."""
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, values)


def with_last(X: Any, rows: Positions, values: Array) -> Any:
    """Those rows of X, with `values` in the last column."""
    names = tables.column_names(X)
    others = tables.take_columns(tables.take_rows(X, rows), list(range(X.shape[1] - 1)))
    return tables.append_columns(others, {str(names[-1]) if names else "treatment": values})
