"""How far a departure from parallel trends could move a difference in differences.

After Rambachan and Roth's relative magnitudes. If no step of the gap between the trends after the
base period exceeds `ratio` times the largest step before it, the bias h periods on is at most

    h · ratio · max |step|.
"""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from skeif.diagnostics.arguments import check_count, offers, result_of
from skeif.inference import Estimate
from skeif.utils.arrays import Array


class TrendSensitivity:
    """What `trend_sensitivity` returns.

    Attributes
    ----------
    ratio : float
        The supposed largest step after treatment, over the largest one before it.
    largest_step : float
        The size of that largest step before treatment.
    bounds : array of shape (2,)
        The lowest and highest effect that such a departure allows, sampling error aside.
    robustness_value : float
        The ratio at which a bound reaches zero.
    """

    def __init__(self, effect: Estimate, steps: Estimate, horizon: Any, ratio: Any) -> None:
        if isinstance(ratio, bool) or not isinstance(ratio, Real) or not 0 <= float(ratio) < np.inf:
            raise ValueError(f"ratio must be a finite number, 0 or more, got {ratio!r}.")
        self.ratio, self.largest_step = float(ratio), float(np.abs(steps.value).max())
        self._effect, self._steps, self._horizon = effect, steps, horizon
        self._biases = steps * horizon  # at a ratio of 1, if each step were the largest
        largest = float(np.abs(self._biases.value).max())
        self.bounds = effect.value + np.array([-1, 1]) * self.ratio * largest
        self.robustness_value = abs(effect.value) / largest if largest else np.inf

    def at(self, ratio: float) -> "TrendSensitivity":
        """The same analysis for another ratio."""
        return TrendSensitivity(self._effect, self._steps, self._horizon, ratio)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The bounds widened for the sampling error of the effect and of the steps.

        It is the union of the intervals for each step being the largest, with either sign, and so
        is conservative. With a ratio of zero it is the fit's own interval.
        """
        return self._interval(self.ratio, alpha)

    def _interval(self, ratio: float, alpha: float) -> Array:
        moved = (self._biases * (sign * ratio) + self._effect for sign in (-1, 1))
        ends = np.vstack([each.conf_int(alpha) for each in moved])
        return np.array([ends.min(), ends.max()])

    def interval_robustness_value(self, alpha: float = 0.05) -> float:
        """The ratio at which `conf_int(alpha)` reaches zero: 0 if it always holds zero."""

        def nearest_end(ratio: float) -> float:
            return float((np.sign(self._effect.value) * self._interval(ratio, alpha)).min())

        if nearest_end(0) <= 0:
            return 0.0
        far = self.robustness_value
        if np.isinf(far):  # every step is zero, and only its noise can reach zero
            noise = self._biases.stderr.max()
            far = abs(self._effect.value) / noise if noise else far
        # The end is concave in the ratio, so it crosses zero once.
        reaches = np.isfinite(far) and nearest_end(100 * far) < 0
        return brentq(nearest_end, 0, 100 * far) if reaches else np.inf

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row: the estimate, its bounds, their interval and the robustness value."""
        names = ["estimate", "lower_bound", "upper_bound", "lower", "upper", "robustness_value"]
        values = [self._effect.value, *self.bounds, *self.conf_int(alpha), self.robustness_value]
        return pd.DataFrame([values], columns=names, index=["effect"])

    def __repr__(self) -> str:
        return (
            f"TrendSensitivity at ratio={self.ratio:g}, with a 95% interval\n"
            + self.summary().to_string(float_format=lambda value: f"{value:.3g}")
        )


def trend_sensitivity(
    fit: Any, ratio: float = 1.0, *, event_time: int | None = None, n_steps: int | None = None
) -> TrendSensitivity:
    """Bounds on a difference in differences, if trends part after treatment as they did before it.

    A step is the move, from one period to the next, of the gap between the cohorts and their
    controls. Those before treatment are the fit's `pretrend_steps_`.

    Parameters
    ----------
    fit : fitted DifferenceInDifferences
    ratio : float, default 1.0
        How large each step after the base period may be, over the largest one before it.
    event_time : int, optional
        Bound this entry of `by_event_time_`, and not `estimate_`.
    n_steps : int, optional
        Compare with only this many steps, the last before treatment. The earliest often rest on
        one small cohort, and are mostly noise.

    Returns
    -------
    TrendSensitivity
        With `bounds`, `conf_int(alpha)` and `robustness_value`.
    """
    effect = result_of(fit)
    if not offers(fit, "trends"):
        raise ValueError(
            f"trend_sensitivity does not apply to this {type(fit).__name__}, which does not assume "
            "parallel trends. Pass a DifferenceInDifferences, or use sensitivity."
        )
    if not offers(fit, "trend steps"):
        raise ValueError(
            "trend_sensitivity needs a step before treatment to compare with, and no cohort is seen "
            "in two successive periods up to its base period. Add earlier periods."
        )
    steps = fit.pretrend_steps_
    if n_steps is not None:
        check_count(n_steps, "n_steps")
        steps = steps[steps.labels[-n_steps:]]
    if event_time is None:
        return TrendSensitivity(effect, steps, fit.horizon_, ratio)
    treated = [each for each in fit.by_event_time_.labels if each >= 0]
    if event_time not in treated:
        raise ValueError(f"event_time must be one of {treated}, got {event_time!r}.")
    return TrendSensitivity(fit.by_event_time_[event_time], steps, fit.horizons_[event_time], ratio)
