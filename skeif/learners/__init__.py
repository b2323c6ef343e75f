"""Plain scikit-learn estimators for the nuisances."""

from skeif.learners.default import DefaultClassifier, DefaultRegressor
from skeif.learners.density import KernelDensity
from skeif.learners.linear.least_squares import LeastSquares
from skeif.learners.linear.logistic import Logistic
from skeif.learners.policy_tree.estimator import PolicyTree
from skeif.learners.riesz import RieszRegressor

__all__ = [
    "DefaultClassifier",
    "DefaultRegressor",
    "KernelDensity",
    "LeastSquares",
    "Logistic",
    "PolicyTree",
    "RieszRegressor",
]
