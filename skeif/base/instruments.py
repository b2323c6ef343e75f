"""Inference for an effect that an instrument identifies, which holds if the instrument is weak."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, special
from sklearn.utils.validation import check_is_fitted

from skeif.exceptions import WeakInstrumentWarning, warn
from skeif.inference import Estimate
from skeif.inference.display import label_text, listed
from skeif.inference.intervals import check_alpha, critical_value
from skeif.utils.arrays import Array

WEAK_F = 10.0


def stages(reduced_form: Estimate, first_stage: Estimate) -> Estimate:
    return Estimate.stack({"reduced_form": reduced_form, "first_stage": first_stage}).against(0)


class InstrumentMixin:
    """For an estimand whose `stages_` hold the instrument's effects on outcome and treatment."""

    stages_: Estimate
    result_: Estimate
    labels_: Any
    _offers: ClassVar[tuple[str, ...]] = ("instrument",)
    _statistics: ClassVar[Mapping[str, str]] = {
        "first_stage_f_": "First-stage F",
        "overidentification_pvalue_": "Overidentification p-value",
    }

    def robust_conf_set(self, alpha: float = 0.05) -> Sequence[tuple[float, float]]:
        """The effects t for which reduced form − t · first stage = 0 is not rejected.

        This Anderson–Rubin set keeps its coverage however weak the instrument. It is a list of
        `(lower, upper)`: one interval, two rays, or the whole line. With several instruments it
        can have more pieces, and is empty if they agree on no effect.
        """
        check_is_fitted(self)  # type: ignore[arg-type]
        if not hasattr(self, "stages_"):
            raise ValueError("robust_conf_set needs a fit with instrument=. Use conf_int instead.")
        if self.labels_ is not None:
            raise ValueError(
                "robust_conf_set is for one treatment with no modifiers. For several slopes, "
                "first_stage_f_ says whether conf_int can be trusted."
            )
        parts = self.stages_
        variance = parts._variance
        degrees = np.min(variance.degrees[variance.leaning], initial=variance.joint_degrees)
        if parts._design.local:  # a few rows near a point make up the variance
            degrees = min(degrees, self.result_.degrees_of_freedom or np.inf)
        if len(parts.labels) > 2:
            return _not_rejected(parts.value, parts.covariance, degrees, alpha)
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

    def _measure_strength(self) -> None:
        """Set `first_stage_f_`, unless the formula gave it."""
        if not hasattr(self, "first_stage_f_"):
            first_stage = self.stages_["first_stage"]
            with np.errstate(divide="ignore", invalid="ignore"):
                self.first_stage_f_: Any = float(
                    np.divide(first_stage.value, first_stage.stderr) ** 2
                )

    def _warn_if_weak(self) -> None:
        self._measure_strength()
        strength, several = self.first_stage_f_, len(self.stages_.labels) > 2
        if several and np.isnan(strength).any():
            message = (
                "The instruments may be weak: there are too few clusters or rows to measure the "
                "strength of so many, and first_stage_f_ is NaN. Use fewer instruments."
            )
        elif not np.any(strength < WEAK_F):
            return
        elif np.ndim(strength):
            pairs = zip(self.labels_, strength, strict=True)
            weak = [f"{f:.1f} for {label_text(label)}" for label, f in pairs if f < WEAK_F]
            message = (
                f"The instruments are weak: the conditional first-stage F statistic is "
                f"{listed(weak, 6)}, below {WEAK_F:g}, so conf_int may not cover. They must move "
                "each term in a way of its own. Use fewer treatments or modifiers."
            )
        else:
            subject = "instruments are weak: their" if several else "instrument is weak: its"
            message = (
                f"The {subject} first-stage F statistic is {strength:.1f}, below {WEAK_F:g}, so "
                "conf_int may not cover. Report robust_conf_set(), which holds however weak "
                f"{'they are' if several else 'it is'}."
            )
        warn(message, WeakInstrumentWarning)


def _not_rejected(
    values: Array, covariance: Array, degrees: float, alpha: float
) -> list[tuple[float, float]]:
    """The Anderson–Rubin set, from several instruments' reduced forms and then their first stages.

    With g(t) the first less t times the second, t is kept if critical · cov g − g g′ has no negative
    eigenvalue. That matrix is quadratic in t, so the ends solve a quadratic eigenvalue problem.
    """
    check_alpha(alpha)
    count = len(values) // 2
    if degrees < count:
        return [(-np.inf, np.inf)]
    critical = special.chdtri(count, alpha)
    if degrees < np.inf:  # Hotelling's, as in joint_pvalue
        remaining = degrees - count + 1
        critical = special.fdtri(count, remaining, 1 - alpha) * degrees * count / remaining
    above, below = np.sqrt(np.diag(covariance)).reshape(2, count)
    unit = np.median(above / below)
    sizes = np.r_[unit * below, below]
    slack = (critical * covariance - np.outer(values, values)) / np.outer(sizes, sizes)
    constant, cross, square = slack[:count, :count], slack[:count, count:], slack[count:, count:]
    linear, zero, one = -cross - cross.T, np.zeros((count, count)), np.eye(count)
    roots = linalg.eigvals(
        np.block([[zero, one], [-constant, -linear]]), linalg.block_diag(one, square)
    )
    ends = [-np.inf, *np.unique(roots[np.isfinite(roots) & (roots.imag == 0)].real), np.inf]
    found: list[tuple[float, float]] = []
    for lower, upper in pairwise(ends):
        t = np.tan(np.mean(np.arctan([lower, upper])))
        if np.linalg.eigvalsh(constant + t * linear + t**2 * square)[0] >= 0:
            found.append((float(unit * lower), float(unit * upper)))
    return found
