"""Folds, the declaration of nuisances, and the engine that fits them."""

from skeif.crossfit.nuisance import Features, Loss, Nuisance, Predictions

__all__ = ["Features", "Loss", "Nuisance", "Predictions"]
