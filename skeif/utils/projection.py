"""Take the levels of groups out of a column, as least squares on a dummy per group would."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from skeif.utils.arrays import Array, Positions

Matrix: TypeAlias = sparse.csr_matrix
Solve = Callable[[Array], Array]

ROUNDING = 1e-13  # of a matrix whose diagonal is at most 1
RIDGE = 1e-10  # lets a singular matrix be factored; conjugate gradients take it out again
MOST_STEPS, FEW_LINKS = 50_000, 10
PASSES = 50  # over the links, that it may cost to form the matrix, or to cross the graph once
PRECISION = 1e-13


class NormalEquations:
    """(own − shared′ shared) x = b, for a singular matrix with a block of `sizes` per effect.

    They give the levels of crossed groups, at a cost that follows the links between the groups.
    Conjugate gradients take about as many steps as lie between the two most distant levels. Where
    those are many, the graph is a narrow chain, so a factorisation is a cheap preconditioner.
    """

    def __init__(self, own: Matrix, shared: Matrix, sizes: Sequence[int]) -> None:
        self.own, self.shared, self._links = own, shared, shared.nnz
        matrix = self._formed(own, shared)
        if matrix is not None and matrix.nnz <= own.nnz + 2 * shared.nnz:  # the quicker to multiply
            self.own, self.shared = matrix, shared[:0]
        blocks = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        together = self._factored(matrix)
        self._preconditioners = (
            [(slice(None), together)] if together else [(b, self._alone(b)) for b in blocks]
        )

    def solve(self, sums: Array, tolerance: float) -> Array | None:
        """A solution, or None if none was reached."""
        # SciPy's own loop has no argument for the tolerance that all its supported versions share.
        found, direction, left = np.zeros(len(sums)), np.zeros(len(sums)), sums
        before: Any = 1.0
        for _ in range(MOST_STEPS):
            if np.linalg.norm(left) <= tolerance:
                return found
            scaled = np.concatenate([solve(left[block]) for block, solve in self._preconditioners])
            direction, before = scaled + (left @ scaled) / before * direction, left @ scaled
            moved = self.own @ direction - self.shared.T @ (self.shared @ direction)
            moved += ROUNDING * direction
            step = before / (direction @ moved)
            found, left = found + step * direction, left - step * moved
        return None

    def _alone(self, block: slice) -> Solve:
        """The inverse of one effect's block, or of its thin part, or else of its diagonal."""
        own, shared = self.own[block, block], self.shared[:, block]
        if whole := self._factored(matrix := self._formed(own, shared)):
            return whole
        diagonal = own.diagonal() - np.ravel(shared.multiply(shared).sum(axis=0)) + RIDGE
        thin, part = np.arange(0), None
        if matrix is not None:  # chains may hang on a well-linked core
            thin = np.flatnonzero(np.diff(matrix.indptr) <= FEW_LINKS)
            part = self._factored(matrix[thin][:, thin]) if len(thin) else None

        def solve(sums: Array) -> Array:
            found = sums / diagonal
            if part:
                found[thin] = part(sums[thin])
            return found

        return solve

    def _formed(self, own: Matrix, shared: Matrix) -> Matrix | None:
        products = np.square(np.diff(shared.indptr), dtype=float).sum()
        return None if products > PASSES * self._links else (own - shared.T @ shared).tocsr()

    def _factored(self, matrix: Matrix | None) -> Solve | None:
        """The inverse, unless iterating would cost less than finding it."""
        if matrix is None:
            return None
        size = matrix.shape[0]
        matrix = (matrix + RIDGE * sparse.identity(size)).tocsr()
        place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
        widths = 1.0 + place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
        if widths @ widths > PASSES * self._links * size / widths.mean():
            return None
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve


def is_nested(fine: Positions, coarse: Positions, weights: Array | None = None) -> bool:
    """Whether each group of `fine` lies within one group of `coarse`, weightless rows aside."""
    if weights is not None:
        fine, coarse = fine[weights > 0], coarse[weights > 0]
    owner = np.zeros(int(fine.max()) + 1, coarse.dtype)
    owner[fine] = coarse
    return bool(np.array_equal(owner[fine], coarse))


