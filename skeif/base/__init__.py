"""The road that every estimand travels, the scikit-learn protocol, results and the bootstrap."""

from skeif.base.estimand import BaseEstimand, CrossFitEstimand
from skeif.base.results import Solution

__all__ = ["BaseEstimand", "CrossFitEstimand", "Solution"]
