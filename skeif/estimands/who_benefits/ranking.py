"""Rows in the order of a priority, and means of a score that are weighted by rank.

Rows that tie form a block, and count as if they came in random order. Ranks are estimated from the
rows too, so each influence function here has a term for a row's effect on the others' ranks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from skeif.data import Sample
from skeif.utils.arrays import Array, Positions

ROUNDING = 1e-12
# A block with this many rows, and this share of them, has a mean of its own to go by.
LARGE_BLOCK = 5, 0.01


class RankWeight(NamedTuple):
    """A weight h(u) for the row with a share u ahead of it, and H, its integral from 0."""

    at: Callable[[Array], Array]
    integral: Callable[[Array], Array]


AUTOC = RankWeight(lambda u: -np.log(u) - 1, lambda u: -xlogy(u, u))
QINI = RankWeight(lambda u: 0.5 - u, lambda u: u * (1 - u) / 2)


class Ranking:
    """Some `rows` of a sample, all with a positive weight, by descending `priority`: one sort.

    Arrays that go in and come out hold these rows only.
    """

    def __init__(self, sample: Sample, rows: Positions, priority: Array) -> None:
        self.rows, self.weights = rows, sample.weights[rows] / sample.weights[rows].sum()
        negated, self.block, self.sizes = np.unique(
            -priority, return_inverse=True, return_counts=True
        )
        self.priorities, self.mass = -negated, np.bincount(self.block, self.weights)
        self.ends = np.cumsum(self.mass)
        self.starts = np.append(0, self.ends[:-1])
        units = sample.design.n_units_among(rows)
        self._narrowing = min(1.0, (units / 1000) ** -0.2)

    def block_at(self, share: float) -> int:
        """The block of the row that has this share ahead of it."""
        return min(int(np.searchsorted(self.ends, share)), len(self.ends) - 1)

    def members(self, share: float) -> Array:
        """1 for a row in the top share, 0 outside it, and a fraction in the block on its edge."""
        edge = self.block_at(share)
        members = 1.0 * (self.block < edge)
        members[self.block == edge] = min((share - self.starts[edge]) / self.mass[edge], 1)
        return members

    def block_means(self, scores: Array) -> Array:
        return np.bincount(self.block, self.weights * scores) / self.mass

    def edge_mean(self, means: Array, share: float) -> float:
        """m_q from the blocks' `means`: that of the top share's last block, or of a window round it."""
        edge = [self.block_at(share - ROUNDING), self.block_at(share + ROUNDING)]
        if self.sizes[edge].min() >= LARGE_BLOCK[0] and self.mass[edge].min() >= LARGE_BLOCK[1]:
            return float(means[edge].mean())
        reach = self._narrowing * min(share, 1 - share, 0.2) / 2
        lower, upper = share - reach, share + reach
        near = slice(self.block_at(lower), self.block_at(upper) + 1)
        inside = np.minimum(self.ends[near], upper) - np.maximum(self.starts[near], lower)
        return float(np.average(means[near], weights=inside))

    def top_weights(self, share: float) -> Array:
        """The weights that compare the top share with all the rows."""
        return self.members(share) / share - 1

    def area_weights(self, weight: RankWeight) -> Array:
        """w, the mean of h over each row's block."""
        return self._block_weights(weight)[self.block]

    def _block_weights(self, weight: RankWeight) -> Array:
        means = (weight.integral(self.ends) - weight.integral(self.starts)) / self.mass
        # The difference keeps no digits in a block that holds next to none of the weight.
        return np.where(self.mass < 1e-8 * self.ends, weight.at(self.ends), means)

    def area(self, scores: Array, weight: RankWeight) -> Array:
        """ψ + φ of ψ = E[w Γ]. With g_c the mean of Γ in block c, which ends at the share t_c,

        φ = w (Γ − g_b) + Σ_c (g_c − g_c+1) h(t_c) (1{b ≤ c} − t_c)    for a row of block b.
        """
        means, own, ends = self.block_means(scores), self._block_weights(weight), self.ends[:-1]
        # A small block's g is mostly its rows' own noise, which enters ψ with the weight w.
        heights = np.where(self.sizes[:-1] < LARGE_BLOCK[0], own[:-1], weight.at(ends))
        steps, w = -np.diff(means) * heights, own[self.block]
        ranks = np.append(np.cumsum(steps[::-1])[::-1], 0) - steps @ ends
        return self.weights @ (w * scores) + w * (scores - means[self.block]) + ranks[self.block]


def rankings(sample: Sample, priority: Array, fold: Positions | None = None) -> list[Ranking]:
    """One ranking of all rows or, for a priority that was learned, one of each later `fold`.

    Each fold's priority comes from a model of its own, so it cannot be compared with another's.
    """
    counted = sample.weights > 0
    parts = [counted] if fold is None else [counted & (fold == k) for k in range(1, fold.max() + 1)]
    found = (np.flatnonzero(part) for part in parts)
    return [Ranking(sample, rows, priority[rows]) for rows in found if len(rows)]