def joined(one: Positions, other: Positions) -> Positions:
    """The smallest groups that cut no group of either kind."""
    size = int(one.max()) + 1
    total = size + int(other.max()) + 1
    links = sparse.coo_matrix(
        (np.ones(len(one), bool), (one, other.astype(int) + size)), (total, total)
    )
    return np.asarray(connected_components(links, directed=False)[1][one])


class Projection:
    """M = I − P, where P is the weighted projection on the dummies of all the `effects`.

    Each effect numbers its groups from 0. The first should have the most: its means are taken out
    exactly, which leaves a small system for the levels of the others.
    """

    def __init__(self, effects: Sequence[Positions], weights: Array | None) -> None:
        self.effects = [each.astype(np.intp, copy=False) for each in effects]
        self.weights = weights
        self._totals = [np.bincount(each, weights) for each in self.effects]
        self._inverses = [np.divide(1, t, out=np.zeros(len(t)), where=t > 0) for t in self._totals]

    def residual(self, values: Array) -> Array:
        within = self._demeaned(values)
        if len(self.effects) == 1:
            return within
        before = self._norm(values)
        for is_first in (True, False):
            # Where little is left, much of it is rounding, which has levels of its own.
            if (size := self._norm(within)) < before / 100:
                within = self._demeaned(within)
            elif not is_first:
                break
            weighted = self._weighted(within)
            sums = np.concatenate([np.bincount(each, weighted) for each in self.effects[1:]])
            if (levels := self._equations.solve(self._scale * sums, PRECISION * size)) is None:
                raise ValueError(
                    "The levels of fixed_effects could not be told apart: few rows link their "
                    "groups. Leave out one of the effects."
                )
            within, before = within - self._demeaned(self._spread(self._scale * levels)), size
        return within

    def means(self, values: Array) -> Array:
        """The mean in each row's group of the first effect, the same to the last bit in all its rows."""
        totals = np.bincount(self.effects[0], self._weighted(values))
        return (totals * self._inverses[0])[self.effects[0]]

    @cached_property
    def free_share(self) -> Array:
        """One minus each row's leverage: the share of its noise that stays in its residual.

        It is exact for one effect and for a balanced panel, and close otherwise.
        """
        share = np.ones(len(self.effects[0]))
        for inverse, groups in zip(self._inverses, self.effects, strict=True):
            share *= 1 - self._weighted(inverse[groups])
        return np.where(share > 1e-9, share, 0.0)

    @cached_property
    def leave_one_out(self) -> Array:
        """1 / (1 − leverage), which turns a residual into that of a fit without its row."""
        free = self.free_share
        return np.divide(1, free, out=np.zeros(len(free)), where=free > 0)

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def _norm(self, values: Array) -> float:
        return float(np.sqrt(self._weighted(values) @ values))

    def _demeaned(self, values: Array) -> Array:
        return values - self.means(values)

    def _spread(self, levels: Array) -> Array:
        parts = np.split(levels, np.cumsum([len(each) for each in self._totals[1:-1]], dtype=int))
        first, *others = (part[codes] for part, codes in zip(parts, self.effects[1:], strict=True))
        return sum(others, first)

    @cached_property
    def _scale(self) -> Array:
        return np.sqrt(np.concatenate(self._inverses[1:]))

    @cached_property
    def _equations(self) -> NormalEquations:
        """D′WMD, for the other effects' scaled dummies D and the first effect's M."""
        weights = self._weighted(np.ones(len(self.effects[0])))
        first, *others = self.effects

        def crossed(codes: Positions, scale: Array) -> sparse.csr_matrix:
            tables = [sparse.csr_matrix((weights, (codes, each))) for each in others]
            table = sparse.hstack(tables, "csr")
            table.data *= np.repeat(scale, np.diff(table.indptr)) * self._scale[table.indices]
            return table

        roots = [np.sqrt(each) for each in self._inverses]
        own = (
            sparse.diags(1.0 * (self._scale > 0))
            if len(others) == 1
            else sparse.vstack(list(map(crossed, others, roots[1:])))
        )
        shared = crossed(first, roots[0])
        return NormalEquations(own.tocsr(), shared, list(map(len, self._totals[1:])))
