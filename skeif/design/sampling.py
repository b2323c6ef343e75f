"""`Design`: how the rows were sampled, and the checksums that tell them from another fit's."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from skeif.design.scheme import Scheme, sums_by
from skeif.design.strata import Strata
from skeif.design.two_way import TwoWay
from skeif.exceptions import warn
from skeif.utils.arrays import Array, Mask, Positions, effective_size

FEW_UNITS = 10  # below which the normal interval of their mean covers less than 91%


@dataclass(frozen=True)
class Identity:
    """Checksums of the rows that a result came from.

    `outcome` is that of the outcome in row order, and `unordered` one that any order shares.
    `covariates`, `roles` and `outcomes` hold one for each column's pattern of ranks, and `regular`
    those of the columns that are sorted or repeat in a cycle, and so look alike in any table.
    `many_valued` marks an outcome whose values another could hardly share by accident.
    """

    index: int | None = None
    outcome: int | None = None
    unordered: int | None = None
    covariates: frozenset[int] = frozenset()
    roles: frozenset[int] = frozenset()
    outcomes: frozenset[int] = frozenset()
    regular: frozenset[int] = frozenset()
    many_valued: bool = False

    def check_same(self, other: "Identity") -> None:
        """Raise if the two are of other rows, or rows in another order. Warn if they may be."""
        if not self._contradicts(other):
            return
        if not self._shared(other, regular_too=self.unordered != other.unordered):
            refuse_to_combine("their data differ, or are in another order")
        warn(
            "These results may come from different rows, or from rows in another order: their "
            "data differ, but for columns that could be alike in any order, such as a counter. "
            "They are matched by position. If that is right, give both fits the same covariates."
        )

    def _shared(self, other: "Identity", regular_too: bool) -> bool:
        mine, theirs = (each.covariates | each.roles | each.outcomes for each in (self, other))
        return bool(mine & theirs if regular_too else mine & theirs - self.regular)

    def _contradicts(self, other: "Identity") -> bool:
        if self.outcome == other.outcome:
            return False
        reordered = self.unordered == other.unordered
        mine, theirs = (each.covariates - each.regular for each in (self, other))
        if self._shared(other, regular_too=False):
            # A column that is constant within units stays alike when their own rows are reordered.
            return bool(reordered and self.many_valued and mine - theirs and theirs - mine)
        if reordered or (mine and theirs):
            return True
        if self.index is not None and other.index is not None and self.index != other.index:
            return True
        # Two bare outcomes hold no evidence either way, and rows match by position.
        return bool(self.roles and other.roles and not self._shared(other, regular_too=True))


def refuse_to_combine(reason: str) -> NoReturn:
    raise ValueError(
        f"Results from different rows cannot be combined: {reason}. Fit both on the same "
        "rows in the same order, with the same clusters and at least one column in common."
    )


@dataclass(frozen=True, eq=False)
class Design:
    """The rows' weights and clusters. A *unit* is a cluster or, if there are none, a row.

    Attributes
    ----------
    count : int
        The number of rows.
    weights : array or None
        Sampling weights with mean 1.
    clusters : array or None
        Each row's cluster, numbered from 0: a survey's sampling unit, or the first of two ways.
    counted : mask or None
        The rows that have any weight, if some have none.
    identity : Identity
    local : bool
        Whether the estimate rests on the rows near a point.
    corrected, even : bool
        For a result of differently weighted fits: each has already corrected its own influence
        for uneven units, or none of them needed to.
    scheme : Scheme or None
        Strata, replicate weights or two-way clusters. The variance is then the scheme's.
    stand_ins : array or None
        Each row's own position or, outside a subpopulation, that of the row whose values it took.
    """

    count: int
    weights: Array | None = None
    clusters: Positions | None = None
    counted: Mask | None = None
    identity: Identity = field(default_factory=Identity)
    local: bool = False
    corrected: bool = False
    even: bool = False
    scheme: Scheme | None = None
    stand_ins: Positions | None = None

    def weighted(self, weights: Array | None) -> "Design":
        """The same rows with these weights, whose mean is 1."""
        return replace(self, weights=weights).counting(weights)

    def counting(self, weights: np.ndarray | None) -> "Design":
        """The same design, in which only the rows with a positive number count."""
        return self if weights is None or weights.all() else replace(self, counted=weights > 0)

    def clustered(self, groups: Positions | None) -> "Design":
        """The same rows in other clusters, as when group means tie a group's rows together."""
        if groups is not self.clusters and isinstance(self.scheme, Strata):
            raise ValueError(
                "The groups of fixed_effects tie their rows together, but do not each lie in one of "
                "the survey's sampling units. Give clusters that hold whole groups, leave the groups "
                "in X as a categorical column, or use PartiallyLinearEffect."
            )
        return self.folded_by(groups)

    def folded_by(self, groups: Positions | None) -> "Design":
        """The design for making folds and resamples that keep these groups whole."""
        if groups is self.clusters:
            return self
        scheme = self.scheme
        if isinstance(scheme, TwoWay):
            scheme = None if groups is None else replace(scheme, first=groups)
        return replace(self, clusters=groups, scheme=scheme)

    def following(self, scheme: Scheme | None) -> "Design":
        """The same rows under a scheme, which must leave them a degree of freedom."""
        if scheme is not None and scheme.degrees(self.counted) < 1:
            raise ValueError(
                f"The rows with weight come from {scheme.text(self.counted)}, which leaves no "
                "degrees of freedom for a standard error. Study a larger subpopulation, or check "
                "the columns of the design."
            )
        return replace(self, scheme=scheme)

    def subset(self, rows: Positions) -> "Design":
        """The design of some rows, as a sample of their own. Of a survey it keeps the clusters."""
        weights = None if self.weights is None else self.weights[rows]
        weights = None if weights is None else weights / (weights.mean() or 1.0)
        clusters = None
        if self.clusters is not None:
            clusters = np.unique(self.clusters[rows], return_inverse=True)[1]
        scheme = self.scheme.take(rows) if isinstance(self.scheme, TwoWay) else None
        return Design(len(rows), clusters=clusters, scheme=scheme).weighted(weights)

    @property
    def has_finite_population(self) -> bool:
        """Whether the variance takes a finite-population correction."""
        return isinstance(self.scheme, Strata) and bool(self.scheme.fractions.any())

    @property
    def inside(self) -> Mask | None:
        """The rows that hold their own values, if others have stand-ins."""
        return None if self.stand_ins is None else self.stand_ins == np.arange(self.count)

    @property
    def row_weights(self) -> Array:
        """The weights, which are all 1 if none were given."""
        return np.broadcast_to(1.0, self.count) if self.weights is None else self.weights

    # Units.

    @property
    def unit(self) -> str:
        """What a message calls one."""
        return "row" if self.clusters is None else "cluster"

    @property
    def units(self) -> Positions:
        """Each row's unit."""
        return np.arange(self.count) if self.clusters is None else self.clusters

    @property
    def ways(self) -> list[Positions]:
        """Each row's cluster in each way of clustering: none, one or two."""
        second = [self.scheme.second] if isinstance(self.scheme, TwoWay) else []
        return [] if self.clusters is None else [self.clusters, *second]

    @property
    def masses(self) -> Array:
        """Each unit's total weight."""
        weights = self.row_weights
        return weights if self.clusters is None else np.bincount(self.clusters, weights)

    @cached_property
    def _counted_units(self) -> Mask | None:
        if self.counted is None or self.clusters is None:
            return self.counted
        return np.bincount(self.clusters, self.counted) > 0

    @property
    def n_units(self) -> int:
        """The number of units that have any weight."""
        if self._counted_units is not None:
            return int(np.count_nonzero(self._counted_units))
        return self.count if self.clusters is None else int(self.clusters.max()) + 1

    def n_units_among(self, rows: Mask | Positions) -> int:
        """The number of units that hold any of these rows."""
        if self.clusters is None:
            return int(np.count_nonzero(rows)) if rows.dtype == bool else len(rows)
        return int(np.count_nonzero(np.bincount(self.clusters[rows])))

    def effective_units(self, rows: Positions) -> float:
        """The number of equally weighted units that these rows are worth."""
        clusters = None if self.clusters is None else self.clusters[rows]
        return effective_size(self.row_weights[rows], clusters)

    def totals(self, values: Array) -> Array:
        """Values summed within each unit that has any weight, one column per quantity."""
        columns = values.reshape(self.count, -1)
        if self.clusters is not None:
            columns = sums_by(self.clusters, columns)
        return columns if self._counted_units is None else columns[self._counted_units]

    # Two designs together. The variance, the folds and the resamples have their own files.

    def joined(self, other: "Design") -> "Design":
        """The design of a result made from both, whose influence values are added row by row."""
        if self is other:
            return self
        if self.count != other.count:
            refuse_to_combine(f"one has {self.count} rows and the other {other.count}")
        if not np.array_equal(self.clusters, other.clusters):  # type: ignore[arg-type]
            refuse_to_combine("their clusters differ")
        scheme = None
        if self.scheme is not None or other.scheme is not None:
            if self.scheme is not None and isinstance(other.scheme, type(self.scheme)):
                scheme = self.scheme.joined(other.scheme)
            if scheme is None:
                refuse_to_combine("their strata, replicate weights or two-way clusters differ")
        self.identity.check_same(other.identity)
        counted = (
            None if self.counted is None or other.counted is None else self.counted | other.counted
        )
        both = replace(self, counted=counted, local=self.local or other.local, scheme=scheme)
        same = self.weights is other.weights or np.array_equal(self.weights, other.weights)  # type: ignore[arg-type]
        if same and self.corrected == other.corrected:
            return both
        fewest = min(self.n_units, other.n_units)
        if fewest < min(FEW_UNITS, both.n_units / 3):
            warn(
                f"One of these results rests on only {fewest} of the {both.n_units} {self.unit}s, but "
                "their combination counts them all, so its interval is too narrow. Report that "
                "result by itself, or merge its group with another."
            )
        # Differently weighted fits, as of two subgroups, each bring a correction of their own.
        return replace(both, weights=(self.row_weights + other.row_weights) / 2, corrected=True)
