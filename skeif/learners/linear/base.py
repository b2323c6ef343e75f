"""What the linear learners share: checking input, and fitting one training set or many."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skeif.learners.checks import checked_target, one_per_row
from skeif.learners.linear.blocks import Blocks, Data, Table, batches
from skeif.tables import as_numbers


class LinearLearner(BaseEstimator, ABC):
    """A linear model whose ``fit`` is the one-set case of ``fit_folds``."""

    coef_: np.ndarray
    intercept_: Any
    n_features_in_: int

    def __init__(self, alpha: float = 0.0) -> None:
        self.alpha = alpha

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features, as numbers.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of two counts a row twice, and a weight of zero leaves it out altogether.

        Returns
        -------
        self
            The fitted model.
        """
        data = self._check(X, y, sample_weight)
        self._fit_sets(Blocks.of_rows(data, np.arange(data.table.n_rows)), [self])
        validate_data(self, X, skip_check_array=True)
        return self

    def fit_folds(
        self,
        X: Any,
        y: ArrayLike,
        trains: Sequence[np.ndarray],
        sample_weight: ArrayLike | None = None,
    ) -> list[Self]:
        """Fit a clone to each training set, sharing the work on rows that they have in common.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`. Rows that are in no training set are ignored, whatever they hold.
        trains : sequence of integer arrays
            The row positions of each training set. Work is shared among sorted ones.

        Returns
        -------
        list of estimators
            For each training set, the model that `fit` gives on those rows alone. This estimator
            is left as it was.
        """
        data = self._check(X, y, sample_weight)
        template = self._template(X)
        models = [copy(template) for _ in range(len(trains))]
        for sets, blocks in batches(data, trains, list(range(len(trains)))):
            self._fit_sets(blocks, [models[index] for index in sets])
        return models

    @abstractmethod
    def fit_by_sums(
        self, X: Any, y: np.ndarray, sample_weight: np.ndarray, n_sets: int, n_classes: int | None
    ) -> Any:
        """Begin fits to a table that comes in parts, as the engine does for one on Dask.

        Parameters
        ----------
        X, y, sample_weight
            A few of the rows, to start from.
        n_sets : int
            The number of training sets.
        n_classes : int or None
            The number of classes, which y numbers from 0.

        Returns
        -------
        object
            Its `request()` gives the `function(X, y, trains, sample_weight)` to call on each part,
            or None once the fit is done. `add` takes each part's result, and `models()` gives for
            each set the model that `fit` gives on all its rows.
        """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @abstractmethod
    def _fit_sets(self, blocks: Blocks, models: list[Self]) -> None:
        """Give each model the coefficients of its own set."""

    def _blocks_of_part(
        self, X: Any, y: Any, trains: Sequence[np.ndarray], weight: Any, sets: Iterable[int]
    ) -> Iterator[tuple[list[int], Blocks]]:
        """The batches of those `sets` that have any weight in this part of a table."""
        present = [
            j for j in sets if len(trains[j]) and (weight is None or weight[trains[j]].any())
        ]
        return batches(self._check(as_numbers(X), y, weight), trains, present)

    def _template(self, X: Any) -> Self:
        """An unfitted clone that knows the columns of X."""
        validate_data(template := clone(self), X, skip_check_array=True)
        return template

    def _check(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> Data:
        if not isinstance(self.alpha, Real):
            raise TypeError(f"alpha must be a number, not {self.alpha!r}; 0.0 means no penalty.")
        if not 0 <= self.alpha < np.inf:
            raise ValueError(f"alpha must be finite and at least 0, not {self.alpha!r}.")
        table = Table(X, type(self).__name__)
        target = checked_target(self, y, table.n_rows)
        weight = None if sample_weight is None else np.asarray(sample_weight)
        if weight is not None:
            weight = np.broadcast_to(weight, weight.shape or table.n_rows)
            one_per_row(weight, "sample_weight", table.n_rows)
        return Data(table, target, weight)

    def _linear_predictor(self, X: Any) -> np.ndarray:
        if not hasattr(self, "coef_"):
            check_is_fitted(self)
        table = Table(X, type(self).__name__)
        # scikit-learn's check of the names takes longer than the product, for a few thousand rows.
        if (names := getattr(self, "feature_names_in_", None)) is None:
            is_alike = table.is_plain and table.n_columns == self.n_features_in_
        else:
            is_alike = isinstance(X, pd.DataFrame) and X.columns.tolist() == names.tolist()
        if not is_alike:
            validate_data(self, X, reset=False, skip_check_array=True)
        predictor = table.times(self.coef_)
        predictor += self.intercept_
        return predictor
