"""Weighted quantiles, and the slope that turns a CDF's influence into a quantile's."""

import numpy as np
from scipy import special

from skeif.exceptions import warn
from skeif.utils.arrays import Array, effective_size


class Distribution:
    """The weighted empirical distribution of some numbers."""

    def __init__(self, values: Array, weights: Array) -> None:
        kept = weights > 0
        order = np.argsort(values[kept])
        self.values = values[kept][order]
        self.cumulative = np.cumsum(weights[kept][order]) / weights.sum()
        self.size = effective_size(weights)

    def quantile(self, level: float) -> float:
        """The smallest value at which the CDF reaches `level`."""
        position = np.searchsorted(self.cumulative, level - 1e-11)  # rounding in the running sum
        return float(self.values[min(int(position), len(self.values) - 1)])

    def cdf(self, point: float, *, strict: bool = False) -> float:
        """The share at or, if `strict`, only below `point`."""
        count = np.searchsorted(self.values, point, side="left" if strict else "right")
        return float(self.cumulative[count - 1]) if count else 0.0

    def sparsity(self, level: float) -> float:
        """One over the density at a quantile, as a difference quotient of the quantile function.

        The window is Bofinger's. It is measured in probability, so it adapts to skew and heavy
        tails. On a mass point it is widened until it holds two values, to stay above zero.
        """
        level = float(np.clip(level, 0.5 / self.size, 1 - 0.5 / self.size))
        score = special.ndtri(level)
        height = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        reach = (4.5 * height**4 / (2 * score**2 + 1) ** 2 / self.size) ** 0.2
        while True:
            lower, upper = max(level - reach, 0.0), min(level + reach, 1.0)
            spread = self.quantile(upper) - self.quantile(lower)
            if spread > 0 or not upper - lower < 1:  # a NaN must end the search too
                return spread / (upper - lower)
            reach *= 1.5

    def warn_if_irregular(self, level: float, subject: str, point: float | None = None) -> None:
        """Warn where the normal interval fails: on a mass point, or with few rows beyond."""
        point = self.quantile(level) if point is None else point
        ties = np.searchsorted(self.values, point, "right") - np.searchsorted(self.values, point)
        mass = self.cdf(point) - self.cdf(point, strict=True)
        # Ties matter once they outweigh the sampling error of the CDF.
        if ties > 4 and mass > np.sqrt(max(level * (1 - level), 0) / self.size):
            warn(
                f"{subject} lies on a mass point: {mass:.0%} of the outcomes are tied at {point:g}. "
                "It has no influence function there, so its interval is only a rough guide. "
                "Estimate the CDF at that point instead."
            )
        elif (beyond := min(level, 1 - level) * self.size) < 5:
            warn(
                f"{subject} has about {max(beyond, 0):.0f} effective rows beyond it, too few for a "
                "reliable interval. Choose a level nearer the middle."
            )

    def below(self, values: Array, level: float) -> Array:
        """1{value ≤ quantile}, with rows at the quantile counted in part so the mean is `level`."""
        point = self.quantile(level)
        under = self.cdf(point, strict=True)
        part = np.clip((level - under) / (self.cdf(point) - under), 0, 1)
        return (values < point) + part * (values == point)
