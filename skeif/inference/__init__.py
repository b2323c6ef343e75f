"""A value with its influence function, and the inference that follows from it."""

from skeif.inference.estimate import Estimate

__all__ = ["Estimate"]
