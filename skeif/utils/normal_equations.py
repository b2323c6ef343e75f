"""Solve for the levels of crossed groups, at a cost that follows the links between the groups."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from skeif.utils.arrays import Array

Matrix: TypeAlias = sparse.csr_matrix
Solve = Callable[[Array], Array]

ROUNDING = 1e-13  # of a matrix whose diagonal is at most 1
RIDGE = 1e-10  # lets a singular matrix be factored; conjugate gradients take it out again
MOST_STEPS, FEW_LINKS = 50_000, 10
PASSES = 50  # over the links, that it may cost to form the matrix, or to cross the graph once


class NormalEquations:
    """(own − shared′ shared) x = b, for a singular matrix with a block of `sizes` per effect.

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
            scaled = self._precondition(left)
            direction, before = scaled + (left @ scaled) / before * direction, left @ scaled
            moved = self._times(direction)
            step = before / (direction @ moved)
            found, left = found + step * direction, left - step * moved
        return None

    def _times(self, levels: Array) -> Array:
        return self.own @ levels - self.shared.T @ (self.shared @ levels) + ROUNDING * levels

    def _precondition(self, sums: Array) -> Array:
        return np.concatenate([solve(sums[block]) for block, solve in self._preconditioners])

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
