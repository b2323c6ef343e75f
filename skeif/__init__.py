"""scikit-learn estimators built on efficient influence functions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is loaded on first use, so that a program pays only for what it needs.
_MODULES = ("calculus", "datasets", "diagnostics", "exceptions", "learners")
_HOMES = {
    "AverageDensity": "estimands.summaries.density",
    "AverageDerivative": "estimands.doses.derivative",
    "AverageTreatmentEffect": "estimands.average_effects.average_effect",
    "CDF": "estimands.summaries.distribution",
    "ConditionalCDF": "estimands.summaries.distribution",
    "ConditionalEffect": "estimands.who_benefits.individual",
    "ConditionalSlope": "estimands.who_benefits.conditional_slope",
    "ConditionalMean": "estimands.summaries.distribution",
    "Covariance": "estimands.summaries.distribution",
    "CumulativeIncidenceEffect": "estimands.survival.effects",
    "DifferenceInDifferences": "estimands.did.difference_in_differences",
    "DoseResponseCurve": "estimands.doses.dose_response",
    "EffectCurve": "estimands.who_benefits.effect_curve",
    "EffectModification": "estimands.who_benefits.modification",
    "Estimate": "inference",
    "ExpectedConditionalCovariance": "estimands.partially_linear.slope",
    "Functional": "calculus.functional",
    "IncrementalEffect": "estimands.average_effects.incremental",
    "InterventionalDirectEffect": "estimands.average_effects.mediation",
    "LocalAverageTreatmentEffect": "estimands.partially_linear.local_effect",
    "MannWhitneyEffect": "estimands.average_effects.mann_whitney",
    "Mean": "estimands.summaries.distribution",
    "Modify": "estimands.strategies.plans",
    "MultiOutcome": "wrappers.multi_outcome",
    "MultipleImputation": "wrappers.imputation",
    "OptimalRuleValue": "estimands.who_benefits.rule",
    "PartiallyLinearEffect": "estimands.partially_linear.slope",
    "PolicyValue": "estimands.who_benefits.policy_value",
    "PotentialOutcomeCDF": "estimands.average_effects.distribution",
    "PotentialOutcomeMean": "estimands.average_effects.average_effect",
    "Quantile": "estimands.summaries.distribution",
    "QuantileTreatmentEffect": "estimands.average_effects.quantile_effect",
    "RankingCurve": "estimands.who_benefits.ranking_curve",
    "RegressionDiscontinuity": "estimands.discontinuity.regression_discontinuity",
    "RestrictedMeanEffect": "estimands.survival.effects",
    "ShiftEffect": "estimands.doses.shift",
    "StrategyMean": "estimands.strategies.strategy_mean",
    "SubgroupEffect": "estimands.who_benefits.modification",
    "SurvivalEffect": "estimands.survival.effects",
    "TailMean": "estimands.summaries.distribution",
    "TailMeanEffect": "estimands.average_effects.tail_mean",
    "VariableImportance": "estimands.summaries.importance",
    "bootstrap": "wrappers.resampling",
    "combine_imputations": "wrappers.combining",
    "compare": "wrappers.comparing",
    "independent": "wrappers.combining",
    "report": "diagnostics.reporting.page",
}

__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from skeif import calculus, datasets, diagnostics, exceptions, learners
    from skeif.calculus.functional import Functional
    from skeif.diagnostics.reporting.page import report
    from skeif.estimands.average_effects.average_effect import (
        AverageTreatmentEffect,
        PotentialOutcomeMean,
    )
    from skeif.estimands.average_effects.distribution import PotentialOutcomeCDF
    from skeif.estimands.average_effects.incremental import IncrementalEffect
    from skeif.estimands.average_effects.mann_whitney import MannWhitneyEffect
    from skeif.estimands.average_effects.mediation import InterventionalDirectEffect
    from skeif.estimands.average_effects.quantile_effect import QuantileTreatmentEffect
    from skeif.estimands.average_effects.tail_mean import TailMeanEffect
    from skeif.estimands.did.difference_in_differences import DifferenceInDifferences
    from skeif.estimands.discontinuity.regression_discontinuity import RegressionDiscontinuity
    from skeif.estimands.doses.derivative import AverageDerivative
    from skeif.estimands.doses.dose_response import DoseResponseCurve
    from skeif.estimands.doses.shift import ShiftEffect
    from skeif.estimands.partially_linear.local_effect import LocalAverageTreatmentEffect
    from skeif.estimands.partially_linear.slope import (
        ExpectedConditionalCovariance,
        PartiallyLinearEffect,
    )
    from skeif.estimands.strategies.plans import Modify
    from skeif.estimands.strategies.strategy_mean import StrategyMean
    from skeif.estimands.summaries.density import AverageDensity
    from skeif.estimands.summaries.distribution import (
        CDF,
        ConditionalCDF,
        ConditionalMean,
        Covariance,
        Mean,
        Quantile,
        TailMean,
    )
    from skeif.estimands.summaries.importance import VariableImportance
    from skeif.estimands.survival.effects import (
        CumulativeIncidenceEffect,
        RestrictedMeanEffect,
        SurvivalEffect,
    )
    from skeif.estimands.who_benefits.conditional_slope import ConditionalSlope
    from skeif.estimands.who_benefits.effect_curve import EffectCurve
    from skeif.estimands.who_benefits.individual import ConditionalEffect
    from skeif.estimands.who_benefits.modification import EffectModification, SubgroupEffect
    from skeif.estimands.who_benefits.policy_value import PolicyValue
    from skeif.estimands.who_benefits.ranking_curve import RankingCurve
    from skeif.estimands.who_benefits.rule import OptimalRuleValue
    from skeif.inference import Estimate
    from skeif.wrappers.combining import combine_imputations, independent
    from skeif.wrappers.comparing import compare
    from skeif.wrappers.imputation import MultipleImputation
    from skeif.wrappers.multi_outcome import MultiOutcome
    from skeif.wrappers.resampling import bootstrap
else:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"skeif.{_HOMES[name]}"), name)
        if name in (*_MODULES, "base", "crossfit", "data", "targeting"):
            return import_module(f"skeif.{name}")
        raise AttributeError(f"module 'skeif' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
