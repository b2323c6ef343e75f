"""Find the outcome, or another role, among the covariates."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from skeif import tables
from skeif.checks.ranked_copies import in_same_order
from skeif.data.probe import Probe, column_name, level_codes, probe_rows, spelled_numbers
from skeif.data.variables import Variable, as_numbers
from skeif.exceptions import CUTOFF, warn
from skeif.utils.arrays import Array, Positions

Roles = Mapping[str, tuple[Variable, ...]]

ASSIGNED = ("treatment", "instrument")
FEW_VALUES = 10
ENOUGH_ROWS = 20_000
LEAST_ROWS = 20


class CopyError(ValueError):
    """A covariate repeats a role."""


def check_copies(
    X: tables.Table, roles: Roles, clusters: Positions | None, whole: tuple[tables.Table, Roles]
) -> None:
    """Raise if a covariate repeats a role in other units or labels; warn if it nearly does.

    These rows may be a sample of the `whole` table and roles, on which any refusal is confirmed.
    """
    targets = [(role, variable) for role, variables in roles.items() for variable in variables]
    # A few rows rule out nearly every column. They include each level, or both extremes.
    rows = np.concatenate([probe_rows(X.shape[0]), *(_range(each) for _, each in targets)])
    probe = Probe.of(X, np.unique(rows))
    for role, variables in roles.items():
        for variable, in_full in zip(variables, whole[1][role], strict=True):
            seen = variable.values[probe.rows].astype(float)
            _refuse_copies(whole[0], probe, seen, role, in_full)
    for role, variable in targets:
        # A column that separates the arms is a matter of overlap.
        arms = variable.levels and role != "y"
        ordered = [] if arms else list(in_same_order(X, probe, variable.values, clusters))
        # Neither is refused: a trend that dwarfs all noise, or a value that seldom changes between
        # two visits, would look the same.
        for position in ordered:
            made = (
                f"it was made from the {role}, by a log or a rank"
                if role in ASSIGNED
                else "one was made from the other, by a log, a rank or a cut-off"
            )
            warn(
                f"Column {column_name(X, position)} of X orders the rows just as "
                f"{_described(role)} does. If {made}, or if it numbers rows that were sorted that "
                "way, drop it from X: adjusting for it erases what is to be estimated."
                f"{_unless_it_decides(role)}"
            )
        for position in sorted(set(near_copies(X, variable)).difference(ordered)):
            warn(
                f"Column {column_name(X, position)} of X is nearly a copy of {_described(role)}: "
                "but for units, labels, rounding, caps and gaps, they agree in almost every row. If "
                "one was made from the other, drop it from X: adjusting for it erases what is to be "
                f"estimated.{_unless_it_decides(role)}"
            )


def _refuse_copies(
    X: tables.Table, probe: Probe, seen: Array, role: str, variable: Variable
) -> None:
    """`seen` holds the variable's values in the probe's rows."""
    discrete = bool(variable.levels)
    for position, cells in probe.columns(_determined(probe.numbers, seen, discrete)).items():
        if _is_copy(cells, seen, discrete) and _is_copy(
            tables.get_column(X, position), variable.values.astype(float), discrete
        ):
            column, named = column_name(X, position), tables.column_names(X)
            by_name = f", or pass {role}={column} so that it leaves X" if named else ""
            raise CopyError(
                f"Column {column} of X is a copy of {_described(role)}, or a recoding of it, and "
                f"adjusting for it would erase what is to be estimated. Drop it from X{by_name}."
                f"{_unless_it_decides(role)}"
            )


def check_roles(outcome: Variable, roles: Mapping[str, tuple[Variable, ...]]) -> None:
    """Raise if one of these roles repeats the outcome in other units or labels."""
    for role, variables in roles.items():
        for variable in variables:
            if _determined(variable.values[:, None].astype(float), outcome.values, False):
                raise ValueError(
                    f"{role} holds a copy of the outcome y, or a recoding of it, so the estimate "
                    f"would mean nothing. Check which column was passed as {role}=."
                )


def _unless_it_decides(role: str) -> str:
    """A copy looks the same as the column that the treatment was assigned by."""
    if role not in ASSIGNED:
        return ""
    return (
        f" But if the {role} was assigned by that column, it is a confounder, and the estimate "
        f"without it is biased. {CUTOFF}"
    )


def _described(role: str) -> str:
    return {"y": "the outcome y", "running": "the running variable"}.get(role, f"the {role}")


def _range(variable: Variable) -> list[np.intp]:
    if len(variable.levels) > 2:
        return [mask.argmax() for mask in variable.masks]
    # With a few rows from each tail, a flag for the top or bottom percent shows in the probe.
    rows = probe_rows(len(variable.values), 1024)
    rows = rows[~np.isnan(variable.values[rows])]
    rows = rows[np.argsort(variable.values[rows], kind="stable")]
    return [np.nanargmin(variable.values), np.nanargmax(variable.values), *rows[:4], *rows[-4:]]


def _determined(numbers: Array, target: Array, discrete: bool) -> list[int]:
    """The columns that are a linear function of `target`, or any function of a discrete one."""
    observed = np.flatnonzero(~np.isnan(target))
    numbers, target = numbers[observed], target[observed]
    with np.errstate(all="ignore"):
        numbers = numbers - numbers[0]  # so that a constant becomes exactly zero
        numbers -= numbers.mean(axis=0)
        squares = (numbers**2).sum(axis=0)
        if discrete:
            masks = (target == level for level in np.unique(target))
            explained = sum((numbers.T @ mask) ** 2 / mask.sum() for mask in masks)
        else:
            centred = target - target.mean()
            explained = (numbers.T @ centred) ** 2 / (centred @ centred)
        copied = (squares > 0) & (np.abs(explained / squares - 1) < 1e-10)
    return np.flatnonzero(copied).tolist()


def _is_copy(column: pd.Series, target: Array, discrete: bool) -> bool:
    observed = ~np.isnan(target)
    try:
        numbers = as_numbers(column, "X")
        if numbers is not None and not np.isnan(numbers[observed]).any():
            return bool(_determined(numbers[:, None], target, discrete))
        codes, levels = pd.factorize(column[observed], use_na_sentinel=False)
    except TypeError:  # cells such as lists cannot be compared, and are no copy
        return False
    if discrete:
        return bool(_determined(codes[:, None].astype(float), target[observed], True))
    # An identifier matches any column without ties, so only repeated labels count.
    few = 1 < len(levels) <= len(codes) / 2
    return few and np.array_equal(codes, pd.factorize(target[observed])[0])


def near_copies(X: tables.Table, variable: Variable) -> Iterator[int]:
    """The positions of the columns that nearly all agree with `variable`, in any units or labels.

    They may differ from it by some gaps, edits, caps or rounding.
    """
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
