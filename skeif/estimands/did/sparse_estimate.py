"""A long vector of estimates, each of which rests on few of the rows."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from skeif.design import Design
from skeif.design.variance import BlockVariance
from skeif.inference import Estimate
from skeif.utils.arrays import Array

AT_ONCE = 2**20  # influence values


class SparseEstimate(Estimate):
    """Effects whose influence is `(jacobian @ basis).T`, a matrix that is made only when asked for.

    Standard errors, intervals, tests and single entries take a few columns of it at a time.
    """

    def __init__(
        self,
        value: Array,
        labels: Sequence[Hashable],
        jacobian: sparse.csr_array,
        basis: sparse.csr_array,
        design: Design,
    ) -> None:
        blank = np.broadcast_to(0.0, (design.count, len(value)))
        super().__init__(value, blank, labels, rows=design, null=0)
        del self._influence
        self._jacobian, self._basis = jacobian, basis

    def take(self, positions: Sequence[int]) -> "SparseEstimate":
        """Some entries, by position."""
        labels, jacobian = [self.labels[j] for j in positions], self._jacobian[list(positions)]
        value = self.value[list(positions)]
        return SparseEstimate(value, labels, jacobian, self._basis, self._design)

    def _columns(self, entries: slice) -> Array:
        return np.asarray((self._jacobian[entries] @ self._basis).toarray().T)

    def _column(self, position: int) -> Array:
        return self._columns(slice(position, position + 1))[:, 0]

    def _blocks(self) -> Iterator[Array]:
        width = max(AT_ONCE // self._design.count, 1)
        for first in range(0, len(self.value), width):
            yield self._columns(slice(first, first + width))

    @cached_property
    def _influence(self) -> Array:  # type: ignore[override]
        return self._columns(slice(None))

    @cached_property
    def _variance(self) -> BlockVariance:  # type: ignore[override]
        return BlockVariance(self._design, self._blocks)
