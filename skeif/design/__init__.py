"""How the rows were sampled, and the folds, resamples and covariance that follow from it."""

from skeif.design.sampling import Design

__all__ = ["Design"]
