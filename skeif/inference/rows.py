"""The rows that an estimate was computed from: their clusters, and how to recognise them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skeif.exceptions import warn
from skeif.inference import small_samples
from skeif.utils.arrays import Array, Mask, Positions


@dataclass(frozen=True, eq=False)
class Rows:
    """How many rows there are, how they cluster, and checksums that tell them from others.

    `clusters` numbers the clusters from 0 in order of first appearance. `outcome` is a checksum
    of the outcome in row order, and `unordered` one that any order of the rows shares.
    `covariates`, `roles` and `outcomes` hold a checksum of each column's pattern of ranks, and
    `in_order` those of the sorted columns, which look alike in any table. `many_valued` marks
    an outcome whose values another could hardly share by accident.
    `counted` marks the rows that have any weight, if some have none. `masses` holds each
    unit's total weight, if they are uneven enough to cost degrees of freedom. `local` marks
    an estimate that rests on the rows near a point.
    """

    count: int
    clusters: Positions | None = None
    index: int | None = None
    outcome: int | None = None
    unordered: int | None = None
    covariates: frozenset[int] = frozenset()
    roles: frozenset[int] = frozenset()
    outcomes: frozenset[int] = frozenset()
    in_order: frozenset[int] = frozenset()
    many_valued: bool = False
    counted: Mask | None = None
    masses: Array | None = None
    local: bool = False

    def weighted(self, weights: Array | None) -> "Rows":
        """The same rows, of which those without weight do not count."""
        if weights is None or weights.all():
            return self
        return replace(self, counted=weights > 0)

    @cached_property
    def _units(self) -> Mask | None:
        if self.counted is None or self.clusters is None:
            return self.counted
        return np.bincount(self.clusters, self.counted) > 0

    @property
    def n_units(self) -> int:
        """The number of independent units that have any weight: clusters, or else rows."""
        if self._units is not None:
            return int(np.count_nonzero(self._units))
        return self.count if self.clusters is None else int(self.clusters.max()) + 1

    def totals(self, influence: Array) -> Array:
        """Influence summed within each unit that has any weight, one column per quantity."""
        columns = influence.reshape(self.count, -1)
        if self.clusters is not None:
            columns = np.column_stack([np.bincount(self.clusters, column) for column in columns.T])
        return columns if self._units is None else columns[self._units]

    def informing(self, influence: Array) -> Mask:
        """For each cluster (of all, weightless too) and quantity, whether it has any influence."""
        columns = np.abs(influence.reshape(self.count, -1)).T
        sizes = np.column_stack([np.bincount(self.clusters, column) for column in columns])  # type: ignore[arg-type]
        return sizes > 1e-10 * sizes.max(axis=0)

    def jackknifed(self, influence: Array, weights: Array) -> tuple["Rows", Array]:
        """The rows and the influence, corrected if a few units hold much of the weight."""
        masses = weights if self.clusters is None else np.bincount(self.clusters, weights)
        each_row = slice(None) if self.clusters is None else self.clusters
        columns, corrected = influence.reshape(self.count, -1), None
        for entries, informing in self._supports(influence):
            factors = small_samples.jackknife_factors(masses * informing, self.n_units)
            if factors is not None:
                corrected = columns.copy() if corrected is None else corrected
                scaled = columns[:, entries] * factors[each_row, None]
                # Centre again, by the same amount in each unit.
                shares = weights * (informing / np.where(masses > 0, masses, np.inf))[each_row]
                corrected[:, entries] = scaled - np.outer(shares / shares.sum(), scaled.sum(axis=0))
        if corrected is None:
            return self, influence
        return replace(self, masses=masses), corrected.reshape(influence.shape)

    def _supports(self, influence: Array) -> list[tuple[slice, Mask | bool]]:
        """Quantities with the units that inform them: an arm's mean may rest on some clusters."""
        if self.clusters is None or (informing := self.informing(influence)).all():
            return [(slice(None), True)]
        return [(slice(j, j + 1), column) for j, column in enumerate(informing.T)]

    @property
    def design_degrees(self) -> float:
        """The degrees of freedom of an estimate that all units inform. Infinite for many rows."""
        return self._degrees_among(True)

    def _degrees_among(self, informing: Mask | bool) -> float:
        if self.masses is None:
            degrees = float(self.n_units - 1)
        else:
            degrees = small_samples.degrees_of_uneven(self.masses * informing)
        many = self.clusters is None and degrees >= small_samples.MANY_DEGREES
        return np.inf if many else degrees

    def degrees(self, influence: Array) -> Array:
        """Each quantity's degrees of freedom: few if uneven units inform it, or if it is skewed."""
        totals = self.totals(influence)
        degrees = small_samples.degrees_by_skew(totals)
        if self.local:
            degrees = np.minimum(degrees, small_samples.degrees_by_spread(totals))
        if self.masses is None:
            return np.minimum(degrees, self.design_degrees)
        for entries, informing in self._supports(influence):
            degrees[entries] = np.minimum(degrees[entries], self._degrees_among(informing))
        return degrees

    def joined(self, other: "Rows") -> "Rows":
        """The rows of a result made from both: each counts if it does in either."""
        self.check_same(other)
        rows = replace(self, local=True) if other.local and not self.local else self
        if other.masses is not None and other.masses is not self.masses:
            # Differently weighted fits, as of two subgroups, both inform the result.
            both = other.masses if self.masses is None else self.masses + other.masses
            rows = replace(rows, masses=both)
        if self.counted is None or self.counted is other.counted:
            return rows
        either = None if other.counted is None else self.counted | other.counted
        return replace(rows, counted=either)

    def check_same(self, other: "Rows") -> None:
        """Raise unless influence values of the two can be added row by row."""
        if self is other:
            return
        if self.count != other.count:
            found = f"one has {self.count} rows and the other {other.count}"
        elif not np.array_equal(self.clusters, other.clusters):  # type: ignore[arg-type]
            found = "their clusters differ"
        elif not self._contradicts(other):
            return
        elif self._shared(other, sorted_too=self.unordered != other.unordered):
            warn(
                "These results may come from different rows, or from rows in another order: their "
                "data differ, but for columns that could be alike in any order, such as a counter. "
                "They are matched by position. If that is right, give both fits the same covariates."
            )
            return
        else:
            found = "their data differ, or are in another order"
        raise ValueError(
            f"Results from different rows cannot be combined: {found}. Fit both on the same "
            "rows in the same order, with the same clusters and at least one column in common."
        )

    def _shared(self, other: "Rows", sorted_too: bool) -> bool:
        mine, theirs = (each.covariates | each.roles | each.outcomes for each in (self, other))
        return bool(mine & theirs if sorted_too else mine & theirs - self.in_order)

    def _contradicts(self, other: "Rows") -> bool:
        if self.outcome == other.outcome:
            return False
        reordered = self.unordered == other.unordered
        mine, theirs = (each.covariates - each.in_order for each in (self, other))
        if self._shared(other, sorted_too=False):
            # A column may repeat in a cycle. Two binary outcomes may have the same count of ones.
            return bool(reordered and self.many_valued and mine - theirs and theirs - mine)
        if reordered or (mine and theirs):
            return True
        if self.index is not None and other.index is not None and self.index != other.index:
            return True
        # Two bare outcomes hold no evidence either way, and rows match by position.
        return bool(self.roles and other.roles and not self._shared(other, sorted_too=True))
