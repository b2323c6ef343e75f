"""Find the outcome, or another role, among the covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import gammaln

from skeif.data.probe import probe_rows
from skeif.data.variables import Variable, as_numbers
from skeif.exceptions import warn
from skeif.utils import tables
from skeif.utils.arrays import Array

# Minus the log of the chance that unrelated columns fall in one order: on the probe, and on all rows.
SUSPICIOUS, CONVINCING = 10, 25


def check_copies(X: tables.Table, roles: Mapping[str, tuple[Variable, ...]]) -> None:
    """Raise if a covariate repeats a role in other units or labels; warn if it has its order."""
    targets = [(role, variable) for role, variables in roles.items() for variable in variables]
    # A few rows rule out nearly every column. They include each level, or both extremes.
    rows = np.unique(
        np.concatenate([probe_rows(X.shape[0]), *(_range(each) for _, each in targets)])
    )
    probe = tables.take_rows(X, rows)
    numbers, numeric = tables.numeric_part(probe)
    words = {
        j: tables.get_column(probe, j) for j in sorted(set(range(X.shape[1])).difference(numeric))
    }
    for role, variable in targets:
        seen, discrete = variable.values[rows].astype(float), bool(variable.levels)
        suspects = [numeric[j] for j in _determined(numbers, seen, discrete)]
        suspects += [j for j, column in words.items() if _is_copy(column, seen, discrete)]
        for position in suspects:
            if _is_copy(tables.get_column(X, position), variable.values.astype(float), discrete):
                column, named = _column_name(X, position), tables.column_names(X)
                by_name = f", or pass {role}={column} so that it leaves X" if named else ""
                raise ValueError(
                    f"Column {column} of X is a copy of {_described(role)}, or a recoding of it, and "
                    f"adjusting for it would erase what is to be estimated. Drop it from X{by_name}."
                )
    for role, variable in targets:
        if variable.levels and role != "y":
            continue  # a column that separates the arms is a matter of overlap
        seen = variable.values[rows].astype(float)
        suspects = [numeric[j] for j in _in_order(numbers, seen, SUSPICIOUS)]
        suspects += [j for j, column in words.items() if _follows(column, seen, SUSPICIOUS)]
        for position in suspects:
            if _follows(tables.get_column(X, position), variable.values.astype(float), CONVINCING):
                # Not refused: a trend that dwarfs all noise would look the same.
                warn(
                    f"Column {_column_name(X, position)} of X orders the rows just as "
                    f"{_described(role)} does. If one was made from the other, by a log, a rank or "
                    "a cut-off, or if it numbers rows that were sorted that way, drop it from X: "
                    "adjusting for it erases what is to be estimated."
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


def _column_name(X: tables.Table, position: int) -> str:
    names = tables.column_names(X)
    return repr(names[position]) if names else f"number {position}"


def _described(role: str) -> str:
    return "the outcome y" if role == "y" else f"the {role}"


def _range(variable: Variable) -> list[np.intp]:
    if len(variable.levels) > 2:
        return [mask.argmax() for mask in variable.masks]
    return [np.nanargmin(variable.values), np.nanargmax(variable.values)]


def _determined(numbers: Any, target: Array, discrete: bool) -> list[int]:
    """The columns that are a linear function of `target`, or any function of a discrete one."""
    observed = np.flatnonzero(~np.isnan(target))
    numbers, target = numbers[observed], target[observed]
    with np.errstate(all="ignore"):
        if sparse.issparse(numbers):
            offset = len(observed) * np.ravel(numbers.mean(axis=0)) ** 2
            squares = np.ravel(numbers.power(2).sum(axis=0)) - offset
        else:
            numbers, offset = numbers - numbers[0], 0.0  # so that a constant becomes exactly zero
            numbers -= numbers.mean(axis=0)
            squares = (numbers**2).sum(axis=0)
        if discrete:
            masks = (target == level for level in np.unique(target))
            explained = sum((numbers.T @ mask) ** 2 / mask.sum() for mask in masks) - offset
        else:
            centred = target - target.mean()
            explained = (numbers.T @ centred) ** 2 / (centred @ centred)
        copied = (squares > 1e-9 * offset) & (np.abs(explained / squares - 1) < 1e-10)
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


def _log_orders(values: np.ndarray) -> float:
    """The log of the number of distinct ways to arrange these values."""
    return gammaln(len(values) + 1) - gammaln(np.unique(values, return_counts=True)[1] + 1).sum()


def _in_order(numbers: Any, target: Array, evidence: float) -> list[int]:
    """The columns that are a monotone function of `target`, or of which it is one."""
    order = np.argsort(target)[: np.count_nonzero(~np.isnan(target))]
    numbers, target, columns = numbers[order], target[order], np.arange(numbers.shape[1])
    if sparse.issparse(numbers):  # fewer than three values could never be evidence enough
        columns = np.flatnonzero(np.ravel((numbers != 0).sum(axis=0)) >= 3)
        numbers = numbers[:, columns].toarray()
    starts = np.append(0, np.flatnonzero(np.diff(target)) + 1)
    low, high = np.minimum.reduceat(numbers, starts), np.maximum.reduceat(numbers, starts)
    weakly = (high[:-1] <= low[1:]).all(axis=0) | (low[:-1] >= high[1:]).all(axis=0)
    strictly = (high[:-1] < low[1:]).all(axis=0) | (low[:-1] > high[1:]).all(axis=0)
    found = np.flatnonzero(strictly | (weakly & (low == high).all(axis=0)))
    return [
        int(columns[j])
        for j in found
        if min(_log_orders(numbers[:, j]), _log_orders(target)) > evidence
    ]


def _follows(column: pd.Series, target: Array, evidence: float) -> bool:
    """Whether numbers have the order of `target`, or labels name ranges of it."""
    try:
        if (numbers := as_numbers(column, "X")) is not None:
            return bool(_in_order(numbers[:, None], target, evidence))
        order = np.argsort(target)[: np.count_nonzero(~np.isnan(target))]
        codes, levels = pd.factorize(column.iloc[order], use_na_sentinel=False)
    except TypeError:
        return False
    steps, ties = np.diff(codes), np.diff(target[order]) == 0
    ranges = (steps >= 0).all() and not steps[ties].any()
    # Labels would do in any order, so an identifier is no evidence.
    return bool(ranges and _log_orders(codes) - gammaln(len(levels) + 1) > evidence)
