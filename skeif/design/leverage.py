"""How much an estimate leans on each unit, where the units' weights alone do not show it.

Two treated clusters among fifty each make half of their arm's mean. Their residuals are shrunk by
that leverage, and their variance has one degree of freedom. All this is known from the design, before
any outcome is read (Bell and McCaffrey): two clusters that happen to agree must not look precise.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from skeif.design.sampling import Design
from skeif.utils.arrays import Array, Positions, effective_size

FEW_UNITS = 30  # effective ones, from which no interval would change enough
LEAST_GAIN = 1.1  # in the width of an interval, below which it misses at most about 7%
LEAST_KEPT = 1e-4  # below which a unit is fitted exactly, and its residual cannot be scaled up


class Side(NamedTuple):
    """One side of some comparisons, with a row per comparison and a column per unit.

    `shares` holds the sum of a unit's weights, and `roots` the root of the sum of their squares.
    """

    shares: sparse.csr_array
    roots: sparse.csr_array

    @classmethod
    def of(cls, design: Design, groups: Sequence[Positions]) -> "Side":
        """The weighted means of these groups of rows."""
        rows, size = np.concatenate(groups), (len(groups), len(design.masses))
        group = np.repeat(np.arange(len(groups)), [len(each) for each in groups])
        weights = design.row_weights[rows]
        weights = weights / np.maximum(np.bincount(group, weights), np.finfo(float).tiny)[group]
        places = group[weights > 0], design.units[rows][weights > 0]
        shares, squares = (
            sparse.csr_array((weights[weights > 0] ** power, places), size) for power in (1, 2)
        )
        return cls(shares, squares.sqrt())

    def terms(self) -> "Terms":
        shares, roots = (each.sorted_indices() for each in self)
        counts = np.diff(shares.indptr)
        row = np.repeat(np.arange(len(counts)), counts)
        variances = shares.data * roots.data
        kept = _kept(shares.data, 1 / counts[row])
        sums, squares = (np.bincount(row, variances**power, len(counts)) for power in (1, 2))
        costs = np.maximum(sums[row] ** 2 / squares[row] / np.maximum(counts[row] - 1, 0.5), 1)
        layout = shares.indices, shares.indptr
        values = np.sqrt(variances) * [np.ones(len(row)), kept, costs]
        return Terms(*(sparse.csr_array((each, *layout), shares.shape) for each in values))


class Terms(NamedTuple):
    """For each comparison and unit: its standard deviation, and that times each of two numbers.

    One is the share of its variance that its residual keeps. The other is the effective number of
    units over the degrees of freedom that they leave. A cluster's variance is taken halfway between
    that of independent rows and that of rows that are all alike.
    """

    spread: Any
    kept: Any
    costs: Any


def _are_few(design: Design, rows: Positions) -> bool:
    if design.weights is None and design.clusters is None:
        return 0 < len(rows) < FEW_UNITS
    return bool(design.row_weights[rows].any() and design.effective_units(rows) < FEW_UNITS)


def _kept(leverage: Array, if_even: Array) -> Array:
    """1 − h among units of equal weight (CR2). Unequal ones get the jackknife's (1 − h)² on top."""
    return np.minimum((1 - np.minimum(leverage, 1)) ** 2 / np.maximum(1 - if_even, LEAST_KEPT), 1)


