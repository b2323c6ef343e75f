"""Folds, the declaration of nuisances, and the engine that fits them."""

from skeif.crossfit.fitted import Features
from skeif.crossfit.nuisance import Loss, Nuisance, Predictions

__all__ = ["Features", "Loss", "Nuisance", "Predictions"]
