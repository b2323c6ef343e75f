"""Carry a bound on the bias of a difference over to a ratio, or an odds ratio, of the same means.

If a confounder biases the two arms' means by b₁ and b₀, then |b₁| + |b₀| is at most the bound B on
their difference: Cauchy–Schwarz holds within each arm, and again over the two. The ratio's bounds
are its extremes over every way to split B between the arms, so no linear approximation is made.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import bisect, minimize_scalar

from skeif.inference import Estimate
from skeif.utils.arrays import Array

STEPS = 64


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
