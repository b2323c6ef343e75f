"""Which diagnostics a fit offers. Its class declares them, and no other module guesses."""

from typing import Any

from skeif.diagnostics.arguments import result_of

# Each diagnostic, and the fitted attribute that it reads.
READS = {
    "arm weights": "weighting_",
    "cohort weights": "cohort_weighting_",
    "period weights": "followers_",
    "hidden confounder": "riesz_variance_",
    "instrument": "stages_",
    "trends": "horizon_",
    "trend test": "pretrend_pvalue_",
    "trend steps": "pretrend_steps_",
    "event study": "by_event_time_",
    "survival curves": "at_risk_",
    "incidence curves": "at_risk_",
    "curve": "labels_",
    "components": "components_",
    "ranking": "autoc_",
    "smoothing": "bandwidth_",
    "homogeneity": "homogeneity_pvalue_",
}
# The manual promises these to any class that sets their attributes, so none need declare them.
OPEN_TO_ALL = ("arm weights", "hidden confounder")


def offers(fit: Any, *diagnostics: str) -> bool:
    """Whether the fit offers any of these. One that did not set what is read does not."""
    result_of(fit)
    declared = {*OPEN_TO_ALL, *fit.description_.offers}
    return any(hasattr(fit, READS[each]) and each in declared for each in diagnostics)
