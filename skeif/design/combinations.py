"""The design and the variance of a result made from fits of separate samples, or of imputations.

Such a result has no rows of its own. In place of influence values it holds its derivatives in the
entries that were combined, which the chain rule treats alike. Each fit's own design then gives its
part of the variance, so the fits may differ in their weights, clusters and strata.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skeif.design.sampling import Design
from skeif.utils.arrays import Array, Mask, Positions


@dataclass(frozen=True, eq=False)
class Part:
    """One fit. `variance(weights)` is that of weighted sums of its entries, a column for each sum.

    `entries` are their places among those that were combined.
    """

    design: Design
    entries: slice
    variance: Callable[[Array], Any]


@dataclass(frozen=True, eq=False)
class Combination(Design):
    """Several fits as one design. Its `count` is that of the entries that were combined."""

    parts: Sequence[Part] = field(kw_only=True)
    advice: ClassVar[str]

    def variance(self, derivatives: Array) -> "CombinedVariance":
        raise NotImplementedError


class SeparateSamples(Combination):
    """Fits whose errors are independent."""

    advice = (
        "A result of independent() combines only with others from the same call. Give all the fits "
        "to one call, and select its entries by label."
    )

    def variance(self, derivatives: Array) -> "CombinedVariance":
        return CombinedVariance(self, derivatives)


@dataclass(frozen=True, eq=False)
class Imputations(Combination):
    """Fits of one table, each with its gaps filled anew. `deviations` has a row for each."""

    deviations: Array = field(kw_only=True)
    advice = (
        "A result that was pooled over imputations combines only with its own entries. Do the "
        "arithmetic within each imputation, and give those results to combine_imputations. To "
        "compare separate samples, use independent."
    )

    def variance(self, derivatives: Array) -> "PooledVariance":
        return PooledVariance(self, derivatives)


def refuse_mixed(designs: Sequence[Design]) -> None:
    """Raise if a combination meets another design: nothing says how their errors go together."""
    combination = next((each for each in designs if isinstance(each, Combination)), None)
    if combination is not None and any(each is not combination for each in designs):
        raise ValueError(combination.advice)


def samples_of(design: Design) -> list[Design]:
    """The design of each separate sample behind this one."""
    if not isinstance(design, Combination):
        return [design]
    parts = design.parts[:1] if isinstance(design, Imputations) else design.parts
    return [each for part in parts for each in samples_of(part.design)]


class _Terms(NamedTuple):
    """What each part says of each entry. Noise is the reciprocal of the degrees of freedom."""

    variances: Array
    noise: Array
    noise_by_design: Array
    leaning: Array
    skewness: Array


class CombinedVariance:
    """The sum of independent parts' variances, with Welch and Satterthwaite's degrees of freedom."""

    def __init__(self, design: Combination, derivatives: Array) -> None:
        self.design, self._derivatives = design, derivatives.reshape(design.count, -1)
        self._size = self._derivatives.shape[1]

    @property
    def influence(self) -> Array:
        raise AttributeError(
            "This result was made from several fits, and has no influence values of its own. Read "
            "those of each fit."
        )

    def _parts(self) -> Iterator[tuple[Positions, Any]]:
        """For each part, the entries that rest on it, and its variance of them."""
        for part in self.design.parts:
            weights = self._derivatives[part.entries]
            if len(used := np.flatnonzero(weights.any(axis=0))):
                yield used, part.variance(weights[:, used])

    @cached_property
    def _terms(self) -> _Terms:
        terms = _Terms(*np.zeros((5, len(self.design.parts), self._size)))
        for number, (used, part) in enumerate(self._parts()):
            found = part.stderr**2, 1 / part.degrees, 1 / part.degrees_by_design, part.leaning
            for table, row in zip(terms, (*found, part.skewness), strict=True):
                table[number, used] = row
        return terms

    @cached_property
    def _joint_terms(self) -> list[tuple[Positions, Array, float]]:
        return [(used, part.covariance, part.joint_degrees) for used, part in self._parts()]

    @property
    def stderr(self) -> Array:
        return np.asarray(np.sqrt(self._terms.variances.sum(axis=0)))

    @property
    def covariance(self) -> Array:
        total = np.zeros((self._size, self._size))
        for used, covariance, _ in self._joint_terms:
            total[np.ix_(used, used)] += covariance
        return total

    @property
    def degrees(self) -> Array:
        return self._degrees(self._terms.noise)

    @property
    def degrees_by_design(self) -> Array:
        return self._degrees(self._terms.noise_by_design)

    @property
    def skewness(self) -> Array:
        """Independent parts' third moments add, as their variances do."""
        shares = _share(self._terms.variances, self.stderr**2)
        return np.asarray((self._terms.skewness * shares**1.5).sum(axis=0))

    @property
    def leaning(self) -> Mask:
        return np.asarray(self._terms.leaning.any(axis=0))

    def _degrees(self, noise: Array) -> Array:
        variances = self._terms.variances
        return _reciprocal((_share(variances, variances.sum(axis=0)) ** 2 * noise).sum(axis=0))

    @property
    def joint_degrees(self) -> float:
        return float(_reciprocal(_joint_noise(self.covariance, self._joint_terms)[0]))


