"""Ask the commonest learners about plain numbers directly. Their checks outlast a small prediction.

Only these very classes are known, since a subclass may predict in its own way.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from skeif.utils.arrays import Array

LIGHTGBM = ("LGBMRegressor", "LGBMClassifier")


def is_line(learner: Any) -> bool:
    return type(learner) in (LinearRegression, LogisticRegression)


def is_lightgbm(learner: Any) -> bool:
    kind = type(learner)
    return kind.__module__ == "lightgbm.sklearn" and kind.__name__ in LIGHTGBM


def of(learner: Any) -> Any:
    """What predicts from an array of doubles as this fitted learner does, or None."""
    if is_line(learner):
        softmax = getattr(learner, "multi_class", None) == "multinomial"  # before version 1.8
        return None if softmax or np.size(learner.intercept_) > 1 else Line(learner)
    if is_lightgbm(learner) and not callable(learner.objective):
        given = learner.booster_.params  # a few of them, such as pred_early_stop, are for predict
        if "num_threads" in given and not any("pred" in name for name in given):
            return Trees(learner)
    return None


@dataclass(frozen=True, eq=False)
class Bare:
    learner: Any

    @property
    def classes_(self) -> Any:
        return self.learner.classes_


class Line(Bare):
    """A linear regression or a logistic one of two classes. Gaps are left for it to refuse."""

    def predict(self, X: Array) -> Any:
        if not np.isfinite(X).all():
            return self.learner.predict(X)
        return X @ self.learner.coef_ + self.learner.intercept_

    def predict_proba(self, X: Array) -> Any:
        if not np.isfinite(X).all():
            return self.learner.predict_proba(X)
        return _both_classes(expit(X @ self.learner.coef_.T + self.learner.intercept_)[:, 0])


class Trees(Bare):
    """The booster inside one of LightGBM's estimators."""

    def predict(self, X: Array) -> Any:
        booster = self.learner.booster_
        return booster.predict(X, num_threads=booster.params["num_threads"])

    def predict_proba(self, X: Array) -> Any:
        found = self.predict(X)
        return found if found.ndim == 2 else _both_classes(found)


def _both_classes(second: Array) -> Array:
    return np.column_stack([1 - second, second])
