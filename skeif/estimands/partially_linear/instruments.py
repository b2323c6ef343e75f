"""Inference for an effect that an instrument identifies, which holds if the instrument is weak."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skeif.exceptions import WeakInstrumentWarning, warn
from skeif.inference import Estimate
from skeif.inference.intervals import critical_value

WEAK_F = 10.0


def stages(reduced_form: Estimate, first_stage: Estimate) -> Estimate:
    return Estimate.stack({"reduced_form": reduced_form, "first_stage": first_stage}).against(0)


class InstrumentMixin:
    """For an estimand whose `stages_` hold the instrument's effects on outcome and treatment."""

    stages_: Estimate
    _offers: ClassVar[tuple[str, ...]] = ("instrument",)

    def robust_conf_set(self, alpha: float = 0.05) -> Sequence[tuple[float, float]]:
        """The effects t for which reduced form − t · first stage = 0 is not rejected.

        This Anderson–Rubin set keeps its coverage however weak the instrument. It is a list of
        `(lower, upper)`: one interval, two rays, or the whole line.
        """
        check_is_fitted(self)  # type: ignore[arg-type]
        if not hasattr(self, "stages_"):
            raise ValueError("robust_conf_set needs a fit with instrument=. Use conf_int instead.")
        parts = self.stages_
        variance = parts._variance
        degrees = np.min(variance.degrees[variance.leaning], initial=variance.joint_degrees)
        allowed = critical_value(alpha, degrees) ** 2 * parts.covariance
        # The set is where a·t² − 2b·t + c ≤ 0.
        (c, b), (_, a) = np.outer(parts.value, parts.value) - allowed
        discriminant = b**2 - a * c
        if a <= 0 and discriminant <= 0:
            return [(-np.inf, np.inf)]
        if a == 0:
            return [(float(c / (2 * b)), np.inf) if b > 0 else (-np.inf, float(c / (2 * b)))]
        reach = np.sqrt(max(discriminant, 0))
        lower, upper = sorted([float((b - reach) / a), float((b + reach) / a)])
        return [(lower, upper)] if a > 0 else [(-np.inf, lower), (upper, np.inf)]

    def _warn_if_weak(self) -> None:
        first_stage = self.stages_["first_stage"]
        if abs(first_stage.value) < np.sqrt(WEAK_F) * first_stage.stderr:
            warn(
                f"The instrument is weak: its first-stage F statistic is "
                f"{(first_stage.value / first_stage.stderr) ** 2:.1f}, below {WEAK_F:g}, so conf_int "
                "may not cover. Report robust_conf_set(), which holds however weak it is.",
                WeakInstrumentWarning,
            )
