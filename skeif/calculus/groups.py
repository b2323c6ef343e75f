"""Plain group means, for a regression on nothing but discrete variables."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from skeif import tables
from skeif.utils.arrays import Array


class GroupMeans(RegressorMixin, BaseEstimator):
    """The mean of each target within each distinct row of X. A new row gets the overall mean."""

    def fit(self, X: Any, y: Array, sample_weight: Any = None) -> Self:
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        keys, targets = _keys(X), np.atleast_2d(y.T)
        self.groups_ = keys[weights > 0].unique()
        codes = self.groups_.get_indexer(keys) % (len(self.groups_) + 1)
        totals = np.column_stack(
            [np.bincount(codes, weights * each, len(self.groups_) + 1) for each in (1, *targets)]
        )
        totals[-1] = totals.sum(axis=0)
        self.means_ = (totals[:, 1:] / totals[:, :1]).reshape(-1, *y.shape[1:])
        return self

    def predict(self, X: Any) -> Array:
        return self.means_[self.groups_.get_indexer(_keys(X))]


class GroupShares(ClassifierMixin, BaseEstimator):
    """The share of each class in each group: the mean of its indicator."""

    def fit(self, X: Any, y: np.ndarray, sample_weight: Any = None) -> Self:
        self.classes_ = np.unique(y)
        self.shares_ = GroupMeans().fit(X, y[:, None] == self.classes_, sample_weight)
        return self

    def predict_proba(self, X: Any) -> Array:
        return self.shares_.predict(X)

    def predict(self, X: Any) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def _keys(X: Any) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([tables.get_column(X, j) for j in range(X.shape[1])])
