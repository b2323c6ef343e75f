"""Plain scikit-learn estimators for the nuisances."""

from skeif.learners.linear import LeastSquares, Logistic
