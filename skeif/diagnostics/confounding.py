"""How far a hidden confounder could move an estimate.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long story short". One that explains
shares c_y of the outcome's residual variance and c_d of the Riesz representer α biases ψ by at most

    √(E[(Y − μ)²] · E[α²]) · √(c_y · c_d / (1 − c_d)),

a scale that the data give, times a strength that they cannot.

A bound on the bias of a difference carries over to a ratio, or an odds ratio, of the same means.
If a confounder biases the two arms' means by b₁ and b₀, then |b₁| + |b₀| is at most the bound B on
their difference: Cauchy–Schwarz holds within each arm, and again over the two. The ratio's bounds
are its extremes over every way to split B between the arms, so no linear approximation is made.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import bisect, brentq, minimize_scalar

from skeif.diagnostics.arguments import check_share, offers
from skeif.exceptions import OverlapWarning, warn
from skeif.inference import Estimate
from skeif.utils.arrays import Array

STEPS = 64
SIDES = (-1, 1)
ADVICE = "Regularise the propensity or Riesz model, or calibrate or clip the propensity."


@dataclass(frozen=True)
class Ratio:
    """One ratio and its two means. `splits` is the range of the part of B that `arm` may take."""

    effect: Estimate
    arm: Estimate
    reference: Estimate
    odds: bool
    splits: tuple[float, float]

    @property
    def gap(self) -> float:
        """The bias that brings the ratio to 1."""
        fitted = self._contrast(self.arm.value, self.reference.value)
        if np.isclose(fitted, self.effect.value, rtol=1e-12, atol=0):
            return float(abs(self.arm.value - self.reference.value))
        # With repeats the ratio is a mean of ratios, which differs a little from that of the means.
        side, excess = -1 if self.effect.value > 1 else 1, self.effect.value / fitted
        beyond = 2 * max(excess, 1 / excess) * (self.arm.value + self.reference.value)
        return float(
            bisect(lambda bias: self.bound(bias, side) - 1, 0, beyond, xtol=1e-15 * beyond)
        )

    def bound(self, bias: float, side: int) -> float:
        """The lowest (side −1) or the highest (side 1) ratio: 0 or infinity if there is none."""
        if self._leaves_range(bias, side):
            return 0.0 if side < 0 else np.inf
        split = self._worst_split(bias, side)
        return float(self.effect.value * self._factor(bias, side, split))

    def end(self, bias: Estimate, side: int, alpha: float) -> float:
        """That bound, widened for sampling error on the log scale."""
        if self._leaves_range(bias.value, side):
            return 0.0 if side < 0 else np.inf
        # Which split is the worst is estimated too, so the interval is the union over the candidates.
        ends = []
        for split in {*self.splits, self._worst_split(bias.value, side)}:
            moved = self.arm + bias * (side * split), self.reference - bias * (side * (1 - split))
            ratio = self.effect * (
                self._contrast(*moved) / self._contrast(self.arm, self.reference)
            )
            with np.errstate(over="ignore"):
                ends.append(ratio.within(None).against(1, log_scale=True).conf_int(alpha))
        return float(np.min(ends) if side < 0 else np.max(ends))

    def _contrast(self, arm: Any, reference: Any) -> Any:
        return (arm / (1 - arm)) / (reference / (1 - reference)) if self.odds else arm / reference

    def _moved(self, bias: float, side: int, split: Any) -> tuple[Any, Any]:
        arm, reference = self.arm.value, self.reference.value
        return arm + bias * (side * split), reference - bias * (side * (1 - split))

    def _factor(self, bias: float, side: int, split: Any) -> Any:
        fitted = self._contrast(self.arm.value, self.reference.value)
        return self._contrast(*self._moved(bias, side, split)) / fitted

    def _leaves_range(self, bias: float, side: int) -> bool:
        means: Array = np.array(self._moved(bias, side, np.array(self.splits)))
        return bool(means.min() <= 0 or (self.odds and means.max() >= 1))

    def _worst_split(self, bias: float, side: int) -> float:
        def loss(split: Any) -> Any:
            return -side * np.log(self._factor(bias, side, split))

        splits = np.linspace(*self.splits, STEPS + 1)
        best = int(np.argmin(loss(splits)))
        if best in (0, STEPS):  # always so for a plain ratio
            return float(splits[best])
        around = splits[best - 1], splits[best + 1]
        return float(minimize_scalar(loss, bounds=around, method="bounded").x)


def ratios_of(fit: Any) -> list[Ratio]:
    """The entries of a fit whose contrast is a ratio."""
    parameters, means = fit.description_.parameters, fit.means_
    levels = [level for level in means.labels if level != fit.reference_]
    effects = [fit.result_] if fit.labels_ is None else list(fit.result_)
    # An arm's mean among its own rows is observed, so all the bias falls on the other arm.
    splits = {"all": (0.0, 1.0), "treated": (0.0, 0.0), "control": (1.0, 1.0)}
    shared = parameters["contrast"] == "odds_ratio", splits[parameters["population"]]
    return [
        Ratio(effect, means[level], means[fit.reference_], *shared)
        for effect, level in zip(effects, levels, strict=True)
    ]


class Sensitivity:
    """What `sensitivity` returns. For a vector estimand each number becomes one per label.

    Attributes
    ----------
    outcome_share, treatment_share : float
        The strength of the supposed confounder.
    bounds : array of shape (2,) or (k, 2)
        The lowest and highest effect that such a confounder allows, sampling error aside.
    robustness_value : float or array of shape (k,)
        The share, equal for outcome and treatment, at which a bound reaches `null`.
    null : float
        The value that means no effect: 0, or 1 for a ratio.
    labels : list or None
        The names of a vector's entries.
    """

    def __init__(
        self,
        effect: Estimate,
        scale: Estimate,
        outcome_share: float,
        treatment_share: float,
        ratios: Sequence[Ratio] = (),
    ) -> None:
        check_share("outcome_share", outcome_share)
        check_share("treatment_share", treatment_share)
        self.outcome_share, self.treatment_share = outcome_share, treatment_share
        self.labels, self.null = effect.labels, 1.0 if ratios else 0.0
        self._effect, self._scale, self._ratios = effect, scale, ratios
        self._strength = float(strength_of(outcome_share, treatment_share))
        biases = self._strength * np.atleast_1d(scale.value)
        if ratios:
            pairs = zip(ratios, biases, strict=True)
            bounds = np.array([[each.bound(bias, side) for side in SIDES] for each, bias in pairs])
        else:
            bounds = np.atleast_1d(effect.value)[:, None] + np.outer(biases, SIDES)
        self.bounds = bounds[0] if self.labels is None else bounds
        gap = np.reshape([each.gap for each in ratios] or effect.value, np.shape(effect.value))
        self.robustness_value = _equal_share(np.abs(gap) / np.where(scale.value, scale.value, 1))

    def at(self, outcome_share: float, treatment_share: float) -> "Sensitivity":
        """The same analysis for a confounder of another strength."""
        return Sensitivity(self._effect, self._scale, outcome_share, treatment_share, self._ratios)

    def __getitem__(self, label: Any) -> "Sensitivity":
        """The analysis of one entry of a vector."""
        effect, shares = self._effect[label], (self.outcome_share, self.treatment_share)
        ratios = [self._ratios[self.labels.index(label)]] if self._ratios else []
        return Sensitivity(effect, self._scale[label], *shares, ratios)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The bounds widened for sampling error, by alpha / 2 at each end.

        With shares of zero it is the fit's own interval.
        """
        if self.labels is not None:
            return np.array([self[label].conf_int(alpha) for label in self.labels])
        ends = [self._end(self._strength, side, alpha) for side in SIDES]
        return np.clip(ends, *self._effect.limits)

    def _end(self, strength: float, side: int, alpha: float) -> float:
        bias = self._scale * strength
        if self._ratios:
            return self._ratios[0].end(bias, side, alpha)
        moved = (self._effect + bias * side).within(self._effect.limits)
        return float(moved.conf_int(alpha)[int(side > 0)])

    def interval_robustness_value(self, alpha: float = 0.05) -> Any:
        """The equal share at which `conf_int(alpha)` reaches no effect: 0 if it always holds that."""
        if self.labels is not None:
            return np.array([self[label].interval_robustness_value(alpha) for label in self.labels])
        side = -1 if self._effect.value > self.null else 1

        def margin(strength: float) -> float:
            return max(-side * (self._end(strength, side, alpha) - self.null), -1e300)

        if margin(0) <= 0:
            return 0.0
        # The end has passed no effect before the bound itself does, and crosses it once.
        far = 1.001 * strength_of(self.robustness_value, self.robustness_value)
        return float(_equal_share(brentq(margin, 0, far)))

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
        One with `residual_variance_` and `riesz_variance_`: an average effect in any contrast,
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
    check_terms(fit, "sensitivity")
    effect, idle = fit.result_, _idle(fit)
    riesz = fit.riesz_variance_ + idle
    # Errors in the weights bias this estimate down, which makes an effect look more robust.
    if (noise := np.max(riesz.stderr / riesz.value)) > 0.25:
        warn(
            f"The bounds may be too narrow: the weights' mean square, riesz_variance_, has a "
            f"standard error of {noise:.0%} of its value. {ADVICE}",
            OverlapWarning,
        )
    scale: Any = np.sqrt(fit.residual_variance_ * riesz) * (1 - idle)
    ratios = ratios_of(fit) if effect.log_scale else ()
    return Sensitivity(effect, scale, outcome_share, treatment_share, ratios)


