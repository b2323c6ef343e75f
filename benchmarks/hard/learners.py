"""Quick learners, which take a twentieth of the default learners' time."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from skeif.learners import LeastSquares, Logistic, RieszRegressor


class Quadratic(RegressorMixin, BaseEstimator):
    """A light ridge on the columns, their arcsinh, and the products of those."""

    def fit(self, X: Any, y: np.ndarray, sample_weight: np.ndarray | None = None) -> "Quadratic":
        self.centre_, self.scale_ = np.mean(X, axis=0), np.std(X, axis=0) + 1e-9
        terms = self._terms(X)
        weighted = terms.T if sample_weight is None else terms.T * sample_weight
        ridge = np.diag(np.arange(terms.shape[1]) > 0)
        self.coef_ = np.linalg.solve(weighted @ terms + ridge, weighted @ y)
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._terms(X) @ self.coef_

    def _terms(self, X: Any) -> np.ndarray:
        columns = (np.asarray(X) - self.centre_) / self.scale_
        bent = np.arcsinh(columns)
        first, second = np.triu_indices(bent.shape[1])
        return np.column_stack(
            [np.ones(len(bent)), columns, bent, bent[:, first] * bent[:, second]]
        )


LINEAR_SPREAD = "quadratic, linear spread"
# The outcome's learner, by the name that the table gives it. The other learners are linear,
# but for that of a dose's spread, which is the default learner unless the name says otherwise.
REGRESSORS = {
    "default": None,
    "linear": LeastSquares,
    "quadratic": Quadratic,
    LINEAR_SPREAD: Quadratic,
}


def with_learners(estimand: Any, kind: str) -> Any:
    if (regressor := REGRESSORS[kind]) is None:
        return estimand
    learners = {
        "outcome_model": regressor,
        "nested_model": regressor,
        "propensity_model": Logistic,
        "instrument_model": Logistic,
        **dict.fromkeys(("treatment_model", "riesz_model", "effect_model"), LeastSquares),
        "regressor": regressor,
        "classifier": Logistic,
    }
    if kind == LINEAR_SPREAD:
        learners["riesz_model"] = partial(RieszRegressor, LeastSquares(), LeastSquares())
    names = estimand.get_params(deep=False)
    return estimand.set_params(**{name: learners[name]() for name in names if name in learners})
