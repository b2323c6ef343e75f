"""Linear and logistic regression that fit all the folds of a cross-fit together."""

from skeif.learners.linear.least_squares import LeastSquares
from skeif.learners.linear.logistic import Logistic

__all__ = ["LeastSquares", "Logistic"]
