"""A survey whose design comes as replicate weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skeif.design.scheme import Scheme
from skeif.exceptions import warn
from skeif.utils.arrays import Array, Mask, Positions

BLOCK_CELLS, RUN = 2**17, 2048
PROBED_ROWS = 1000
RANK_TOLERANCE = 1e-5  # on singular values, as in R's survey package


@dataclass(frozen=True, eq=False)
class Replicates(Scheme):
    """V = Σ_r scale_r · (θ_r − θ)², where θ_r − θ is the mean influence under the replicate's weights.

    Attributes
    ----------
    weights : array of shape (replicates, n)
        In single precision, which halves what a fit must keep. Zero where `full` is.
    full : array of shape (n,)
        The full sample's weights, in the same units.
    scales : array of shape (replicates,)
    """

    weights: np.ndarray
    full: Array
    scales: Array

    def check(self) -> None:
        """Raise if a replicate cannot give an estimate, and warn if they are not of these weights."""
        if (empty := self.totals <= 0).any():
            raise ValueError(
                f"Column {empty.argmax() + 1} of replicate_weights gives no weight to any row that "
                "has a sample_weight, so it has no estimate. Check the column, or study a larger "
                "subpopulation."
            )
        rows = self._probed(self.full > 0)
        factors = self.weights[:, rows] / self.full[rows]
        factors *= self.full.sum() / self.totals[:, None]
        # Each row's factors scatter around 1, and their mean strays by no more than that explains.
        stray = np.median((factors.mean(axis=0) - 1) ** 2)
        if stray > 0.01 + 2 * np.median(factors.var(axis=0)) / len(factors):
            warn(
                "The replicate_weights do not scatter around sample_weight, so the standard error "
                "is wrong. Give the full-sample weight that belongs to them and, if they are only "
                "factors, multiply them by it."
            )

    @staticmethod
    def _probed(among: Mask) -> Positions:
        rows = np.flatnonzero(among)
        return np.sort(np.random.default_rng(0).choice(rows, min(PROBED_ROWS, len(rows)), False))

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        """A few rows at a time, in double precision."""
        step = max(BLOCK_CELLS // len(self.weights), 256)
        for start in range(0, len(self.full), step):
            rows = slice(start, start + step)
            yield rows, self.weights[:, rows].astype(float)

    @cached_property
    def totals(self) -> Array:
        """Each replicate's sum. Short runs of rows lose nothing in single precision."""
        runs = np.array_split(self.weights, len(self.full) // RUN + 1, axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = [run @ np.ones(run.shape[1], run.dtype) for run in runs]
        return np.asarray(np.sum(sums, axis=0, dtype=float))

    def deviations(self, columns: Array, counted: Mask | None) -> list[Array]:
        inverse = self.full.mean() / np.where(self.full > 0, self.full, np.inf)
        plain = columns * inverse[:, None]
        sums = sum(block @ plain[rows] for rows, block in self._blocks())
        return self.scaled(sums / self.totals[:, None] - columns.mean(axis=0))

    def scaled(self, moves: Array) -> list[Array]:
        """The deviations, from how far each replicate's estimates lie from the full sample's."""
        return [moves.reshape(len(self.scales), -1) * np.sqrt(self.scales)[:, None]]

    def degrees(self, counted: Mask | None) -> int:
        return self._rank - 1

    @cached_property
    def _rank(self) -> int:
        some = self.weights[:, self._probed(self.full > 0)].astype(float)
        if (rank := _rank_of(some @ some.T)) == len(some):
            return rank
        return _rank_of(sum(block @ block.T for _, block in self._blocks()))

    def take(self, rows: Positions) -> Self:
        return replace(self, weights=self.weights[:, rows], full=self.full[rows])

    def joined(self, other: Self) -> Self | None:
        if self is other:
            return self
        if not np.array_equal(self.scales, other.scales):
            return None
        mine, theirs = self.full > 0, other.full > 0
        rows = self._probed(mine & theirs)
        one, two = (each.weights[:, rows] / each.full[rows] for each in (self, other))
        levels = [each.totals.mean() / each.full.sum() for each in (self, other)]
        if not (np.allclose(one, two, rtol=1e-5) and 0.8 < levels[0] / levels[1] < 1.25):
            return None
        if not (theirs & ~mine).any():
            return self
        weights = np.where(mine, self.weights, other.weights)
        return replace(self, weights=weights, full=np.where(mine, self.full, other.full))

    def per_row(self) -> dict[str, np.ndarray]:
        mixed = np.zeros(len(self.full))
        for number, each in enumerate(self.weights, start=1):
            mixed += np.sqrt(number) * each
        return {"replicate_weights": mixed}

    def factors(self, number: int, rng: np.random.Generator) -> Array:
        return np.asarray(self.weights[number] / np.where(self.full > 0, self.full, np.inf))

    def text(self, counted: Mask | None) -> str:
        low, high = self.scales.min(), self.scales.max()
        scale = f"a scale of {low:.4g}" if low == high else f"scales from {low:.4g} to {high:.4g}"
        return f"a survey with {len(self.scales):,} replicate weights and {scale}"


def _rank_of(products: np.ndarray | int) -> int:
    lengths = np.sqrt(np.diag(products))
    lengths = np.where(lengths > 0, lengths, 1)
    scaled = products / np.outer(lengths, lengths)
    return int(np.linalg.matrix_rank(scaled, tol=RANK_TOLERANCE**2, hermitian=True))
