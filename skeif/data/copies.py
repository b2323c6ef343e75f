"""Recognise columns: a role left among the covariates, and the same rows in another fit."""

import zlib
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from skeif.data import tables
from skeif.data.variables import Variable, as_numbers
from skeif.inference.rows import Array, Positions, Rows

PROBE_ROWS = 128
IDENTIFYING_COLUMNS = 200


def _probe(count: int) -> Positions:
    return np.unique(np.linspace(0, count - 1, PROBE_ROWS).astype(int))


def refuse_copies(X: tables.Table, roles: Mapping[str, tuple[Variable, ...]]) -> None:
    """Raise if a covariate repeats a role, even in other units or under other labels."""
    targets = [
        (role, values)
        for role, variables in roles.items()
        for variable in variables
        for values in (variable.values, *(variable.masks if len(variable.levels) > 2 else ()))
    ]
    # A few rows rule out nearly every column. They include each target's extremes, so it varies.
    extremes = [find(values) for _, values in targets for find in (np.nanargmin, np.nanargmax)]
    rows = np.union1d(_probe(X.shape[0]), extremes)
    probe = tables.take_rows(X, rows)
    numbers, numeric = tables.numeric_part(probe)
    words = {
        j: tables.get_column(probe, j) for j in sorted(set(range(X.shape[1])).difference(numeric))
    }
    for role, values in targets:
        seen = values[rows].astype(float)
        suspects = [numeric[j] for j in _collinear(numbers, seen)]
        suspects += [j for j, column in words.items() if _is_copy(column, seen)]
        for position in suspects:
            if _is_copy(tables.get_column(X, position), values.astype(float)):
                names = tables.column_names(X)
                column = repr(names[position]) if names else f"number {position}"
                by_name = f", or pass {role}={column} so that it leaves X" if names else ""
                raise ValueError(
                    f"Column {column} of X is a copy of {_described(role)}, and adjusting for it "
                    f"would erase what is to be estimated. Drop it from X{by_name}."
                )


def _described(role: str) -> str:
    return "the outcome y" if role == "y" else f"the {role}"


def _collinear(numbers: np.ndarray, target: Array) -> Iterator[int]:
    """The columns that are a linear function of `target`, wherever it is observed."""
    observed = np.flatnonzero(~np.isnan(target))
    numbers, centred = numbers[observed], target[observed] - target[observed].mean()
    with np.errstate(all="ignore"):
        if sparse.issparse(numbers):
            means = np.ravel(numbers.mean(axis=0))
            squares = np.ravel(numbers.power(2).sum(axis=0)) - len(observed) * means**2  # type: ignore[attr-defined]
        else:
            numbers = numbers - numbers.mean(axis=0)
            squares = (numbers**2).sum(axis=0)
        explained = (numbers.T @ centred) ** 2 / (squares * (centred @ centred))
    return iter(np.flatnonzero((squares > 0) & (np.abs(explained - 1) < 1e-10)).tolist())


def _is_copy(column: pd.Series, target: Array) -> bool:
    try:
        numbers = as_numbers(column, "X")
        if numbers is not None:
            return any(True for _ in _collinear(numbers[:, None], target))
        observed = ~np.isnan(target)
        codes, levels = pd.factorize(column[observed])
    except TypeError:  # cells such as lists cannot be compared, and are no copy
        return False
    # An identifier matches any column without ties, so only repeated labels count.
    few = 1 < len(levels) <= len(codes) / 2
    return few and np.array_equal(codes, pd.factorize(target[observed])[0])


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def _pattern(values: pd.Series | np.ndarray) -> int:
    """A checksum of how a column's values are ordered or tied, whatever their units or labels."""
    numeric = values.dtype.kind in "biuf"
    ranks = np.unique(values, return_inverse=True)[1] if numeric else pd.factorize(values)[0]
    return _checksum(ranks.astype(np.int64)) if ranks.max() > 0 else 0


def identify_rows(
    X: tables.Table,
    y: Array,
    roles: Mapping[str, tuple[Variable, ...]],
    clusters: Positions | None,
    index: pd.Index | None,
) -> Rows:
    """What a result keeps of its rows, so that it can refuse to combine with others."""
    rows = _probe(len(y))
    covariates = set()
    if X is not None:
        probe = tables.take_rows(X, rows)
        probe = tables.take_columns(probe, range(min(X.shape[1], IDENTIFYING_COLUMNS)))
        numbers, numeric = tables.numeric_part(probe)
        numbers = numbers.toarray() if sparse.issparse(numbers) else numbers
        covariates = {_pattern(column) for column in numbers.T}
        for position in set(range(probe.shape[1])).difference(numeric):
            covariates.add(_pattern(tables.get_column(probe, position).astype(str).to_numpy()))
    others = {_pattern(each.values[rows]) for variables in roles.values() for each in variables}
    y = np.ascontiguousarray(y)
    return Rows(
        len(y),
        clusters,
        index=None if index is None else zlib.crc32(str(index[rows].tolist()).encode()),
        outcome=_checksum(y),
        unordered=int(y.view(np.uint64).sum()),
        covariates=frozenset(covariates - {0}),
        roles=frozenset(others - {0}),
    )
