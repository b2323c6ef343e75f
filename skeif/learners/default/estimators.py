"""The scikit-learn face of the default learners."""

from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import check_array, check_random_state, check_scalar
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, check_is_fitted

from skeif.learners.checks import AnyTable, checked_target, checked_weights, one_per_row
from skeif.learners.default.boosting import Trees
from skeif.learners.default.encoding import Encoder, Matrix, dense, is_frame
from skeif.learners.default.expansion import Expansion
from skeif.learners.default.limits import Limits
from skeif.learners.default.refit import RefitSums
from skeif.learners.default.response import Response
from skeif.learners.default.rows import arrange
from skeif.learners.default.stack import Stack
from skeif.utils.threads import one_thread

_SHARED_DOC = """

    Parameters
    ----------
    max_passes : int, default=8
        The most searches of the ridge's residuals for curves, products and steps.
    max_rounds : int, default=300
        The most rounds of boosting; held-out rows decide how many are used. 0 means no trees.
    max_depth : int or None, default=None
        The depth of the trees. None grows with the number of rows, from 3 to 6.
    learning_rate : float, default=0.2
        The shrinkage of each tree.
    max_columns : int, default=250
        The most encoded columns to keep, those most correlated with the target, beside the focus.
    undersmooth : bool, default=False
        Shrink the ridge's supported terms less, as far as the held-out loss rises by under 1%. With
        a noisy target, that leaves less bias in an estimate.
    random_state : int, RandomState or None, default=None
        Seeds the inner folds, and the rows of a large table on which terms are chosen.

    Attributes
    ----------
    stack_weights_ : ndarray of shape (n_models, 3)
        The weights of the ridge, the ridge with trees on its residuals, and trees alone. There is
        one model, or with more than two classes one for each.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.
    """


