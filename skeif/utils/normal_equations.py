"""Solve for the levels of crossed groups, at a cost that follows the links between the groups."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from skeif.utils.arrays import Array

Solve = Callable[[Array], Array]

ROUNDING = 1e-13  # of a matrix whose diagonal is at most 1
RIDGE = 1e-10  # lets a singular matrix be factored; conjugate gradients take it out again
MOST_STEPS = 50_000
PASSES = 50  # over the links, that it may cost to form the matrix, or to cross the graph once


class NormalEquations:
    """(own − shared′ shared) x = b, for a singular matrix with a block of `sizes` per effect.

    Conjugate gradients take about as many steps as lie between the two most distant levels. Where
    those are many, the graph is a narrow chain, so a factorisation is cheap and guides the steps.
    """

    def __init__(
        self, own: sparse.csr_matrix, shared: sparse.csr_matrix, sizes: Sequence[int]
    ) -> None:
        self.own, self.shared, self._transposed = own, shared, shared.T.tocsr()
        self.diagonal = own.diagonal() - np.ravel(shared.multiply(shared).sum(axis=0))
        whole = slice(0, sum(sizes))
        blocks = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        together = self._factored(whole) if len(blocks) > 1 else None
        self._guides = (
            [(whole, together)]
            if together
            else [(each, self._factored(each) or self._scaled(each)) for each in blocks]
        )

    def solve(self, sums: Array, tolerance: float) -> Array | None:
        """A solution, or None if none was reached."""
        # SciPy's own loop has no argument for the tolerance that all its supported versions share.
        found, direction, left, before = np.zeros(len(sums)), np.zeros(len(sums)), sums, 1.0
        for _ in range(MOST_STEPS):
            if np.linalg.norm(left) <= tolerance:
                return found
            guided = self._guide(left)
            direction, before = guided + (left @ guided) / before * direction, left @ guided
            moved = self._times(direction)
            step = before / (direction @ moved)
            found, left = found + step * direction, left - step * moved
        return None

    def _times(self, levels: Array) -> Array:
        return self.own @ levels - self._transposed @ (self.shared @ levels) + ROUNDING * levels

    def _guide(self, sums: Array) -> Array:
        return np.concatenate([solve(sums[block]) for block, solve in self._guides])

    def _scaled(self, block: slice) -> Solve:
        diagonal = self.diagonal[block] + RIDGE
        return lambda sums: sums / diagonal

    def _factored(self, block: slice) -> Solve | None:
        """The inverse of a block, unless iterating would cost less than finding it."""
        shared = self.shared[:, block]
        if np.square(np.diff(shared.indptr), dtype=float).sum() > PASSES * self.shared.nnz:
            return None
        size = shared.shape[1]
        matrix = (
            self.own[block, block] - shared.T @ shared + RIDGE * sparse.identity(size)
        ).tocsr()
        place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
        widths = 1.0 + place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
        if widths @ widths > PASSES * self.shared.nnz * size / widths.mean():
            return None
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
