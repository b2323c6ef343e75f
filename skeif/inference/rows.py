"""The rows that an estimate was computed from: their clusters, and how to recognise them."""

from dataclasses import dataclass

import numpy as np

from skeif.utils.arrays import Array, Positions


@dataclass(frozen=True, eq=False)
class Rows:
    """How many rows there are, how they cluster, and checksums that tell them from others.

    `clusters` numbers the clusters from 0 in order of first appearance. `outcome` is a checksum
    of the outcome in row order, and `unordered` one that any order of the rows shares.
    """

    count: int
    clusters: Positions | None = None
    index: int | None = None
    outcome: int | None = None
    unordered: int | None = None
    covariates: frozenset[int] = frozenset()
    roles: frozenset[int] = frozenset()

    @property
    def n_units(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return self.count if self.clusters is None else int(self.clusters.max()) + 1

    def totals(self, influence: Array) -> Array:
        """Influence summed within each unit, one column per quantity."""
        columns = influence.reshape(self.count, -1)
        if self.clusters is None:
            return columns
        return np.column_stack([np.bincount(self.clusters, column) for column in columns.T])

    def check_same(self, other: "Rows") -> None:
        """Raise unless influence values of the two can be added row by row."""
        if self is other:
            return
        if self.count != other.count:
            found = f"one has {self.count} rows and the other {other.count}"
        elif not np.array_equal(self.clusters, other.clusters):  # type: ignore[arg-type]
            found = "their clusters differ"
        elif self._contradicts(other):
            found = "their data differ, or are in another order"
        else:
            return
        raise ValueError(
            f"Results from different rows cannot be combined: {found}. Fit both on the same "
            "rows in the same order, with the same clusters and at least one column in common."
        )

    def _contradicts(self, other: "Rows") -> bool:
        if self.outcome == other.outcome or self.covariates & other.covariates:
            return False
        if self.unordered == other.unordered:
            return True
        if self.index is not None and other.index is not None and self.index != other.index:
            return True
        if self.covariates and other.covariates:
            return True
        # Two bare outcomes hold no evidence either way, and rows match by position.
        mine, theirs = (rows.roles | rows.covariates for rows in (self, other))
        return bool(self.roles and other.roles and not mine & theirs)
