"""Find a covariate that repeats a role but for some gaps, edits, caps or rounding."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data.probe import Probe, level_codes, probe_rows, spelled_numbers
from skeif.data.variables import Variable
from skeif.utils.arrays import Array, Positions

FEW_VALUES = 10
ENOUGH_ROWS = 20_000
LEAST_ROWS = 20


def near_copies(X: tables.Table, variable: Variable) -> Iterator[int]:
    """The positions of the columns that nearly all agree with `variable`, in any units or labels."""
    probe = Probe.of(X, _telling_rows(variable.values, 128), fewest=3)
    seen = variable.values[probe.rows].astype(float)
    if variable.levels or len(np.unique(seen)) <= FEW_VALUES:
        yield from _with_same_levels(X, variable, probe, seen)
    if not variable.levels and len(np.unique(seen)) > 4:
        yield from _on_a_line(X, variable, probe, seen)


def _telling_rows(values: np.ndarray, size: int) -> Positions:
    """Evenly spaced rows, and as many that lack the commonest value if that fills most rows."""
    rows = probe_rows(len(values), size)
    found, counts = np.unique(values[rows], return_counts=True)
    if counts.max() > 0.7 * len(rows):
        common = found[counts.argmax()]
        others = np.flatnonzero(values == values if np.isnan(common) else values != common)
        rows = np.union1d(rows, others[probe_rows(len(others), size)])
    return rows[~np.isnan(values[rows])]


def _with_same_levels(
    X: tables.Table, variable: Variable, probe: Probe, seen: Array
) -> Iterator[int]:
    ordered = probe.numbers[np.argsort(seen, kind="stable")]
    with np.errstate(invalid="ignore"):
        changes = (np.abs(np.diff(ordered, axis=0)) > 0).sum(axis=0)
    steady = np.flatnonzero(changes <= 0.2 * len(seen) + len(np.unique(seen)))
    # A function of the arm is a copy. A function of a dose may only describe that dose's group.
    both_ways = not variable.levels
    for position, column in probe.columns(steady).items():
        if _same_levels(column, seen, both_ways, slack=3) and _same_levels(
            tables.get_column(X, position), variable.values, both_ways, slack=1
        ):
            yield position


def _same_levels(column: pd.Series, target: np.ndarray, both_ways: bool, slack: int) -> bool:
    """Whether the target's level gives the column's in all but a few rows."""
    own, other = level_codes(column), pd.factorize(target)[0]
    present = (own >= 0) & (other >= 0)
    width, count = own.max() + 1, np.count_nonzero(present)
    if count < max(LEAST_ROWS, np.count_nonzero(other >= 0) / (2 * slack)) or width > 100:
        return False
    cells = np.bincount(other[present] * width + own[present], minlength=width * (other.max() + 1))
    table = cells.reshape(-1, width)
    for counts in (table, table.T) if both_ways else (table,):
        # Two columns that are nearly constant agree in most rows, and are no copies.
        unusual = count - counts.sum(axis=0).max()
        wrong = count - counts.max(axis=1).sum()
        if unusual < 10 / slack or wrong > slack * min(0.025 * count, 0.1 * unusual):
            return False
    return True


def _on_a_line(X: tables.Table, variable: Variable, probe: Probe, seen: Array) -> Iterator[int]:
    numbers = np.column_stack([probe.numbers, *map(spelled_numbers, probe.others.values())])
    positions = [*probe.numeric, *probe.others]
    # Pair each row of the lower half with one of the upper: a copy moves one way in nearly all.
    order, half = np.argsort(seen), len(seen) // 2
    with np.errstate(invalid="ignore"):
        steps = numbers[order[len(seen) - half :]] - numbers[order[:half]]
    up, down = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    for j in np.flatnonzero((np.minimum(up, down) <= 0.2 * (up + down)) & (up + down >= 5)):
        if _same_numbers(numbers[:, j], seen, slack=3):
            rows = _telling_rows(variable.values, ENOUGH_ROWS)
            column = spelled_numbers(tables.get_column(X, positions[j]).take(rows))
            if _same_numbers(column, variable.values[rows].astype(float), slack=1):
                yield positions[j]


def _same_numbers(column: Array, target: Array, slack: int) -> bool:
    """Whether the two lie on a line, up to their rounding, in nearly all rows between their caps."""
    total, present = len(target), np.isfinite(column)
    if present.sum() < LEAST_ROWS:
        return False
    column, target = column[present], target[present]
    inner = _between_heaps(column) & _between_heaps(target)
    if inner.sum() < LEAST_ROWS / slack:
        return False
    steps = _resolution(column), _resolution(target)
    slope, intercept = _robust_line(target[inner], column[inner])
    spread, roundings = abs(slope) * target[inner].std(), (steps[0] / 2, abs(slope) * steps[1] / 2)
    # On a coarse scale, an honest second measurement is often within one step of the first.
    rounding = sum(roundings) if sum(roundings) < 0.05 * spread else max(roundings)
    if not rounding < 0.75 * spread:
        return False
    tolerance = (1 + 0.1 * slack) * rounding + 1e-4 * spread
    agrees = np.abs(column - intercept - slope * target) <= tolerance
    variety = min(len(np.unique(each[inner])) for each in (column, target))
    allowed = 0.1 if variety >= 20 / slack else 0.025
    most = np.count_nonzero(agrees) >= total / (3 * slack)
    return bool(most and 1 - agrees[inner].mean() <= slack * allowed)


def _between_heaps(values: Array) -> np.ndarray:
    """Leave out the ends, where a cap piles values up, and a value that may have filled gaps."""
    found, counts = np.unique(values, return_counts=True)
    inner = (found[0] < values) & (values < found[-1])
    if counts.max() > 10 * np.median(counts):
        inner &= values != found[counts.argmax()]
    return inner


def _resolution(values: Array) -> float:
    """The step that these values were rounded to, even if a few lie off its grid."""
    gaps = np.sort(np.diff(np.unique(values)))
    return float(gaps[len(gaps) // 4])


def _robust_line(x: Array, y: Array) -> tuple[float, float]:
    """Theil's median slope between distant rows, refined by least squares on the rows near it."""
    order, half = np.argsort(x), len(x) // 2
    low, high = order[:half], order[len(x) - half :]
    apart = x[high] > x[low]
    if not apart.any():
        return 0.0, 0.0
    slope = np.median((y[high] - y[low])[apart] / (x[high] - x[low])[apart])
    intercept = np.median(y - slope * x)
    for _ in range(2):
        errors = np.abs(y - intercept - slope * x)
        near = errors <= 2 * np.quantile(errors, 0.75)
        centred = x[near] - x[near].mean()
        if centred.any():
            slope = centred @ (y[near] - y[near].mean()) / (centred @ centred)
            intercept = y[near].mean() - slope * x[near].mean()
    return float(slope), float(intercept)
