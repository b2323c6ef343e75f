"""`Scheme`: a way of sampling that brings its own formula for the variance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from skeif.utils.arrays import Array, Mask, Positions


class Scheme(ABC):
    """Strata, replicate weights or two-way clusters.

    Each turns the rows' influence into deviations whose sums of squares make the variance. The
    formulas are the ones that the field publishes, so no correction for uneven units is added.
    """

    @abstractmethod
    def deviations(self, columns: Array, counted: Mask | None) -> list[Array]:
        """Matrices with a column per estimate, from influence values of shape (n, k)."""

    @abstractmethod
    def degrees(self, counted: Mask | None) -> int:
        """The degrees of freedom of an estimate from the `counted` rows."""

    @abstractmethod
    def take(self, rows: Positions) -> Self:
        """The same sample, of which only these rows are at hand."""

    @abstractmethod
    def joined(self, other: Self) -> Self | None:
        """The scheme of a result made from both, or None if they differ."""

    @abstractmethod
    def per_row(self) -> dict[str, np.ndarray]:
        """By argument of `fit`, numbers that are equal for rows that were sampled together."""

    @abstractmethod
    def factors(self, number: int, rng: np.random.Generator) -> Array:
        """What each row's weight is multiplied by in the resample with this number."""

    @abstractmethod
    def text(self, counted: Mask | None) -> str:
        """What the summary and the report call it."""

    def for_cross_fitting(self) -> Self:
        """The scheme of estimates whose nuisances are learned out of fold."""
        return self

    def entry_degrees(self, deviations: Sequence[Array], counted: Mask | None) -> Array:
        """The degrees of freedom of each estimate's own interval."""
        return np.full(deviations[0].shape[1], float(self.degrees(counted)))

    def variances(self, deviations: Sequence[Array]) -> Array:
        return np.asarray(np.einsum("ij,ij->j", deviations[0], deviations[0]))

    def covariance(self, deviations: Sequence[Array]) -> Array:
        return np.asarray(deviations[0].T @ deviations[0])


def sums_by(groups: Positions, columns: Array, size: int = 0) -> Array:
    """Each column summed within each of at least `size` groups."""
    return np.column_stack([np.bincount(groups, column, size) for column in columns.T])


def held(groups: Positions, counted: Mask | None) -> Positions:
    """The groups that hold a counted row."""
    return np.flatnonzero(np.bincount(groups, counted))


def crossed(one: Positions, other: Positions) -> Positions:
    """A number for each pair of groups that occurs."""
    pairs = one.astype(np.int64) * (int(other.max()) + 1) + other
    return np.unique(pairs, return_inverse=True)[1]
