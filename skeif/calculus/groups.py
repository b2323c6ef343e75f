"""Plain group means, for a regression on nothing but discrete variables."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from skeif import tables
from skeif.utils.arrays import Array


class Groups(BaseEstimator):
    """Means of some columns within each distinct row of X. A new row gets the overall means."""

    def _fit(self, X: Any, columns: Array, sample_weight: Any) -> Self:
        weights = np.ones(len(columns)) if sample_weight is None else np.asarray(sample_weight)
        keys = _keys(X)
        self.groups_ = keys[weights > 0].unique()
        codes = self.groups_.get_indexer(keys) % (len(self.groups_) + 1)
        totals = np.column_stack(
            [np.bincount(codes, weights * each, len(self.groups_) + 1) for each in (1, *columns.T)]
        )
        totals[-1] = totals.sum(axis=0)
        self.means_ = totals[:, 1:] / totals[:, :1]
        return self

    def _means(self, X: Any) -> Array:
        return self.means_[self.groups_.get_indexer(_keys(X))]


class GroupMeans(RegressorMixin, Groups):
    """The mean of the target in each group."""

    def fit(self, X: Any, y: Array, sample_weight: Any = None) -> Self:
        return self._fit(X, y[:, None], sample_weight)

    def predict(self, X: Any) -> Array:
        return self._means(X)[:, 0]


class GroupShares(ClassifierMixin, Groups):
    """The share of each class in each group."""

    def fit(self, X: Any, y: np.ndarray, sample_weight: Any = None) -> Self:
        self.classes_ = np.unique(y)
        return self._fit(X, y[:, None] == self.classes_, sample_weight)

    def predict_proba(self, X: Any) -> Array:
        return self._means(X)

    def predict(self, X: Any) -> np.ndarray:
        return self.classes_[self._means(X).argmax(axis=1)]


def _keys(X: Any) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([tables.get_column(X, j) for j in range(X.shape[1])])
