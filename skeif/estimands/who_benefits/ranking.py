"""Rows in the order of a priority, and means of a score that are weighted by rank.

Rows that tie form a block, and count as if they came in random order. Ranks are estimated from the
rows too, so each influence function here has a term for a row's effect on the others' ranks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from skeif.data import Sample
from skeif.inference import Estimate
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

    Arrays that go in and come out hold these rows only. With `amounts`, such as what each row
    costs, a share is one of their total.
    """

    def __init__(
        self, sample: Sample, rows: Positions, priority: Array, amounts: Any = 1.0
    ) -> None:
        weights = sample.weights[rows] * amounts
        self.rows, self.weights = rows, weights / weights.sum()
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
        """Each block's part in the top share: 1 or 0, and a fraction for the block on its edge."""
        edge, members = self.block_at(share), np.zeros(len(self.mass))
        members[:edge], members[edge] = 1, min((share - self.starts[edge]) / self.mass[edge], 1)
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

    def block_weights(self, weight: RankWeight) -> Array:
        """w, the mean of h over each block."""
        means = (weight.integral(self.ends) - weight.integral(self.starts)) / self.mass
        # The difference keeps no digits in a block that holds next to none of the weight.
        return np.where(self.mass < 1e-8 * self.ends, weight.at(self.ends), means)

    def area(self, scores: Array, weight: RankWeight) -> Array:
        """ψ + φ of ψ = E[w Γ]. With g_c the mean of Γ in block c, which ends at the share t_c,

        φ = w (Γ − g_b) + Σ_c (g_c − g_c+1) h(t_c) (1{b ≤ c} − t_c)    for a row of block b.
        """
        means, own, ends = self.block_means(scores), self.block_weights(weight), self.ends[:-1]
        # A small block's g is mostly its rows' own noise, which enters ψ with the weight w.
        heights = np.where(self.sizes[:-1] < LARGE_BLOCK[0], own[:-1], weight.at(ends))
        steps, w = -np.diff(means) * heights, own[self.block]
        ranks = np.append(np.cumsum(steps[::-1])[::-1], 0) - steps @ ends
        return self.weights @ (w * scores) + w * (scores - means[self.block]) + ranks[self.block]


class Ranks:
    """The rankings of one sample together. Arrays here hold every row, with 0 for one not ranked.

    If the priority is not `informative`, the order is a random one, and gives only the noise.
    """

    def __init__(self, sample: Sample, parts: list[Ranking], informative: bool = True) -> None:
        self.sample, self.parts, self.informative = sample, parts, informative
        # Parts and their blocks are numbered from 1, which leaves 0 for the rows in none.
        self.part, self.block = np.zeros((2, len(sample)), int)
        for number, part in enumerate(parts, start=1):
            self.part[part.rows], self.block[part.rows] = number, self.block.max() + 1 + part.block
        self.ranked = 1.0 * (self.part > 0)
        self.share = sample.average(self.ranked)

    def top(self, share: float) -> Array:
        """1{top share q} / q − 1."""
        blocks = (part.members(share) / share - 1 for part in self.parts)
        return np.concatenate([[0], *blocks])[self.block]

    def weights(self, weight: RankWeight) -> Array:
        """h(u) for each row's rank u."""
        return np.concatenate([[0], *(part.block_weights(weight) for part in self.parts)])[
            self.block
        ]

    def edge_means(self, scores: Array, shares: list[float]) -> Array:
        """m_q, in a line for each share q."""
        means = [(part, part.block_means(scores[part.rows])) for part in self.parts]
        edges = [[0, *(part.edge_mean(own, q) for part, own in means)] for q in shares]
        return np.take(edges, self.part, axis=1)

    def weighted(self, scores: Array, weight: RankWeight) -> Array:
        """h(u) times the scores, with the term for estimated ranks."""
        terms = np.zeros(len(scores))
        for part in self.parts:
            terms[part.rows] = part.area(scores[part.rows], weight)
        return terms

    def excess(self, terms: Array, labels: list[float] | None = None) -> Estimate:
        """The mean over the ranked rows of each line of terms, which is zero for a random order."""
        value = self.sample.average(terms.T) / self.share
        influence = (terms - np.multiply.outer(value, self.ranked)) / self.share
        return self.sample.estimate(self.informative * value, influence.T, labels).against(0)


def rankings(sample: Sample, priority: Array, fold: Positions | None = None) -> list[Ranking]:
    """One ranking of all rows or, for a priority that was learned, one of each later `fold`.

    Each fold's priority comes from a model of its own, so it cannot be compared with another's.
    """
    return [Ranking(sample, rows, priority[rows]) for rows in ranked_together(sample, fold)]


def ranked_together(sample: Sample, fold: Positions | None = None) -> list[Positions]:
    """The rows that have any weight: all together, or those of each later `fold`."""
    counted = sample.weights > 0
    parts = [counted] if fold is None else [counted & (fold == k) for k in range(1, fold.max() + 1)]
    return [rows for rows in map(np.flatnonzero, parts) if len(rows)]
