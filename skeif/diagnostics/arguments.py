"""Check what the diagnostics are given. A fit's class declares which it offers: no module guesses."""

from numbers import Integral, Real
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skeif.inference import Estimate

# Each diagnostic, and the fitted attribute that it reads.
READS = {
    "arm weights": "weighting_",
    "cohort weights": "cohort_weighting_",
    "period weights": "followers_",
    "policy weights": "support_",
    "hidden confounder": "riesz_variance_",
    "instrument": "stages_",
    "first stage": "first_stage_",
    "trends": "horizon_",
    "trend test": "pretrend_pvalue_",
    "trend steps": "pretrend_steps_",
    "event study": "by_event_time_",
    "survival curves": "at_risk_",
    "incidence curves": "at_risk_",
    "strategy curves": "curves_",
    "curve": "labels_",
    "components": "components_",
    "ranking": "autoc_",
    "discontinuity": "bins_",
    "smoothing": "bandwidth_",
    "homogeneity": "homogeneity_pvalue_",
}
# The manual promises these to any class that sets their attributes, so none need declare them.
OPEN_TO_ALL = ("arm weights", "hidden confounder")


def estimate_of(fit: Any) -> Estimate:
    """An `Estimate` as it is, or the result of a fit, which may be pooled over imputations."""
    result = fit if isinstance(fit, Estimate) else getattr(fit, "result_", None)
    return result if isinstance(result, Estimate) else result_of(fit)


def result_of(fit: Any) -> Estimate:
    """The result of a fitted estimand."""
    if hasattr(fit, "imputed_"):
        raise TypeError(
            "A MultipleImputation holds a fit for each imputed table. Pass one of its estimators_ "
            "or, to plot the pooled estimates, its result_."
        )
    if isinstance(getattr(fit, "result_", None), Estimate):
        return fit.result_
    if hasattr(fit, "conf_int") and hasattr(fit, "fit") and not isinstance(fit, type):
        check_is_fitted(fit)
    hint = "Pass what fit returned."
    if hasattr(fit, "best_estimator_"):
        hint = "Pass the search's best_estimator_."
    elif hasattr(fit, "steps"):
        hint = "Pass the pipeline's last step, pipeline[-1]."
    raise TypeError(f"fit must be a fitted skeif estimand, got a {type(fit).__name__}. {hint}")


def offers(fit: Any, *diagnostics: str) -> bool:
    """Whether the fit offers any of these. One that did not set what is read does not."""
    result_of(fit)
    if hasattr(fit, "skipped_"):
        raise TypeError("A MultiOutcome holds a fit for each outcome. Pass one of its estimators_.")
    declared = {*OPEN_TO_ALL, *fit.description_.offers}
    return any(hasattr(fit, READS[each]) and each in declared for each in diagnostics)


def check_count(n: Any, name: str = "n") -> None:
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise ValueError(f"{name} must be a whole number, 1 or more, got {n!r}.")


def check_share(name: str, share: Any) -> None:
    if not isinstance(share, Real) or not 0 <= float(share) < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, got {share!r}. For 3%, use 0.03.")
