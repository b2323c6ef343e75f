"""Find a covariate that orders the rows just as a role does: its log, its rank or its bins."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import gammaln

from skeif import tables
from skeif.data.probe import Probe, level_codes
from skeif.data.variables import as_numbers
from skeif.utils.arrays import Array, Mask, Positions

# Minus the log of the probability that unrelated columns fall in one order: on the probe, and on
# all rows.
SUSPICIOUS, CONVINCING = 10, 25
FEW_GROUPS = 10


def in_same_order(
    X: tables.Table, probe: Probe, values: np.ndarray, clusters: Positions | None
) -> Iterator[int]:
    """The positions of the columns that rise or fall with `values` without exception."""
    seen = values[probe.rows].astype(float)
    with_gaps = np.flatnonzero(np.isnan(probe.numbers).any(axis=0))
    hopeful = [*_in_order(probe.numbers, seen, SUSPICIOUS), *with_gaps]
    for position, cells in probe.columns(hopeful).items():
        if not _follows(cells, seen, SUSPICIOUS):
            continue
        target = values.astype(float)
        follows = _follows(tables.get_column(X, position), target, CONVINCING)
        if follows and not _marks_groups(X, position, target, clusters):
            yield position


def _log_orders(values: np.ndarray) -> float:
    """The log of the number of distinct ways to arrange these values."""
    return gammaln(len(values) + 1) - gammaln(np.unique(values, return_counts=True)[1] + 1).sum()


def _in_order(numbers: Array, target: Array, evidence: float) -> list[int]:
    """The columns that are a monotone function of `target`, or of which it is one."""
    order = np.argsort(target)[: np.count_nonzero(~np.isnan(target))]
    if not len(order):
        return []
    numbers, target = numbers[order], target[order]
    starts = np.append(0, np.flatnonzero(np.diff(target)) + 1)
    low, high = np.minimum.reduceat(numbers, starts), np.maximum.reduceat(numbers, starts)
    weakly = (high[:-1] <= low[1:]).all(axis=0) | (low[:-1] >= high[1:]).all(axis=0)
    strictly = (high[:-1] < low[1:]).all(axis=0) | (low[:-1] > high[1:]).all(axis=0)
    found = np.flatnonzero(strictly | (weakly & (low == high).all(axis=0))).tolist()
    return [j for j in found if min(_log_orders(numbers[:, j]), _log_orders(target)) > evidence]


def _follows(column: pd.Series, target: Array, evidence: float) -> bool:
    """Whether numbers have the order of `target`, or labels name ranges of it, between their gaps."""
    present = column.notna().to_numpy() & ~np.isnan(target)
    if present.sum() < np.count_nonzero(~np.isnan(target)) / 2:
        return False
    column, target = column[present], target[present]
    if (numbers := as_numbers(column, "X")) is not None:
        return bool(_in_order(numbers[:, None], target, evidence))
    order = np.argsort(target)
    codes = level_codes(column.iloc[order])
    steps, ties = np.diff(codes), np.diff(target[order]) == 0
    ranges = (steps >= 0).all() and not steps[ties].any()
    # Labels would do in any order, so an identifier is no evidence.
    return bool(ranges and _log_orders(codes) - gammaln(codes.max() + 2) > evidence)


def _marks_groups(
    X: tables.Table, position: int, target: Array, clusters: Positions | None
) -> bool:
    """Whether the order is that of a few groups, such as one state that tops all the others.

    The rows of a group are one coincidence, and not as many as there are rows.
    """
    codes = level_codes(tables.get_column(X, position))
    rows = np.flatnonzero((codes >= 0) & ~np.isnan(target))
    codes, values = codes[rows], target[rows]
    steps = np.diff(values)
    few = codes.max() < FEW_GROUPS
    units = [] if clusters is None else [clusters[rows]]
    if steps.min() < 0 < steps.max():  # in a table sorted by the target, its bins are runs too
        units.append(np.append(0, np.cumsum((np.diff(codes) != 0) | ((steps != 0) & ~few))))
    for unit in units:
        first = np.unique(unit * (codes.max() + 1) + codes, return_index=True)[1]
        whole = len(first) == len(np.unique(unit))
        coarser = min(_log_orders(codes[first]), np.inf if few else _log_orders(values[first]))
        if whole and coarser <= SUSPICIOUS:
            return True
    if not few:
        return False
    marked = np.zeros(len(target), bool)
    marked[rows[codes != np.bincount(codes).argmax()]] = True
    return (
        np.ptp(np.diff(np.flatnonzero(marked))) == 0 < np.diff(np.flatnonzero(marked))[0] - 1
        or _stand_apart(codes, values)
        or _is_one_value_of_many(target, marked)
        or _is_level_of_another(X, position, target, marked)
    )


def _stand_apart(codes: Positions, values: Array) -> bool:
    """Whether wide gaps part the groups. A cut-off falls between values as close as any others."""
    distinct, first = np.unique(values, return_index=True)
    gaps, borders = np.diff(distinct), np.flatnonzero(np.diff(codes[first]))
    for border in borders:
        sides = gaps[max(border - 10, 0) : border], gaps[border + 1 : border + 11]
        usual = [side.mean() for side in sides if len(side) >= 5]
        if len(usual) < 2 or gaps[border] < 15 * min(usual):
            return False
    return len(borders) > 0


def _is_one_value_of_many(target: Array, marked: Mask) -> bool:
    """Whether the marked rows are like any other group with a value of its own, as a state's tax."""
    counts = np.unique(target, return_counts=True)[1]
    return (
        np.ptp(target[marked]) == 0 and len(counts) >= 15 and marked.sum() <= 3 * np.median(counts)
    )


def _is_level_of_another(X: tables.Table, position: int, target: Array, marked: Mask) -> bool:
    """Whether the marked rows are a level of a column, or of a set of dummies, that is no binning."""

    def is_range(rows: Mask) -> bool:
        values = target[rows & ~np.isnan(target)]
        between = (values.min(initial=np.inf) < target) & (target < values.max(initial=-np.inf))
        return not between[~rows].any()

    for other in range(max(position - 50, 0), min(position + 50, X.shape[1])):
        codes = level_codes(tables.get_column(X, other)) + 1
        counts = np.bincount(codes)
        own, size = codes[marked][0], np.count_nonzero(counts)
        if other == position or size < 2 or (codes[marked] != own).any():
            continue
        rival = np.where(np.arange(len(counts)) == own, 0, counts).argmax()
        is_level = size > 2 and counts[own] == marked.sum()
        is_sibling = size == 2 and abs(other - position) == 1 and counts[rival] <= 3 * marked.sum()
        if (is_level or is_sibling) and counts[rival] > 1 and not is_range(codes == rival):
            return True
    return False
