"""VanderWeele and Ding's E-value: how strong a hidden confounder must be to explain a risk ratio."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skeif.diagnostics.arguments import result_of
from skeif.inference import Estimate
from skeif.inference.labels import gather

WAY_OUT = "Pass a fit of a binary outcome's risks, or a ratio's Estimate on the log scale."


@dataclass(frozen=True, eq=False)
class EValue:
    """What `e_value` returns. For a vector estimand each number becomes one per label.

    Attributes
    ----------
    estimate : float or array of shape (k,)
        The E-value of the estimated ratio.
    limit : float or array of shape (k,)
        That of the interval's end which is nearer to 1. It is 1 if the interval holds 1.
    ratio : Estimate
        The risk ratio that they belong to, with its labels.
    """

    estimate: Any
    limit: Any
    ratio: Estimate


def e_value(fit: Any, *, alpha: float = 0.05) -> EValue:
    """The least risk ratio that a hidden confounder needs, with both treatment and outcome.

    A weaker one cannot explain the effect away. For a ratio r ≥ 1 it is r + √(r (r − 1)), and a
    ratio below 1 is inverted first.

    Parameters
    ----------
    fit : fitted estimand or Estimate
        A fit of a ratio or a lift, or any that gives the arms' risks, whose ratio is then taken.
        An `Estimate` must be a ratio on the log scale, and is taken for one of risks, not odds.
    alpha : float, default 0.05
        The interval behind `limit` has the level 1 − alpha.

    Returns
    -------
    EValue
    """
    ratio = fit if isinstance(fit, Estimate) else _risk_ratio(fit)
    if not ratio.log_scale or np.any(ratio.value <= 0):
        raise ValueError(
            f"{ratio!r} is not a positive ratio on the log scale. For a quotient of two risks, pass "
            "(treated / untreated).against(1, log_scale=True); for a lift, add 1."
        )
    lower, upper = ratio.conf_int(alpha).T
    return EValue(_strength(ratio.value), _strength(np.clip(1.0, lower, upper)), ratio)


def _strength(ratio: Any) -> Any:
    larger = np.maximum(ratio, 1 / ratio)
    found = larger + np.sqrt(larger * (larger - 1))
    return found if np.ndim(found) else float(found)


def _risk_ratio(fit: Any) -> Estimate:
    result = result_of(fit)
    if not hasattr(fit, "description_"):
        raise TypeError("e_value takes the fit of one outcome. Pass one of estimators_.")
    contrast = fit.description_.parameters.get("contrast")
    if contrast in ("ratio", "lift"):
        return result if contrast == "ratio" else result + 1
    risks, levels = getattr(fit, "means_", result), fit.description_.sizes.get("treatment", {})
    # Each risk's arm, and what else its label says, such as the time.
    places = [each if isinstance(each, tuple) else (each,) for each in risks.labels or ()]
    own = hasattr(fit, "means_") or risks.labels == list(levels)
    bounded = np.all(risks.limits[0] == 0) and np.all(risks.limits[1] == 1)
    if not (own and bounded and places and {place[0] for place in places} == set(levels)):
        raise ValueError(f"e_value does not apply to this fit, which has no arms' risks. {WAY_OUT}")
    if np.any(risks.value <= 0):
        raise ValueError(
            f"An arm's risk is not positive in {risks!r}, so there is no ratio to explain. Use more "
            'rows or, if every arm has events, method="tmle".'
        )
    by_place = dict(zip(places, risks, strict=True))
    ratios = {
        place if place[1:] else place[0]: risk / by_place[(fit.reference_, *place[1:])]
        for place, risk in by_place.items()
        if place[0] != fit.reference_
    }
    return gather(ratios, single=len(ratios) == 1).against(1, log_scale=True)  # type: ignore[no-any-return]
