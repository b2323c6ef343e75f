"""What people use today. Each returns the estimate and its standard error."""

from collections.abc import Callable
from typing import Any

import numpy as np
from doubleml import DoubleMLData, DoubleMLIRM
from econml.dr import LinearDRLearner
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRegressor

from benchmarks.defaults.laws import Draw


def _is_binary(y: np.ndarray) -> bool:
    return len(np.unique(y)) == 2


def _doubleml(data: Draw, seed: int, regressor: Any, classifier: Any) -> tuple[float, float]:
    model = DoubleMLIRM(
        DoubleMLData.from_arrays(data.X, data.y, data.treatment),
        classifier if _is_binary(data.y) else regressor,
        classifier,
        draw_sample_splitting=False,
    )
    folds = StratifiedKFold(5, shuffle=True, random_state=seed).split(data.X, data.treatment)
    model.set_sample_splitting(list(folds)).fit()
    return float(model.coef[0]), float(model.se[0])


def forest(data: Draw, seed: int) -> tuple[float, float]:
    options = {"n_estimators": 100, "max_depth": 7, "random_state": seed}
    return _doubleml(
        data, seed, RandomForestRegressor(**options), RandomForestClassifier(**options)
    )


def xgboost(data: Draw, seed: int) -> tuple[float, float]:
    options = {"n_estimators": 100, "max_depth": 3, "learning_rate": 0.1, "n_jobs": 1}
    return _doubleml(data, seed, XGBRegressor(**options), XGBClassifier(**options))


def _log_likelihood(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    """The score "neg_log_loss" without its input checks, which take longer than the fits."""
    return -np.mean(
        np.logaddexp(0, np.where(y == 1, -1, 1) * (X @ np.ravel(model.coef_) + model.intercept_))
    )


def lasso(data: Draw, seed: int) -> tuple[float, float]:
    # The default grids spend most of their points, and time, on useless extremes.
    logistic = LogisticRegressionCV(
        Cs=np.logspace(-2.5, 0.5, 10),
        l1_ratios=[1.0],
        solver="liblinear",
        intercept_scaling=10,
        scoring=_log_likelihood,
        random_state=seed,
    )
    return _doubleml(
        data,
        seed,
        make_pipeline(StandardScaler(), LassoCV(alphas=30, eps=0.01)),
        make_pipeline(StandardScaler(), logistic),
    )


def econml(data: Draw, seed: int) -> tuple[float, float]:
    model = LinearDRLearner(discrete_outcome=_is_binary(data.y), random_state=seed)
    inference = model.fit(data.y, data.treatment, W=data.X).ate_inference()
    return float(np.squeeze(inference.mean_point)), float(np.squeeze(inference.stderr_mean))


PEERS: dict[str, Callable[[Draw, int], tuple[float, float]]] = {
    "forest": forest,
    "xgboost": xgboost,
    "lasso": lasso,
    "econml": econml,
}