class _DefaultLearner(AnyTable):
    # Tells pool="auto" to fit one outcome model, with the treatment as a feature.
    prefers_pooling = True
    # Given those fitted on samples of a Dask table, it carries them to all their training rows.
    _refit_by_sums = RefitSums

    def __init__(
        self,
        *,
        max_passes: int = 8,
        max_rounds: int = 300,
        max_depth: int | None = None,
        learning_rate: float = 0.2,
        max_columns: int = 250,
        undersmooth: bool = False,
        random_state: Any = None,
    ) -> None:
        self.max_passes = max_passes
        self.max_rounds = max_rounds
        self.max_depth = max_depth
        self.learning_rate = learning_rate
        self.max_columns = max_columns
        self.undersmooth = undersmooth
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        focus: list[int] | None = None,
    ) -> Self:
        """Fit the learner.

        Parameters
        ----------
        X : array, sparse matrix or data frame
            Numbers, text, categories and dates, with or without missing values.
        y : array-like of shape (n_rows,)
            The target.
        sample_weight : array-like of shape (n_rows,), optional
            Sampling weights. Their scale does not matter.
        groups : array-like of shape (n_rows,), optional
            Clusters. Each is left out as a whole wherever the learner checks itself.
        focus : list of int, optional
            Positions of the columns whose effect is being estimated, such as a treatment. They are
            never screened out, their slopes are not shrunk, and their interactions are offered. If
            they mark arms that follow different curves, each arm also gets a ridge of its own.

        Returns
        -------
        self
        """
        self._check_parameters()
        X = self._check_table(X, reset=True)
        n = X.shape[0]
        y = checked_target(self, y, n)
        weight = checked_weights(sample_weight, n)
        rows = np.flatnonzero(weight)
        clusters = None if groups is None else one_per_row(np.asarray(groups), "groups", n)[rows]
        focus = [] if focus is None else list(focus)
        if not all(isinstance(j, Integral) and 0 <= j < X.shape[1] for j in focus):
            raise ValueError(f"focus must hold column positions below {X.shape[1]}; got {focus}.")
        y, weight = self._code_target(y)[rows], weight[rows]
        binary = isinstance(self, ClassifierMixin)
        screening = np.eye(y.max() + 1)[y] if binary else y[:, None]

        with one_thread():
            self._encoder = Encoder()
            table = self._encoder.fit_transform(X, rows, screening, focus, self.max_columns)
            order, weight, clusters = arrange(table, y, weight, clusters)
            table, targets = table[order], self._targets(y[order], weight)
            self._means = [np.average(target, weights=weight) for target in targets]
            seed = check_random_state(self.random_state).randint(2**31 - 1)
            self._stacks = [
                self._new_stack(len(order), len(targets)).fit(
                    table, Response(target, weight, clusters, binary), seed
                )
                if table.shape[1] and np.ptp(target)
                else None
                for target in targets
            ]
            self._finish(table, y[order])
        self.stack_weights_ = np.array(
            [stack.weights if stack else [1.0, 0, 0] for stack in self._stacks]
        )
        return self

    def _code_target(self, y: np.ndarray) -> np.ndarray:
        """The checked target as numbers."""
        raise NotImplementedError

    def _targets(self, y: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
        """The target of each model."""
        raise NotImplementedError

    def _later_targets(self, y: np.ndarray) -> list[np.ndarray]:
        """The same for rows that `fit` has not seen, from the target as it is given."""
        raise NotImplementedError

    def _finish(self, table: Matrix, y: np.ndarray) -> None:
        """Learn what depends on the fitted stacks."""

    def _new_stack(self, n_rows: int, n_models: int) -> Stack:
        depth = self.max_depth or int(np.clip(np.log10(n_rows) + 0.5, 3, 6))
        counts = self._encoder.n_focus, self._encoder.n_screened_out
        expansion = Expansion(*counts, self.max_passes, self.undersmooth)
        on_residuals, alone = (Trees(depth, self.learning_rate, self.max_rounds) for _ in "12")
        return Stack(expansion, on_residuals, alone, n_models)

    def _predict_targets(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        table = self._encoder.transform(self._check_table(X, reset=False))
        with one_thread():
            return np.column_stack(
                [
                    stack.predict(table) if stack else np.full(table.shape[0], mean)
                    for stack, mean in zip(self._stacks, self._means, strict=True)
                ]
            )

    def _check_parameters(self) -> None:
        check_scalar(self.max_passes, "max_passes", Integral, min_val=0)
        check_scalar(self.max_rounds, "max_rounds", Integral, min_val=0)
        check_scalar(self.max_columns, "max_columns", Integral, min_val=1)
        check_scalar(self.undersmooth, "undersmooth", (bool, np.bool_))
        check_scalar(
            self.learning_rate,
            "learning_rate",
            Real,
            min_val=0,
            max_val=1,
            include_boundaries="right",
        )
        if self.max_depth is not None:
            check_scalar(self.max_depth, "max_depth", Integral, min_val=1)

    def _check_table(self, X: Any, reset: bool) -> Any:
        if not is_frame(X):
            if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
                X = np.array(X, dtype=object)  # Or numbers beside text would become text.
            X = check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False)
        self._check_columns(X, list(getattr(X, "columns", [])), reset)
        return X


class DefaultRegressor(RegressorMixin, _DefaultLearner):
    """The regression that an estimand fits when it is given none.

    A ridge on lines, curves, products and steps, each with a learned penalty, stacked with boosted
    trees where they earn their place. It shrinks clear effects as little as it can, because that
    bias would pass to the estimate."""

    __doc__ = (__doc__ or "") + _SHARED_DOC

    def predict(self, X: Any) -> np.ndarray:
        """Predict the mean of the target for each row of X, within the target's range."""
        standardised = self._predict_targets(X)[:, 0]
        return self._limits.clip(self._location + self._scale * standardised)

    def _code_target(self, y: np.ndarray) -> np.ndarray:
        return check_array(y, ensure_2d=False, dtype=float, input_name="y")

    def _targets(self, y: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
        self._location = np.average(y, weights=weight) if np.ptp(y) else y[0]
        self._scale = np.sqrt(np.average((y - self._location) ** 2, weights=weight)) or 1.0
        # Rounding makes the target the same to the last bit in any units, and so every choice.
        target = np.round((y - self._location) / self._scale * 2**24) / 2**24
        return [target]

    def _later_targets(self, y: np.ndarray) -> list[np.ndarray]:
        return [(self._code_target(y) - self._location) / self._scale]

    def _finish(self, table: Matrix, y: np.ndarray) -> None:
        (stack,) = self._stacks

        def fitted(rows: np.ndarray) -> np.ndarray:
            margin = stack.ridge_margin(dense(table[rows])) if stack else np.zeros(len(rows))
            return self._location + self._scale * margin

        self._limits = Limits(y, fitted)


class DefaultClassifier(ClassifierMixin, _DefaultLearner):
    """The classifier that an estimand fits when it is given none.

    The logistic twin of `DefaultRegressor`, made for honest probabilities, which are never 0 or 1.
    More than two classes are each fitted against the rest. Their labels are in `classes_`."""

    __doc__ = (__doc__ or "") + _SHARED_DOC

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probability of each class in `classes_` for each row of X."""
        chances = self._predict_targets(X)
        if len(self.classes_) == 2:
            chances = np.column_stack([1 - chances, chances])
        chances = np.maximum(chances, self._floor)
        return chances / chances.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """Predict the most probable class for each row of X."""
        most_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[most_probable]

    def _code_target(self, y: np.ndarray) -> np.ndarray:
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        return codes

    def _targets(self, y: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
        # No sample can show that a probability is far below one in its size.
        self._floor = 0.05 / len(y)
        return self._later_targets(self.classes_[y])

    def _later_targets(self, y: np.ndarray) -> list[np.ndarray]:
        modelled = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        return [(y == label).astype(float) for label in modelled]
