"""The first split of the best tree of depth 1 or 2, from sums over the bins of pairs of columns.

A leaf is treated if its rewards sum to more than zero, so it is worth max(that sum, 0).
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from skeif.learners.policy_tree.splits import Bins
from skeif.utils.arrays import Array, Positions

# What a split must add, as a share of all the rewards' size. It keeps rounding from making splits.
PRICE = 1e-11


def best_split(
    columns: Sequence[Bins], rewards: Array, rows: Positions, deep: bool, least: int
) -> tuple[int, int] | None:
    """The column and candidate that start the best tree for `rows`, or None if that is a leaf.

    The tree has depth 2 if it is `deep`, else 1. Each of its leaves has at `least` so many rows.
    """
    rewards, count = rewards[rows], len(rows)
    if count < 2 * least or rewards.min() >= 0 or rewards.max() <= 0:
        return None
    total, price = rewards.sum(), PRICE * np.abs(rewards).sum()
    codes = {j: each.codes[rows] for j, each in enumerate(columns) if each.size > 1}

    # For each column: the sums and counts of both sides of each candidate, and what each is worth.
    sums, counts, worth = {}, {}, {}
    for j, own in codes.items():
        left = columns[j].left_sums(np.bincount(own, rewards, columns[j].size))
        size = columns[j].left_sums(np.bincount(own, minlength=columns[j].size).astype(np.int32))
        sums[j], counts[j] = np.array([left, total - left]), np.array([size, count - size])
        worth[j] = np.maximum(sums[j], 0)

    def split_again(j: int, k: int, both: Array, both_count: Array) -> None:
        """Let each side of j's candidates (rows) take the best of k's (columns)."""
        tables = (both, both_count), (sums[k][0] - both, counts[k][0] - both_count)
        for side, (part, size) in enumerate(tables):
            # One part is treated and the other is not: any other split is worth no more than none.
            allowed = part * ((size >= least) & (size <= counts[j][side, :, None] - least))
            best = np.maximum(allowed.max(axis=1), sums[j][side] - allowed.min(axis=1))
            worth[j][side] = np.maximum(worth[j][side], best - price)

    for j, k in combinations_with_replacement(codes if deep else (), 2):
        first, second = columns[j], columns[k]
        cells, shape = codes[j] * second.size + codes[k], (first.size, second.size)
        cell_sums = np.bincount(cells, rewards, first.size * second.size)
        cell_counts = np.bincount(cells, minlength=len(cell_sums)).astype(np.int32)
        both, both_count = (
            second.left_sums(first.left_sums(each.reshape(shape)).T)
            for each in (cell_sums, cell_counts)
        )
        split_again(k, j, both, both_count)
        if j != k:
            split_again(j, k, both.T, both_count.T)

    values = {j: np.where(counts[j].min(axis=0) >= least, worth[j].sum(axis=0), 0) for j in codes}
    most = max((each.max() for each in values.values()), default=0.0)
    if most <= max(total, 0) + price:
        return None
    # The first of those that tie, so that the order in which rows are summed cannot matter.
    ties = ((j, np.flatnonzero(each >= most - price / 4)) for j, each in values.items())
    return next((j, int(found[0])) for j, found in ties if len(found))
