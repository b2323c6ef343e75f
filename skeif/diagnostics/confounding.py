"""How far a hidden confounder could move an estimate.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long story short". One that explains
shares c_y of the outcome's residual variance and c_d of the Riesz representer α biases ψ by at most

    √(E[(Y − μ)²] · E[α²]) · √(c_y · c_d / (1 − c_d)),

a scale that the data give, times a strength that they cannot.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from skeif.diagnostics.arguments import check_share, result_of
from skeif.exceptions import OverlapWarning, warn
from skeif.inference import Estimate
from skeif.utils.arrays import Array


class Sensitivity:
    """What `sensitivity` returns. For a vector estimand each number becomes one per label.

    Attributes
    ----------
    outcome_share, treatment_share : float
        The strength of the supposed confounder.
    bounds : array of shape (2,) or (k, 2)
        The lowest and highest effect that such a confounder allows, sampling error aside.
    robustness_value : float or array of shape (k,)
        The share, equal for outcome and treatment, at which a bound reaches zero.
    labels : list or None
        The names of a vector's entries.
    """

    def __init__(
        self, effect: Estimate, scale: Estimate, outcome_share: float, treatment_share: float
    ) -> None:
        check_share("outcome_share", outcome_share)
        check_share("treatment_share", treatment_share)
        self.outcome_share, self.treatment_share = outcome_share, treatment_share
        self.labels = effect.labels
        self._effect, self._scale = effect, scale
        bias = scale * np.sqrt(outcome_share * treatment_share / (1 - treatment_share))
        self._lower, self._upper = effect - bias, effect + bias
        self.bounds = np.stack([self._lower.value, self._upper.value], axis=-1)
        self.robustness_value = _equal_share(
            np.abs(effect.value) / np.where(scale.value, scale.value, 1)
        )

    def at(self, outcome_share: float, treatment_share: float) -> "Sensitivity":
        """The same analysis for a confounder of another strength."""
        return Sensitivity(self._effect, self._scale, outcome_share, treatment_share)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The bounds widened for sampling error, by alpha / 2 at each end.

        With shares of zero it is the fit's own interval.
        """
        lower, upper = (
            each.within(self._effect.limits).conf_int(alpha) for each in (self._lower, self._upper)
        )
        return np.stack([lower[..., 0], upper[..., 1]], axis=-1)

    def interval_robustness_value(self, alpha: float = 0.05) -> Any:
        """The equal share at which `conf_int(alpha)` reaches zero: 0 if it always holds zero."""
        if self.labels is None:
            return _equal_share(_strength_to_reach_zero(self._effect, self._scale, alpha))
        pairs = zip(self._effect, self._scale, strict=True)
        return _equal_share(np.array([_strength_to_reach_zero(*pair, alpha) for pair in pairs]))

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per label: the estimate, its bounds, their interval and the robustness value."""
        bounds, interval = np.atleast_2d(self.bounds), np.atleast_2d(self.conf_int(alpha))
        columns = {
            "estimate": self._effect.value,
            "lower_bound": bounds[:, 0],
            "upper_bound": bounds[:, 1],
            "lower": interval[:, 0],
            "upper": interval[:, 1],
            "robustness_value": self.robustness_value,
        }
        return pd.DataFrame(columns, index=pd.Index(self.labels or ["effect"], tupleize_cols=False))

    def __repr__(self) -> str:
        return (
            f"Sensitivity at outcome_share={self.outcome_share:g}, treatment_share="
            f"{self.treatment_share:g}, with a 95% interval\n"
            + self.summary().to_string(float_format=lambda value: f"{value:.5g}")
        )


def sensitivity(
    fit: Any, *, outcome_share: float = 0.03, treatment_share: float = 0.03
) -> Sensitivity:
    """Bounds on an effect, if a confounder of a given strength is missing from the covariates.

    Parameters
    ----------
    fit : fitted estimand
        One with `residual_variance_` and `riesz_variance_`: an average effect as a difference,
        a partially linear effect with no instrument, an average derivative or a shift effect.
    outcome_share : float, default 0.03
        The share of the outcome's residual variance that the confounder explains.
    treatment_share : float, default 0.03
        The share of the Riesz representer's mean square that is due to the confounder. For the
        partially linear effect, that is its share of the treatment's residual variance.

    Returns
    -------
    Sensitivity
        With `bounds`, `conf_int(alpha)` and `robustness_value`.
    """
    effect = result_of(fit)
    if not hasattr(fit, "riesz_variance_"):
        raise ValueError(
            f"sensitivity does not apply to this {type(fit).__name__}{_obstacle(fit)}. It bounds "
            "AverageTreatmentEffect as a difference with no outcome missing, PartiallyLinearEffect "
            "with no instrument, AverageDerivative and ShiftEffect."
        )
    # An entry with no weights at all, such as a shift of zero, cannot be biased.
    idle = 1.0 * ((fit.riesz_variance_.value == 0) & (fit.riesz_variance_.stderr == 0))
    riesz = fit.riesz_variance_ + idle
    if fit.residual_variance_.value <= 0:
        raise ValueError(
            "The outcome is predicted exactly, so there is no residual variance for a confounder "
            "to explain. Look for a column of X that records it, and use cv above 1."
        )
    advice = "Regularise the propensity or Riesz model, or calibrate or clip the propensity."
    if not np.all(riesz.value > 0):
        raise ValueError(
            f"The weights are too erratic to bound the bias: their mean square, riesz_variance_, "
            f"is estimated as {np.min(riesz.value):.3g}, and must be positive. {advice}"
        )
    # Errors in the weights bias this estimate down, which makes an effect look more robust.
    if (noise := np.max(riesz.stderr / riesz.value)) > 0.25:
        warn(
            f"The bounds may be too narrow: the weights' mean square, riesz_variance_, has a "
            f"standard error of {noise:.0%} of its value. {advice}",
            OverlapWarning,
        )
    scale: Any = np.sqrt(fit.residual_variance_ * riesz) * (1 - idle)
    return Sensitivity(effect, scale, outcome_share, treatment_share)


def _obstacle(fit: Any) -> str:
    if fit.result_.log_scale:
        return ', a ratio: refit with contrast="difference" and predictions=fit.predictions_'
    if hasattr(fit, "stages_"):
        return ", which rests on an instrument"
    return " with missing outcomes" if getattr(fit, "missing", None) == "adjust" else ""


def _equal_share(strength: Any) -> Any:
    """The c that solves c / √(1 − c) = strength, in a form that cannot cancel."""
    share = 2 * strength / (strength + np.sqrt(strength**2 + 4))
    return share if np.ndim(share) else float(share)


def _strength_to_reach_zero(effect: Estimate, scale: Estimate, alpha: float) -> float:
    size = effect if effect.value > 0 else -effect

    def nearest_end(strength: float) -> float:
        return float((size - scale * strength).conf_int(alpha)[0])

    # The end is concave in the strength, so it crosses zero once.
    return brentq(nearest_end, 0, 2 * size.value / scale.value) if nearest_end(0) > 0 else 0.0
