"""Find the outcome, or another role, among the covariates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skeif import tables
from skeif.checks.near_copies import near_copies
from skeif.checks.ranked_copies import in_same_order
from skeif.data.probe import Probe, column_name, probe_rows
from skeif.data.variables import Variable, as_numbers
from skeif.exceptions import CUTOFF, warn
from skeif.utils.arrays import Array, Positions

Roles = Mapping[str, tuple[Variable, ...]]

ASSIGNED = ("treatment", "instrument")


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
            raise ValueError(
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
    return "the outcome y" if role == "y" else f"the {role}"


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
