"""What the learners of a distribution on the line share: quantiles, spread, bins and weights."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skeif.learners.checks import checked_weights, one_per_row
from skeif.utils.arrays import Array, Positions


def read_weights(sample_weight: ArrayLike | None, count: int) -> Array:
    """Checked weights that sum to 1."""
    weights = checked_weights(sample_weight, count)
    return weights / weights.sum()


def read_groups(groups: ArrayLike | None, count: int) -> Positions | None:
    if groups is None:
        return None
    labels = one_per_row(np.asarray(groups), "groups", count)
    return pd.factorize(labels, use_na_sentinel=False)[0]


def quantiles(values: Array, weights: Array, levels: ArrayLike) -> Array:
    """Interpolated quantiles, which move smoothly with the data and mirror with them."""
    kept = weights > 0
    distinct, codes = np.unique(values[kept], return_inverse=True)
    mass = np.bincount(codes, weights[kept]) / weights.sum()
    return np.interp(np.asarray(levels, dtype=float), np.cumsum(mass) - mass / 2, distinct)


def centre_and_spread(values: Array, weights: Array) -> tuple[float, float]:
    """The median, and a standard deviation that long tails do not inflate."""
    lower, median, upper = quantiles(values, weights, [0.25, 0.5, 0.75])
    mean = np.average(values, weights=weights)
    deviation = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    return float(median), float(min(deviation, (upper - lower) / 1.349))


def bin_linearly(positions: Array, weights: Array, size: int) -> Array:
    """Share each weight between the two nearest of the points 0, 1, ..., size − 1."""
    positions = np.clip(positions, 0, size - 1)
    left = np.minimum(positions.astype(np.intp), size - 2)
    right_share = weights * (positions - left)
    totals = np.bincount(left, weights - right_share, size)
    return np.asarray(totals + np.bincount(left + 1, right_share, size), dtype=float)


def unit_ranks(values: Array, groups: Positions | None) -> Positions:
    """Each row's rank, or its cluster's: a way to deal folds that ignores the order of rows."""
    if groups is not None:
        values = np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)
    ranks = np.argsort(np.argsort(values, kind="stable"))
    return ranks if groups is None else ranks[groups]


def thinned(values: Array, weights: Array, most: int) -> Positions:
    """At most `most` rows of positive weight, evenly spread in the order of `values`."""
    rows = np.flatnonzero(weights)
    if len(rows) <= most:
        return rows
    picks = ((np.arange(most) + 0.5) * len(rows) / most).astype(np.intp)
    return rows[np.argsort(values[rows], kind="stable")[picks]]
