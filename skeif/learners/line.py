"""What the learners of a distribution on the line share: a scale, bins and ranks."""

import numpy as np

from skeif.utils.arrays import Array, Positions


def arcsinh(values: Array) -> Array:
    """numpy's, to an absolute error of rounding. It levels off at 1e150.

    numpy's takes four times as long on a processor without AVX-512, and 0.4 times as long with it.
    """
    size = np.minimum(np.abs(values), 1e150)
    return np.copysign(np.log(size + np.sqrt(1 + size * size)), values)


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
    ranks = np.empty(len(values), np.intp)
    ranks[_stable_order(values)] = np.arange(len(values))
    return ranks if groups is None else ranks[groups]


def thinned(values: Array, weights: Array, most: int) -> Positions:
    """At most `most` rows of positive weight, evenly spread in the order of `values`."""
    rows = np.flatnonzero(weights)
    if len(rows) <= most:
        return rows
    picks = ((np.arange(most) + 0.5) * len(rows) / most).astype(np.intp)
    return rows[_stable_order(values[rows])[picks]]


def _stable_order(values: Array) -> Positions:
    """A stable sort's order, by the unstable one, three times as fast, unless there are ties."""
    order = np.argsort(values)
    return order if np.diff(values[order]).all() else np.argsort(values, kind="stable")
