"""Rows that depend on each other if they share either of two clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skeif.design.scheme import Scheme, crossed, held, sums_by
from skeif.utils.arrays import Array, Mask, Positions

# In large samples V is at least half of V_first + V_second. Far below that, it is an accident.
LEAST_SHARE = 0.25
FEWEST_DEGREES = 4


@dataclass(frozen=True, eq=False)
class TwoWay(Scheme):
    """V = G / (G − 1) · (V_first + V_second − V_both), where G is the smaller number of clusters.

    The difference can be near zero or negative. The larger one-way variance then takes its place.
    """

    first: Positions
    second: Positions
    cross_fitted: bool = False

    @cached_property
    def _cells(self) -> Positions:
        return crossed(self.first, self.second)

    def counts(self, counted: Mask | None) -> list[int]:
        """The number of clusters with any weight, in each way."""
        return [len(held(way, counted)) for way in (self.first, self.second)]

    def deviations(self, columns: Array, counted: Mask | None) -> list[Array]:
        fewest = min(self.counts(counted))
        factor = np.sqrt(fewest / max(fewest - 1, 1)) / len(columns)
        ways = (self.first, self.second, self._cells)
        totals = (sums_by(way, columns)[held(way, counted)] for way in ways)
        return [(each - each.mean(axis=0)) * factor for each in totals]

    def _squares(self, deviations: Sequence[Array]) -> list[Array]:
        return [Scheme.variances(self, [each]) for each in deviations]

    def cancels(self, deviations: Sequence[Array]) -> Mask:
        """The entries whose two-way variance is too small to be believed."""
        first, second, both = self._squares(deviations)
        return np.asarray(first + second - both < LEAST_SHARE * (first + second))

    def variances(self, deviations: Sequence[Array]) -> Array:
        first, second, both = self._squares(deviations)
        return np.where(self.cancels(deviations), np.maximum(first, second), first + second - both)

    def covariance(self, deviations: Sequence[Array]) -> Array:
        first, second, both = (each.T @ each for each in deviations)
        either = first + second
        spread = np.sqrt(np.diag(either))
        units = np.outer(*[np.where(spread > 0, spread, 1)] * 2)
        if np.linalg.eigvalsh(((1 - LEAST_SHARE) * either - both) / units).min() > -1e-10:
            return np.asarray(either - both)
        # Some contrast cancels, and a joint test would take it for certain. The sum never does.
        stderr = np.sqrt(self.variances(deviations))
        return np.asarray(either / units * np.outer(stderr, stderr))

    def degrees(self, counted: Mask | None) -> int:
        return min(self.counts(counted)) - 1

    def for_cross_fitting(self) -> Self:
        return replace(self, cross_fitted=True)

    def entry_degrees(self, deviations: Sequence[Array], counted: Mask | None) -> Array:
        """With cross-fitting, at most half the effective number of clusters behind the variance.

        A learner has in effect only as many rows as clusters, and its errors add a noise of second
        order that the variance misses. The half is no theorem: it was chosen by simulation.
        """
        most = super().entry_degrees(deviations, counted)
        if not self.cross_fitted:
            return most
        variances = self.variances(deviations)
        shares = np.vstack(deviations[:2]) ** 2 / np.where(variances > 0, variances, 1)
        half = 1 / np.maximum(2 * (shares**2).sum(axis=0), 1 / most)
        return np.asarray(np.minimum(np.maximum(half, FEWEST_DEGREES), most))

    def take(self, rows: Positions) -> Self:
        return replace(self, first=self.first[rows], second=self.second[rows])

    def joined(self, other: Self) -> Self | None:
        same = np.array_equal(self.first, other.first) and np.array_equal(self.second, other.second)
        return (other if other.cross_fitted else self) if same else None

    def per_row(self) -> dict[str, np.ndarray]:
        return {"clusters": self.second}

    def text(self, counted: Mask | None) -> str:
        return "two-way clusters, {:,} by {:,}".format(*self.counts(counted))

    def factors(self, number: int, rng: np.random.Generator) -> Array:
        """Owen's pigeonhole bootstrap, which draws each way's clusters apart."""
        factors = np.ones(len(self.first))
        for way in (self.first, self.second):
            size = int(way.max()) + 1
            factors *= np.bincount(rng.integers(size, size=size), minlength=size)[way]
        return factors