class Leverage:
    """Each unit's part in m estimates."""

    def terms(self, sizes: Any) -> Terms:
        """Those of k sums of the estimates, whose coefficients have these sizes, of shape (k, m)."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class GroupMeans(Leverage):
    """Estimates that each compare the means of some groups, one on every side.

    `members` has a row for each estimate, with a 1 in the column of its comparison.
    """

    sides: Sequence[Side]
    members: sparse.csr_array

    @classmethod
    def of(
        cls, design: Design, comparisons: Sequence[Sequence[Positions]], which: Positions
    ) -> "GroupMeans | None":
        """From each comparison's groups of rows, and `which` comparison each estimate makes.

        None if all groups have many units.
        """
        if design.scheme or not any(
            _are_few(design, rows) for each in comparisons for rows in each
        ):
            return None
        sides = [Side.of(design, side) for side in zip(*comparisons, strict=True)]
        entries = np.ones(len(which)), (np.arange(len(which)), which)
        return cls(sides, sparse.csr_array(entries, (len(which), len(comparisons))))

    def pooled(self, slopes: sparse.csr_array) -> tuple["GroupMeans", sparse.csr_array]:
        """Sums of the estimates as comparisons of their own, and each one's derivative in itself.

        That suits a mean whose weights are the groups' estimated sizes. Its influence holds the
        differences between the groups, so all their units share the leverage.
        """
        sizes = abs(slopes) @ self.members
        totals = np.ravel(sizes.sum(axis=1))
        shares = _diagonal(1 / totals) @ sizes
        sides = [Side(shares @ side.shares, shares @ side.roots) for side in self.sides]
        return GroupMeans(sides, _diagonal(np.ones(len(totals)))), _diagonal(totals)

    @cached_property
    def _terms(self) -> list[sparse.csr_array]:
        by_side = zip(*(side.terms() for side in self.sides), strict=True)
        return [sum(others, first) for first, *others in by_side]

    def terms(self, sizes: Any) -> Terms:
        sizes = sparse.csr_array(sizes) @ self.members
        return Terms(*((sizes @ each).toarray() for each in self._terms))


@dataclass(frozen=True, eq=False)
class Slope(Leverage):
    """One coefficient of a regression."""

    own: Terms

    @classmethod
    def of(
        cls, design: Design, residual: Array, absorbed: Callable[[], Array], inflation: Any
    ) -> "Slope | None":
        """From the regressor's residual. None if many clusters share its variance.

        `absorbed()` gives each cluster's leverage through the other regressors, along that residual.
        The rows' influence has already been multiplied by `inflation`, for a part of that.
        """
        if design.clusters is None or design.scheme:
            return None
        clusters, weighted = design.clusters, design.row_weights * residual
        shares = np.bincount(clusters, weighted * residual)
        if not shares.any() or effective_size(shares) >= FEW_UNITS:
            return None
        even = shares / np.where(design.masses > 0, design.masses, np.inf)
        even, others = even / even.sum(), absorbed()
        roots = np.sqrt(np.bincount(clusters, weighted**2))
        variances = np.bincount(clusters, np.abs(weighted)) * roots
        if_even = np.minimum(even + others, 1 - LEAST_KEPT)
        cost = max(effective_size(variances) * (even**2 / (1 - if_even)).sum(), 1)
        spread = np.sqrt(variances / variances.sum())
        undone = np.bincount(clusters, weighted * residual * inflation**2)
        kept = _kept(shares / shares.sum() + others, if_even)
        kept = np.minimum(kept * undone / np.where(shares > 0, shares, np.inf), 1)
        return cls(Terms(spread, spread * kept, spread * cost))

    @classmethod
    def of_sum(cls, design: Design, shares: Array, fitted: Callable[[], Array]) -> "Slope | None":
        """From the `shares` s with which it sums the outcomes. None if many units have a part.

        `fitted()` gives each unit's s′Hs, where H is the hat matrix behind the residuals.
        """
        sums, squares = (np.bincount(design.units, each) for each in (np.abs(shares), shares**2))
        variances = sums * np.sqrt(squares)
        if design.scheme or effective_size(variances) >= FEW_UNITS:
            return None
        kept = np.clip(1 - fitted() / np.where(squares > 0, squares, np.inf), LEAST_KEPT, 1)
        spread = np.sqrt(variances / variances.sum())
        return cls(Terms(spread, spread * kept, spread / kept))

    def terms(self, sizes: Any) -> Terms:
        return Terms(*(sizes * each for each in self.own))


class Leaning(NamedTuple):
    """For one estimate: each unit's variance, the share that its residual keeps, and the degrees."""

    variances: Array
    kept: Array
    degrees: float

    def factors(self, usual: Array | float, degrees: float, n_units: int) -> Array | None:
        """What each unit's influence is multiplied by, or None if the `usual` ones will do.

        They will if, with their own `degrees`, they give nearly as wide an interval.
        """
        own = np.where(self.variances > 0, np.sqrt((1 - 1 / n_units) / self.kept), usual)
        seen = self.variances * self.kept
        gain = np.sqrt((seen * own**2).sum() / (seen * usual**2).sum())
        gain *= special.stdtrit(min(self.degrees, degrees), 0.975) / special.stdtrit(degrees, 0.975)
        return own if gain > LEAST_GAIN else None


def leanings(leverages: Mapping[Leverage, Any]) -> dict[int, Leaning]:
    """By entry, from the entries' derivatives in each `Leverage`. Entries with none are left out."""
    parts = [
        each.terms(abs(slopes if slopes.ndim == 2 else slopes[None]))
        for each, slopes in leverages.items()
    ]
    found = {}
    totals = (sum(each) for each in zip(*parts, strict=True))
    for entry, (spread, kept, costs) in enumerate(zip(*totals, strict=True)):
        if 0 < (largest := spread.max()) < np.inf:
            variances, divisor = (spread / largest) ** 2, np.where(spread > 0, spread, np.inf)
            degrees = variances.sum() ** 2 / (variances**2 @ (costs / divisor))
            share = np.where(kept / divisor > LEAST_KEPT, kept / divisor, 1)
            found[entry] = Leaning(variances, share, max(float(degrees), 1.0))
    return found


def _diagonal(values: Array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(values))
