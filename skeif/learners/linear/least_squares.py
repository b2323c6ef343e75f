"""Linear regression that shares its work across folds."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import assert_all_finite

from skeif.exceptions import LearnerWarning, warn
from skeif.learners.checks import checked_target
from skeif.learners.linear.base import LinearLearner
from skeif.learners.linear.blocks import Blocks, batches
from skeif.learners.linear.factorised import Factorised
from skeif.learners.linear.scatter import Scatter, add_scatters, scatters, whitening_basis
from skeif.learners.linear.wide import SparseColumns


class LeastSquares(RegressorMixin, LinearLearner):
    """Least squares or ridge regression, fitted to all the folds in one pass over X.

    Minimises ``sum(weight * (y - intercept - X @ coef) ** 2) + alpha * sum(coef ** 2)``. Where
    collinear columns allow many solutions, it takes the one with the shortest ``coef``.

    Parameters
    ----------
    alpha : float, default=0.0
        The ridge penalty, as in scikit-learn's ``Ridge``. The intercept is not penalised.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The slopes.
    intercept_ : float
        The prediction where every feature is zero.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X was a frame with strings for names.

    Examples
    --------
    >>> from skeif.learners import LeastSquares
    >>> LeastSquares().fit([[0], [1], [2]], [1, 3, 5]).predict([[3]]).round(6)
    array([7.])
    """

    def predict(self, X: Any) -> np.ndarray:
        """Predict the mean of the target for each row of X, which is as in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        return self._linear_predictor(X)

    def factorise_folds(
        self, X: Any, trains: Sequence[np.ndarray], sample_weight: Any = None
    ) -> Callable[[np.ndarray], list[Self]]:
        """Do once what `fit_folds` does with X, for one target after another.

        Parameters
        ----------
        X, trains, sample_weight
            As in `fit_folds`.

        Returns
        -------
        callable
            It takes y, and gives the models of `fit_folds`. It holds a copy of a dense X.
        """
        afresh = partial(self.fit_folds, X, trains=trains, sample_weight=sample_weight)
        data = self._check(X, np.zeros(np.shape(X)[0]), sample_weight)
        if data.table.is_sparse or type(self).fit_folds is not LinearLearner.fit_folds:
            return afresh
        found = batches(data, trains, list(range(len(trains))))
        sets, blocks = next(found)
        # Sets that overlap at random would each need a copy of their rows.
        if (
            len(sets) < len(trains)
            or not (shared := Factorised(blocks, float(self.alpha))).is_accurate
        ):
            return afresh
        template = self._template(X)

        def fit(y: np.ndarray) -> list[Self]:
            y = checked_target(self, y, data.table.n_rows)
            if y.dtype == float:
                with np.errstate(all="ignore"):
                    solutions = shared.solve(y)
                if np.isfinite(solutions).all():
                    return [copy(template)._keep(each) for each in solutions]
            return afresh(y)

        return fit

    def fit_by_sums(self, X: Any, y: Any, sample_weight: Any, n_sets: int, n_classes: Any) -> Any:
        return LeastSquaresSums(self._template(X), n_sets)

    def _fit_sets(self, blocks: Blocks, models: list[Self]) -> None:
        blocks.chunks = [chunk._replace(y=_numbers(chunk.y)) for chunk in blocks.chunks]
        alpha = float(self.alpha)
        if blocks.table.is_wide_sparse:
            solutions = [_iterate(blocks.alone(index), alpha) for index in range(blocks.n_sets)]
        else:
            solutions = [_solve(scatter, alpha) for scatter in scatters(blocks, with_y=True)]
        for model, solution in zip(models, solutions, strict=True):
            model._keep(solution)

    def _keep(self, solution: np.ndarray) -> Self:
        self.intercept_, self.coef_ = float(solution[0]), solution[1:]
        return self


class LeastSquaresSums:
    """Fits to a table that comes in parts, in one pass. `fit_by_sums` describes the protocol."""

    def __init__(self, template: LeastSquares, n_sets: int) -> None:
        self.template, self.n_sets = template, n_sets
        self.scatters: dict[int, Scatter] = {}

    def request(self) -> Callable[..., Any] | None:
        return None if self.scatters else partial(_scatters_with_y, self.template)

    def add(self, found: dict[int, Scatter]) -> None:
        add_scatters(self.scatters, found)

    def models(self) -> list[LeastSquares]:
        alpha = float(self.template.alpha)
        solutions = (_solve(self.scatters[index], alpha) for index in range(self.n_sets))
        return [copy(self.template)._keep(solution) for solution in solutions]


def _scatters_with_y(
    learner: Any, X: Any, y: Any, trains: Sequence[np.ndarray], weight: np.ndarray | None
) -> dict[int, Scatter]:
    found: dict[int, Scatter] = {}
    for sets, blocks in learner._blocks_of_part(X, y, trains, weight, range(len(trains))):
        blocks.chunks = [chunk._replace(y=_numbers(chunk.y)) for chunk in blocks.chunks]
        found |= zip(sets, scatters(blocks, with_y=True), strict=True)
    return found


def _numbers(y: np.ndarray) -> np.ndarray:
    try:
        if y.dtype.kind == "c":
            raise ValueError("Complex data not supported")
        y = y.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"y must hold real numbers ({error}). For classes use Logistic."
        ) from error
    if not np.isfinite(y).all():
        assert_all_finite(y, input_name="y")
    return y


def _solve(scatter: Scatter, alpha: float) -> np.ndarray:
    """The intercept followed by the slopes."""
    x, y = scatter.root[:, :-1], scatter.root[:, -1]
    basis = whitening_basis(scatter, x.shape[1], alpha)
    whitened, slopes = x @ basis, np.zeros(x.shape[1])
    # The first round solves the normal equations, and the second removes its rounding error.
    for _ in range(2):
        slopes += basis @ ((y - x @ slopes) @ whitened - alpha * slopes @ basis)
    return np.r_[scatter.mean[-1] - scatter.mean[:-1] @ slopes, slopes]


def _iterate(blocks: Blocks, alpha: float) -> np.ndarray:
    """The same for one set of a wide sparse X."""
    columns = SparseColumns(blocks, alpha)
    mean = np.average(columns.chunk.y, weights=columns.chunk.weight)
    slopes, converged = columns.regress(columns.chunk.y - mean, columns.inverse_scale)
    if not converged:
        warn(
            "LeastSquares did not converge: the columns of this wide sparse X are nearly "
            f"collinear. Raise alpha, now {alpha:g}, or drop columns.",
            LearnerWarning,
        )
    slopes = columns.shortest(slopes)
    return np.r_[mean - columns.mean @ slopes, slopes]
