"""scikit-learn estimators built on efficient influence functions."""

from skeif import datasets, exceptions, learners
from skeif.estimands.average_effect import AverageTreatmentEffect, PotentialOutcomeMean
from skeif.estimands.local_effect import LocalAverageTreatmentEffect
from skeif.estimands.partially_linear import ExpectedConditionalCovariance, PartiallyLinearEffect
from skeif.estimands.summaries import (
    CDF,
    ConditionalCDF,
    ConditionalMean,
    Covariance,
    Mean,
    Quantile,
    TailMean,
)
from skeif.inference import Estimate
from skeif.resampling import bootstrap

__version__ = "0.1.0"

__all__ = [
    "CDF",
    "AverageTreatmentEffect",
    "ConditionalCDF",
    "ConditionalMean",
    "Covariance",
    "Estimate",
    "ExpectedConditionalCovariance",
    "LocalAverageTreatmentEffect",
    "Mean",
    "PartiallyLinearEffect",
    "PotentialOutcomeMean",
    "Quantile",
    "TailMean",
    "bootstrap",
    "datasets",
    "exceptions",
    "learners",
]
