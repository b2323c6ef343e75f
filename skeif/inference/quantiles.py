"""A quantile as an estimand, and the slope that turns a CDF's influence into a quantile's."""

import re
from collections.abc import Iterable

import numpy as np
from scipy import special
from sklearn.isotonic import isotonic_regression

from skeif.exceptions import warn
from skeif.inference.display import listed
from skeif.utils.arrays import Array, effective_size
from skeif.utils.quantiles import empirical_cdf


class Distribution:
    """The weighted empirical distribution of some numbers."""

    def __init__(self, values: Array, weights: Array) -> None:
        self.values, self.cumulative = empirical_cdf(values, weights)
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

    def mass_at(self, point: float, level: float) -> float:
        """The share tied at a quantile if it outweighs the CDF's sampling error, and else zero."""
        ties = np.searchsorted(self.values, point, "right") - np.searchsorted(self.values, point)
        mass = self.cdf(point) - self.cdf(point, strict=True)
        return mass if ties > 4 and mass > np.sqrt(max(level * (1 - level), 0) / self.size) else 0.0

    def below(self, values: Array, level: float) -> Array:
        """1{value ≤ quantile}, with rows at the quantile counted in part so the mean is `level`."""
        point = self.quantile(level)
        under = self.cdf(point, strict=True)
        part = np.clip((level - under) / (self.cdf(point) - under), 0, 1)
        return (values < point) + part * (values == point)

    def influence(self, values: Array, level: float) -> Array:
        """The influence function of a quantile θ at `values`: (level − 1{value ≤ θ}) / f(θ)."""
        return (level - self.below(values, level)) * self.sparsity(level)


class SignedDistribution(Distribution):
    """The nearest distribution to one with weights of both signs, whose CDF may fall in places.

    The CDF is made monotone by isotonic regression, so its quantiles follow any rising transformation
    of the values. `deepest_fall` holds the ends of the range whose own weight is the most negative.
    """

    def __init__(self, values: Array, weights: Array) -> None:
        values, weights = values[weights != 0], weights[weights != 0]
        distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        totals = np.bincount(codes, weights).cumsum()
        raw = np.append(totals[:-1] / (totals[-1] or np.abs(weights).sum()), 1.0)
        mass = np.bincount(codes, np.abs(weights))
        monotone = isotonic_regression(raw, sample_weight=mass, y_min=0, y_max=1)
        rises = np.diff(monotone, prepend=0) > 0
        self.values = np.repeat(distinct[rises], counts[rises])
        self.cumulative = np.repeat(monotone[rises], counts[rises])
        self.size = max(float(totals[-1] ** 2 / (weights @ weights)), 1.0)
        before = np.append(0, raw[:-1])
        last = int(np.argmax(np.maximum.accumulate(before) - raw))
        self.deepest_fall = distinct[np.argmax(before[: last + 1])], distinct[last]


def warn_if_irregular(
    quantiles: Iterable[tuple[str, Distribution, float, float]], also: Iterable[str] = ()
) -> None:
    """Warn once of all quantiles whose interval fails: on a mass point, or with few rows beyond.

    Each is given as its name, its distribution, its level and its value. `also` holds further
    sentences for the same warning.
    """
    tied: dict[str, list[str]] = {}
    extreme = []
    for name, distribution, level, point in quantiles:
        if mass := distribution.mass_at(point, level):
            tied.setdefault(f"{mass:.0%} of the outcomes are tied at {point:g}", []).append(name)
        elif (beyond := min(level, 1 - level) * distribution.size) < 5:
            extreme.append(f"{name} has about {max(beyond, 0):.0f} effective rows beyond it")
    sentences = []
    if tied:
        places = [
            f"{listed(names, 3)} {'lies' if len(names) == 1 else 'lie'} on a mass point: {mass}"
            for mass, names in tied.items()
        ]
        sentences.append(
            f"{listed(places, 4, '; ')}. A quantile has no influence function there, so its "
            "interval is only a rough guide. Estimate the CDF at that point instead."
        )
    if extreme:
        sentences.append(
            f"{listed(extreme, 4, '; ')}. That is too few for a reliable interval. Choose a level "
            "nearer the middle."
        )
    if sentences := [*sentences, *also]:
        warn(" ".join(re.sub("^the ", "The ", sentence) for sentence in sentences))
