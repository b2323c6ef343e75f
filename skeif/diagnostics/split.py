"""The check of an experiment's split, which `fit` made while it had the rows."""

from typing import Any

from skeif.checks.split import SampleRatio
from skeif.diagnostics.arguments import result_of


def sample_ratio(fit: Any) -> SampleRatio:
    """Compare the arms' sizes with those that the known `propensity` implies.

    A mismatch means that rows were lost or assigned otherwise than designed, which can bias every
    estimate. The test is Pearson's. With weights, with several arms in a cluster, or with fewer than
    100 units expected in an arm, it is a binomial test of each arm at its effective size.

    Parameters
    ----------
    fit : fitted estimand, or a wrapper of several fits
        It must have been given `propensity=`.

    Returns
    -------
    SampleRatio
    """
    single = fit.estimators_ if hasattr(fit, "estimators_") and hasattr(fit, "result_") else [fit]
    fit = next(iter(single.values() if isinstance(single, dict) else single))
    result_of(fit)
    for found in fit._sample_ratios.values():
        return found  # type: ignore[no-any-return]
    raise ValueError(
        "sample_ratio does not apply to this fit, which does not know the design's probabilities. "
        "Pass them to fit, as in propensity=0.5."
    )
