"""The learners that an estimand fits when it is given none."""

from skeif.learners.default.estimators import DefaultClassifier, DefaultRegressor

__all__ = ["DefaultClassifier", "DefaultRegressor"]
