"""A few rows that stand for a table, so that only suspect columns are read in full."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.utils.arrays import Array, Mask, Positions

FIRST_ROWS = 256  # in which a cycle shows, such as that of a panel's periods


def probe_rows(count: int, size: int = 128) -> Positions:
    """Up to `size` evenly spaced positions among `count` rows."""
    return np.linspace(0, count - 1, size).astype(int) if count > size else np.arange(count)


@dataclass(frozen=True)
class Probe:
    """Some rows of a table: its numbers as a dense matrix, and its other columns by position."""

    rows: Positions
    numbers: Array
    numeric: list[int]
    others: dict[int, pd.Series]

    @classmethod
    def of(cls, X: tables.Table, rows: Positions, fewest: int = 1) -> "Probe":
        """Of a sparse table, only the columns with `fewest` entries in these rows are kept."""
        if (few := tables.few_doubles(X)) is not None:
            return cls(rows, tables.rows_as_laid(few, rows), list(range(X.shape[1])), {})
        taken = tables.take_rows(X, rows)
        numbers, numeric = tables.numeric_part(taken)
        rest = sorted(set(range(X.shape[1])).difference(numeric))
        if sparse.issparse(numbers):
            numeric = np.flatnonzero(np.ravel((numbers != 0).sum(axis=0)) >= fewest).tolist()
            numbers = numbers[:, numeric].toarray()
        return cls(rows, numbers, numeric, {j: tables.get_column(taken, j) for j in rest})

    def columns(self, among_numbers: Iterable[int]) -> dict[int, pd.Series]:
        """By position in the table: these columns of `numbers`, and all that are no numbers."""
        return {self.numeric[j]: pd.Series(self.numbers[:, j]) for j in among_numbers} | self.others


def column_dtypes(X: tables.Table) -> Iterator[Any]:
    """Each column's dtype in pandas, to which only a few rows are converted."""
    if isinstance(X, pd.DataFrame):
        return iter(X.dtypes)
    head = tables.take_rows(X, np.arange(min(X.shape[0], 64)))
    return (tables.get_column(head, j).dtype for j in range(X.shape[1]))


def column_name(X: tables.Table, position: int) -> str:
    """A column as a message names it."""
    names = tables.column_names(X)
    return repr(names[position]) if names else f"number {position}"


def column_list(X: tables.Table, positions: list[int], most: int = 5) -> str:
    """Some columns as a message names them."""
    listed = ", ".join(column_name(X, position) for position in positions[:most])
    return listed + (f" and {len(positions) - most:,} more" if len(positions) > most else "")


def level_codes(column: pd.Series) -> Positions:
    """The number of each cell's value, from 0, and -1 for a gap."""
    try:
        return pd.factorize(column)[0]
    except TypeError:  # cells such as lists cannot be hashed
        return pd.factorize(column.astype(str))[0]


def spelled_numbers(column: pd.Series) -> Array:
    """The number that each cell is or spells, and NaN for any other cell."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "mM":
        return np.full(len(column), np.nan)
    codes = level_codes(column)
    found, first = np.unique(codes, return_index=True)
    texts = column.iloc[first[found >= 0]].astype(object).astype(str)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.append(numbers, np.nan)[codes]


def varies_within(values: np.ndarray, codes: Positions) -> Mask:
    """For each code, whether its rows hold more than one value."""
    example = np.empty(codes.max() + 1, values.dtype)
    example[codes] = values
    return np.bincount(codes[values != example[codes]], minlength=len(example)) > 0
