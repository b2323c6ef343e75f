"""Logistic regression that shares its work across folds."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from skeif.exceptions import LearnerWarning, warn
from skeif.learners.linear.base import LinearLearner
from skeif.learners.linear.blocks import Blocks
from skeif.learners.linear.logistic_sums import LogisticSums
from skeif.learners.linear.newton import WhitenedNewton
from skeif.learners.linear.shared import fit_together, subsample_step
from skeif.learners.linear.wide import SparseNewton


class Logistic(ClassifierMixin, LinearLearner):
    """Logistic regression, binary or multinomial, fitted to all the folds in a few passes over X.

    Minimises ``-sum(weight * log(probability of the row's class)) + alpha / 2 * sum(coef ** 2)``. Where
    collinear columns allow many solutions, it takes the one with the shortest ``coef``. Where the
    features separate the classes there is no solution: it stops with the separated rows'
    probabilities next to 0 and 1, and gives a `LearnerWarning`.

    Parameters
    ----------
    alpha : float, default=0.0
        The ridge penalty: ``1 / C`` in scikit-learn's ``LogisticRegression``. The intercept is not
        penalised.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels that have positive weight, sorted. If there is only one, its probability is 1.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        With two classes, the slopes of the log odds of the second. With more, a row for each
        class; the rows sum to zero.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts, in the same form.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X was a frame with strings for names.

    Examples
    --------
    >>> from skeif.learners import Logistic
    >>> model = Logistic().fit([[0], [0], [1], [1], [1], [1]], [0, 1, 0, 1, 1, 1])
    >>> model.predict_proba([[1]]).round(6)
    array([[0.25, 0.75]])
    """

    classes_: np.ndarray

    def decision_function(self, X: Any) -> np.ndarray:
        """Compute the linear predictor for each row of X, which is as in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, the log odds of the second. With more, each class's log probability
            up to a constant for each row.
        """
        scores = self._linear_predictor(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probability of each class for each row of X, which is as in `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The probabilities, in the order of ``classes_``.
        """
        scores = self._linear_predictor(X)
        if len(self.classes_) != 2:
            return softmax(scores, axis=1)
        # The first is not one minus the second, which would round a small probability to zero.
        chances = np.empty((2, len(scores)))
        odds = np.exp(np.minimum(scores, 700.0, out=scores), out=scores)[:, 0]
        np.reciprocal(np.add(odds, 1.0, out=chances[0]), out=chances[0])
        np.multiply(odds, chances[0], out=chances[1])
        return chances.T

    def predict(self, X: Any) -> np.ndarray:
        """Predict the most probable class for each row of X, which is as in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The labels.
        """
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    def fit_by_sums(self, X: Any, y: Any, sample_weight: Any, n_sets: int, n_classes: Any) -> Any:
        return LogisticSums(self._template(X), X, y, sample_weight, n_sets, n_classes)

    def _fit_sets(self, blocks: Blocks, models: list[Self]) -> None:
        classes, own_classes = _classes(blocks)
        complete = [index for index, own in enumerate(own_classes) if len(own) == len(classes) > 1]
        shared = {}
        if complete and _worth_sharing(blocks, len(classes)):
            shared = fit_together(blocks, complete, classes, float(self.alpha))

        for index, (model, own) in enumerate(zip(models, own_classes, strict=True)):
            solution = shared[index] if index in shared else _solve(self, blocks.alone(index), own)
            model._keep(solution, own)

    def _keep(self, solution: np.ndarray, classes: np.ndarray) -> Self:
        """Store coefficients that compare each class with the first, in scikit-learn's form."""
        if len(classes) > 2:
            solution = np.vstack([np.zeros(solution.shape[1]), solution])
            solution -= solution.mean(axis=0)
        self.classes_, self.intercept_, self.coef_ = classes, solution[:, 0], solution[:, 1:]
        return self

    def _warn_of_separation(self) -> None:
        warn(
            "Logistic did not converge: the features separate the classes, in some rows at least, "
            f"so probabilities there are driven to 0 or 1. Raise alpha, now {float(self.alpha):g}. "
            "Drop a feature that gives the class away only if it was made from the class. One that "
            "decides a treatment, as in a regression discontinuity, is a confounder.",
            LearnerWarning,
        )


def _classes(blocks: Blocks) -> tuple[np.ndarray, list[np.ndarray]]:
    """The sorted labels in all the sets, and in each."""
    seen = [pd.unique(chunk.y).astype(chunk.y.dtype) for chunk in blocks.chunks]
    labels = np.concatenate(seen)
    if labels.dtype.kind not in "biu":
        if pd.isna(labels).any():
            raise ValueError(
                "Input y contains NaN or another missing value. Drop or label those rows."
            )
        # Repeated, or scikit-learn would take so many distinct labels for a sign of regression.
        with np.errstate(invalid="ignore"):
            check_classification_targets(np.tile(labels, 3))
    block = np.repeat([chunk.block for chunk in blocks.chunks], list(map(len, seen)))
    return np.unique(labels), [np.unique(labels[member[block]]) for member in blocks.member]


def _worth_sharing(blocks: Blocks, n_classes: int) -> bool:
    if blocks.table.is_wide_sparse or blocks.n_rows <= blocks.table.n_columns:
        return False
    return blocks.n_sets > 1 or subsample_step(blocks, n_classes) > 1


def _solve(learner: Logistic, blocks: Blocks, classes: np.ndarray) -> np.ndarray:
    """Fit one set with care, from its own rows and nothing else."""
    table = blocks.table
    if len(classes) == 1:
        for chunk in blocks.chunks:
            table.require_finite(
                table.matrix[chunk.rows] if table.is_sparse else table.take(chunk.rows)
            )
        return np.zeros((1, 1 + table.n_columns))
    solver = SparseNewton if table.is_wide_sparse else WhitenedNewton
    newton = solver(blocks, classes, float(learner.alpha))
    if not newton.run():
        learner._warn_of_separation()
    return newton.solution()