def strength_of(outcome_share: Any, treatment_share: Any) -> Any:
    """The factor of the bound that the confounder's two shares give."""
    return np.sqrt(outcome_share * treatment_share / (1 - treatment_share))


def widest_share(max_share: float | None, reach: float, margin: float) -> float:
    """Where a plot's axis of shares ends: at `max_share` or else at `margin` times `reach`."""
    if max_share is None:
        max_share = float(np.clip(min(margin * reach, (1 + reach) / 2), 0.05, 0.999))
    check_share("max_share", max_share)
    return max_share


def check_terms(fit: Any, diagnostic: str) -> None:
    """Raise unless the fit has the two terms of the bound, and both are positive."""
    if not offers(fit, "hidden confounder"):
        raise ValueError(
            f"{diagnostic} does not apply to this {type(fit).__name__}{_obstacle(fit)}. It is for "
            "AverageTreatmentEffect with no outcome missing, PartiallyLinearEffect with no "
            "instrument or link, AverageDerivative and ShiftEffect."
        )
    if fit.residual_variance_.value <= 0:
        raise ValueError(
            "The outcome is predicted exactly, so there is no residual variance for a confounder "
            "to explain. Look for a column of X that records it, and use cv above 1."
        )
    if not 0 < (least := np.min(fit.riesz_variance_.value + _idle(fit))) < np.inf:
        raise ValueError(
            f"The weights are too erratic to bound the bias: their mean square, riesz_variance_, "
            f"is estimated as {least:.3g}, and must be positive. {ADVICE}"
        )


def _idle(fit: Any) -> Any:
    """1 for an entry with no weights at all, such as a shift of zero, which cannot be biased."""
    return 1.0 * ((fit.riesz_variance_.value == 0) & (fit.riesz_variance_.stderr == 0))


def _obstacle(fit: Any) -> str:
    if "denominator" in fit.description_.names:
        return ", whose outcome is a ratio metric"
    if fit.description_.question.reading == "lift":
        return ', whose contrast is a lift: use contrast="ratio"'
    if offers(fit, "trends"):
        return ", which rests on parallel trends: use trend_sensitivity"
    if "instrument" in fit.description_.names:
        return ", which rests on an instrument"
    return " with missing outcomes" if getattr(fit, "missing", None) == "adjust" else ""


def _equal_share(strength: Any) -> Any:
    """The c that solves c / √(1 − c) = strength, in a form that cannot cancel."""
    share = 2 * strength / (strength + np.sqrt(strength**2 + 4))
    return share if np.ndim(share) else float(share)
