"""How much of an experiment's variance its covariates removed."""

import operator
from collections.abc import Hashable
from typing import Any

import numpy as np

from skeif.data.cluster_sizes import size_factors
from skeif.diagnostics.weights import Weighting, arm_weighting
from skeif.inference import Estimate
from skeif.utils.arrays import Array


def compares_means(fit: Any) -> bool:
    """Whether the result is a difference, a ratio or a lift of the arms' `means_`."""
    contrast = fit.description_.parameters.get("contrast")
    means = getattr(fit, "means_", None)
    if contrast not in ("difference", "ratio", "lift") or not isinstance(means, Estimate):
        return False
    others = [level for level in means.labels if level != fit.reference_]
    return len(others) < len(means.labels) and (fit.labels_ or others[:1]) == others


def variance_saved(fit: Any) -> dict[Hashable, float]:
    """For each arm but the reference, 1 − its contrast's variance over that with no covariates.

    It is empty unless the propensities are known, since the plain contrast is otherwise biased.
    """
    asked = fit.description_.parameters
    everyone = asked.get("population") == "all" and not asked.get("fixed_covariates")
    if not (everyone and fit.description_.design["known"] and compares_means(fit)):
        return {}
    weighting, means = arm_weighting(fit, "The variance saved"), fit.means_
    adjusted = list(means)
    plain = [_unadjusted(mean, weighting, code) for code, mean in enumerate(adjusted)]
    contrast = operator.sub if asked["contrast"] == "difference" else operator.truediv
    reference, saved = weighting.arms.reference, {}
    for code in weighting.arms.others:
        after, before = (contrast(each[code], each[reference]).stderr for each in (adjusted, plain))
        saved[means.labels[code]] = 1 - (after / before) ** 2 if before > 0 else np.nan
    return saved


def _unadjusted(mean: Estimate, weighting: Weighting, code: int) -> Estimate:
    """An arm's mean with the influence of the plain one, which needs no outcome and no new fit:

        w (Y − ψ) = [w (Y − μ) + μ − ψ] + (w − 1) (μ − ψ).

    For a ratio metric, μ − ψ becomes (μ_Y − ψ μ_D) / E[D].
    """
    own, predicted = weighting["sample_weight"], weighting.predicted("outcome", code)
    explained: Array = predicted - mean.value
    if "denominator" in weighting.fit.description_.names:
        below = weighting.predicted("denominator", code)
        if factors := size_factors(mean._design, weighting.arms):
            predicted, below = predicted * factors[code], below * factors[code]
        explained = (predicted - mean.value * below) / np.average(below, weights=own)
    removed = (weighting["weight"] * weighting.arms.masks[code] - own) * explained
    return mean + Estimate(0.0, removed, rows=mean._design)
