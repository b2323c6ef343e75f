"""scikit-learn estimators built on efficient influence functions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is loaded on first use, so that a program pays only for what it needs.
_MODULES = ("calculus", "datasets", "diagnostics", "exceptions", "learners")
_HOMES = {
    "AverageDensity": "estimands.density",
    "AverageDerivative": "estimands.derivative",
    "AverageTreatmentEffect": "estimands.average_effect",
    "CDF": "estimands.summaries",
    "ConditionalCDF": "estimands.summaries",
    "ConditionalEffect": "estimands.individual",
    "ConditionalMean": "estimands.summaries",
    "Covariance": "estimands.summaries",
    "DoseResponseCurve": "estimands.dose_response",
    "EffectModification": "estimands.modification",
    "Estimate": "inference",
    "ExpectedConditionalCovariance": "estimands.partially_linear",
    "Functional": "calculus.functional",
    "IncrementalEffect": "estimands.incremental",
    "InterventionalDirectEffect": "estimands.mediation",
    "LocalAverageTreatmentEffect": "estimands.local_effect",
    "Mean": "estimands.summaries",
    "OptimalRuleValue": "estimands.individual",
    "PartiallyLinearEffect": "estimands.partially_linear",
    "PotentialOutcomeCDF": "estimands.distribution",
    "PotentialOutcomeMean": "estimands.average_effect",
    "Quantile": "estimands.summaries",
    "QuantileTreatmentEffect": "estimands.distribution",
    "ShiftEffect": "estimands.shift",
    "SubgroupEffect": "estimands.modification",
    "TailMean": "estimands.summaries",
    "VariableImportance": "estimands.importance",
    "bootstrap": "resampling",
}

__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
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
    from skeif.estimands.partially_linear import (
        ExpectedConditionalCovariance,
        PartiallyLinearEffect,
    )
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
else:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"skeif.{_HOMES[name]}"), name)
        if name in (*_MODULES, "base", "crossfit", "data", "targeting"):
            return import_module(f"skeif.{name}")
        raise AttributeError(f"module 'skeif' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
