"""scikit-learn estimators built on efficient influence functions."""

from skeif import calculus, datasets, diagnostics, exceptions, learners
from skeif.calculus.functional import Functional
from skeif.estimands.average_effect import AverageTreatmentEffect, PotentialOutcomeMean
from skeif.estimands.density import AverageDensity
from skeif.estimands.derivative import AverageDerivative
from skeif.estimands.distribution import PotentialOutcomeCDF, QuantileTreatmentEffect
from skeif.estimands.dose_response import DoseResponseCurve
from skeif.estimands.importance import VariableImportance
from skeif.estimands.incremental import IncrementalEffect
from skeif.estimands.individual import ConditionalEffect, OptimalRuleValue
from skeif.estimands.local_effect import LocalAverageTreatmentEffect
from skeif.estimands.mediation import InterventionalDirectEffect
from skeif.estimands.modification import EffectModification, SubgroupEffect
from skeif.estimands.partially_linear import ExpectedConditionalCovariance, PartiallyLinearEffect
from skeif.estimands.shift import ShiftEffect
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
    "AverageDensity",
    "AverageDerivative",
    "AverageTreatmentEffect",
    "ConditionalCDF",
    "ConditionalEffect",
    "ConditionalMean",
    "Covariance",
    "DoseResponseCurve",
    "EffectModification",
    "Estimate",
    "ExpectedConditionalCovariance",
    "Functional",
    "IncrementalEffect",
    "InterventionalDirectEffect",
    "LocalAverageTreatmentEffect",
    "Mean",
    "OptimalRuleValue",
    "PartiallyLinearEffect",
    "PotentialOutcomeCDF",
    "PotentialOutcomeMean",
    "Quantile",
    "QuantileTreatmentEffect",
    "ShiftEffect",
    "SubgroupEffect",
    "TailMean",
    "VariableImportance",
    "bootstrap",
    "calculus",
    "datasets",
    "diagnostics",
    "exceptions",
    "learners",
]
