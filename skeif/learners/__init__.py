"""Plain scikit-learn estimators for the nuisances."""

from skeif.learners.default import DefaultClassifier, DefaultRegressor
from skeif.learners.linear import LeastSquares, Logistic
