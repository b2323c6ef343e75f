"""What the learners of a table's last column share: their `fit`, and regressions on the others."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyRegressor

from skeif import tables
from skeif.adapters import routing
from skeif.adapters.cloning import clone_learner
from skeif.adapters.estimators import class_probabilities, leaves_input_alone
from skeif.exceptions import LearnerWarning, warn
from skeif.learners.checks import one_per_row, weight_shares
from skeif.learners.default import DefaultRegressor
from skeif.learners.line import unit_ranks
from skeif.learners.tuning import or_default
from skeif.utils.arrays import Array, Positions
from skeif.utils.threads import one_thread

ROWS_PER_COLUMN = 40


class Rows(NamedTuple):
    """The checked arguments of `fit`. `weights` sum to 1, and `sample_weight` is for learners."""

    covariates: Any
    values: Array
    weights: Array
    sample_weight: Array | None
    clusters: Positions | None

    def take(self, rows: Positions) -> "Rows":
        if len(rows) == len(self.values):
            return self
        others = (None if each is None else each[rows] for each in self[1:])
        return Rows._make([tables.take_rows(self.covariates, rows), *others])

    def learner(self, given: Any, random_state: Any) -> Any:
        """The learner that a parameter stands for on these rows."""
        if self.covariates.shape[1] == 0:
            return DummyRegressor()
        learner = or_default(given, DefaultRegressor, random_state=random_state)
        if self.sample_weight is not None and (parts := routing.unweighted(learner)):
            warn(
                f"{', '.join(parts)} cannot take sample_weight, so the treatment's "
                "regression is fitted unweighted. Use a learner that takes weights.",
                LearnerWarning,
            )
        return learner

    def fit(self, learner: Any, target: Array) -> Any:
        """A clone of the learner, fitted to the target on the covariates."""
        metadata = {"sample_weight": self.sample_weight, "groups": self.clusters}
        table = safe_input(learner, self.covariates)
        return routing.fit_learner(clone_learner(learner), table, target.copy(), metadata)

    def held_out(self, learner: Any, model: Any, target: Array, predicted: Array) -> Array:
        """What the `model` `predicted` or, if it could overfit, each half's from a fit on the other."""
        if not _may_overfit(model, self.covariates):
            return predicted
        halves = unit_ranks(target - predicted, self.clusters) % 2
        if not np.ptp(halves[self.weights > 0]):
            return predicted
        crossed = np.empty(len(target))
        for half in (0, 1):
            train, test = np.flatnonzero(halves != half), np.flatnonzero(halves == half)
            model = self.take(train).fit(learner, target[train])
            crossed[test] = predict(model, tables.take_rows(self.covariates, test))
        return crossed


class LastColumnLearner(BaseEstimator, ABC):
    """A learner of how X's last column is distributed, given any others. It takes no target."""

    @one_thread()
    def fit(
        self,
        X: Any,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the learner.

        Parameters
        ----------
        X : array, sparse matrix or data frame
            The covariates, if the learner takes any, and then the variable, such as a treatment.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_rows,), optional
            Sampling weights. Their scale does not matter.
        groups : array-like of shape (n_rows,), optional
            Clusters. Each counts as one unit, and is left out whole, where the learner checks itself.

        Returns
        -------
        self
        """
        covariates, values = self._split(X)
        weights = weight_shares(sample_weight, len(values))
        scaled = None if sample_weight is None else weights * len(values)
        labels = None if groups is None else one_per_row(np.asarray(groups), "groups", len(values))
        clusters = None if labels is None else pd.factorize(labels, use_na_sentinel=False)[0]
        self._fit(Rows(covariates, values, weights, scaled, clusters))
        return self

    def _split(self, X: Any) -> tuple[Any, Array]:
        return split_last(X)

    @abstractmethod
    def _fit(self, rows: Rows) -> None: ...


def split_last(X: Any) -> tuple[Any, Array]:
    """All columns but the last, in the container that they came in, and the last as floats."""
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if isinstance(X, pd.DataFrame):
        covariates, last = X.iloc[:, :-1], X.iloc[:, -1].to_numpy()
    elif isinstance(frame, nw.DataFrame):
        name = frame.columns[-1]
        covariates, last = frame.drop(name).to_native(), frame.get_column(name).to_numpy()
    elif sparse.issparse(X):
        X = X.tocsr()
        covariates, last = X[:, :-1], X[:, [-1]].toarray().ravel()
    else:
        X = np.asarray(X)
        if X.ndim != 2 or 0 in X.shape:
            raise ValueError(f"X must be a table with the treatment last, got shape {X.shape}.")
        covariates, last = X[:, :-1], X[:, -1]
    try:
        values = np.asarray(last, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError("The last column of X is the treatment, and must hold numbers.") from error
    if not np.isfinite(values).all():
        raise ValueError("The last column of X is the treatment, and must not hold NaN or inf.")
    return covariates if covariates.shape[1] else np.empty((len(values), 0)), values


def safe_input(learner: Any, table: Any) -> Any:
    """The table, or a copy if the learner might write into it."""
    if leaves_input_alone(learner) or isinstance(learner, DefaultRegressor | DummyRegressor):
        return table
    return tables.take_rows(table, np.arange(table.shape[0]))


def predict(learner: Any, covariates: Any) -> Array:
    found = np.array(learner.predict(safe_input(learner, covariates)), dtype=float)
    return found.reshape(covariates.shape[0])


def probabilities(learner: Any, covariates: Any, n_classes: int = 2) -> Array:
    return class_probabilities(learner, safe_input(learner, covariates), n_classes)


def _may_overfit(learner: Any, covariates: Any) -> bool:
    """Whether residuals on the training rows could be much smaller than on new ones."""
    if isinstance(learner, DefaultRegressor) and learner.stack_weights_[0, 0] == 1:  # no trees
        return bool(covariates.shape[0] < ROWS_PER_COLUMN * covariates.shape[1])
    return not isinstance(learner, DummyRegressor)
