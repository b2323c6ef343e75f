"""A long vector of estimates, each of which rests on few of the rows."""

from collections.abc import Hashable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skeif.inference import Estimate
from skeif.inference.rows import Rows
from skeif.utils.arrays import Array

AT_ONCE = 2**20  # influence values


class SparseEstimate(Estimate):
    """Effects whose influence is `(jacobian @ basis).T`, a matrix that is made only when asked for.

    Standard errors, intervals, tests and single entries take a few columns of it at a time.
    `weights` are the rows' sampling weights, for the correction that `jackknifed` makes.
    """

    def __init__(
        self,
        value: Array,
        labels: Sequence[Hashable],
        jacobian: sparse.csr_array,
        basis: sparse.csr_array,
        rows: Rows,
        weights: Array,
    ) -> None:
        blank = np.broadcast_to(0.0, (rows.count, len(value)))
        super().__init__(value, blank, labels, rows=rows, null=0)
        del self.influence
        self._jacobian, self._basis, self._weights = jacobian, basis, weights
        self._uncorrected = rows
        # Without clusters every entry gets the same correction, so the first shows it.
        parts = self._parts() if rows.clusters is not None else [slice(0, 1)]
        found = (self._columns(part)[0] for part in parts)
        self._rows = next((each for each in found if each is not rows), rows)

    def _columns(self, entries: slice) -> tuple[Rows, Array]:
        influence = (self._jacobian[entries] @ self._basis).toarray().T
        return self._uncorrected.jackknifed(influence, self._weights)

    def _parts(self) -> list[slice]:
        width = max(AT_ONCE // self._rows.count, 1)
        return [slice(first, first + width) for first in range(0, len(self.value), width)]

    def _blocks(self) -> Iterator[Estimate]:
        for part in self._parts():
            yield Estimate(self.value[part], self._columns(part)[1], rows=self._rows)

    def take(self, positions: Sequence[int]) -> "SparseEstimate":
        """Some entries, by position."""
        labels, jacobian = [self.labels[j] for j in positions], self._jacobian[list(positions)]
        value = self.value[list(positions)]
        return SparseEstimate(
            value, labels, jacobian, self._basis, self._uncorrected, self._weights
        )

    @cached_property
    def influence(self) -> Array:  # type: ignore[override]
        return self._columns(slice(None))[1]

    @property
    def stderr(self) -> Array:
        return self._stderr.copy()

    @cached_property
    def _stderr(self) -> Array:
        return np.concatenate([each.stderr for each in self._blocks()])

    @cached_property
    def _degrees(self) -> Array:  # type: ignore[override]
        return np.concatenate([each._degrees for each in self._blocks()])

    @property
    def covariance(self) -> Array:
        blocks = [sparse.csr_array(self._rows.totals(each.influence)) for each in self._blocks()]
        totals, size = sparse.hstack(blocks, format="csr"), len(self.value)
        count, height = totals.shape[0], max(AT_ONCE // size, 1)
        means, products = np.ravel(totals.sum(axis=0)) / count, np.zeros((size, size))
        for first in range(0, count, height):
            centred = totals[first : first + height].toarray() - means
            products += centred.T @ centred
        return np.asarray(products * count / (count - 1) / self._rows.count**2)

    def __getitem__(self, label: Any) -> Estimate:
        if isinstance(label, list):
            return super().__getitem__(label)
        position, shell = self._position(label), copy(self)
        column = self._columns(slice(position, position + 1))[1]
        shell.influence = np.broadcast_to(column, (len(column), len(self.value)))
        entry = Estimate.__getitem__(shell, label)
        entry.influence = column[:, 0]
        return entry