class PooledVariance(CombinedVariance):
    """Rubin's rules: V = mean(V_m) + (1 + 1/M) · cov(θ_m), with Barnard and Rubin's degrees."""

    def __init__(self, design: Imputations, derivatives: Array) -> None:
        super().__init__(design, derivatives)
        count = self._count = len(design.parts)
        deviations = design.deviations @ self._derivatives
        self._between = deviations * np.sqrt((1 + 1 / count) / (count - 1))

    @property
    def stderr(self) -> Array:
        return np.asarray(
            np.sqrt(self._terms.variances.mean(axis=0) + (self._between**2).sum(axis=0))
        )

    @property
    def covariance(self) -> Array:
        return np.asarray(super().covariance / self._count + self._between.T @ self._between)

    @property
    def skewness(self) -> Array:
        return super().skewness / self._count

    @property
    def from_gaps(self) -> Array:
        """The share of each entry's variance that lies between the imputations."""
        return _share((self._between**2).sum(axis=0), self.stderr**2)

    def _degrees(self, noise: Array) -> Array:
        share = self.from_gaps
        return _barnard_rubin(share**2 / (self._count - 1), share, noise.mean(axis=0))

    @property
    def joint_degrees(self) -> float:
        between = np.arange(self._size), self._between.T @ self._between, self._count - 1.0
        noise, share = _joint_noise(self.covariance, [between])
        complete = sum(1 / degrees for *_, degrees in self._joint_terms) / self._count
        return float(_barnard_rubin(noise, share, complete))

    @property
    def missing_information(self) -> Array:
        """Rubin's fraction of missing information, as R's mice computes it."""
        share = self.from_gaps
        return np.asarray(share + (1 - share) * 2 / (self.degrees + 3))


def _barnard_rubin(between: Any, share: Any, complete: Any) -> Array:
    """`between` and `complete` are reciprocals of degrees, and `share` of the variance is the gaps'."""
    observed = complete * (1 + 3 * complete) / (1 + complete) / np.maximum(1 - share, 1e-3)
    return _reciprocal(between + observed)


def _joint_noise(
    total: Array, terms: Sequence[tuple[Positions, Array, float]]
) -> tuple[float, float]:
    """The reciprocal of the degrees of a sum of covariances, and the terms' mean share of it.

    Nel and van der Merwe's approximation, in the form that does not depend on the entries' units.
    For one entry it is Satterthwaite's.
    """
    scale = _share(1.0, np.sqrt(np.diag(total)))
    scales = np.outer(scale, scale)
    inverse = np.linalg.pinv(total * scales, 1e-10, hermitian=True) * scales
    rank, noise, share = max(round(float(np.sum(inverse * total))), 1), 0.0, 0.0
    for used, covariance, degrees in terms:
        relative = covariance @ inverse[np.ix_(used, used)]
        noise += (np.sum(relative * relative.T) + np.trace(relative) ** 2) / degrees
        share += np.trace(relative)
    return noise / (rank + rank**2), share / rank


def _share(part: Any, whole: Array) -> Array:
    return np.asarray(part / np.where(whole > 0, whole, np.inf))


def _reciprocal(noise: Any) -> Array:
    """Degrees of freedom. Beyond a billion they are only rounding's, and count as infinite."""
    return np.where(noise > 1e-9, 1 / np.maximum(noise, 1e-9), np.inf)
