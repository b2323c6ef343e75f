"""Turn covariates of any kind into named columns of numbers, whose means can be compared."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data.variables import MAX_LEVELS, is_missing
from skeif.inference.display import label_text
from skeif.utils.arrays import Array

# Some columns with their names. A missing value is a stored NaN.
Block = tuple[Sequence[Hashable], sparse.csc_array]

RARE_ROWS = 10
MOST_COLUMNS = 2000


def blocks(table: tables.Table, names: dict[int, Hashable]) -> Iterator[Block]:
    """The columns at the positions in `names`, a few at a time so that memory stays small."""
    if sparse.issparse(table):
        matrix = sparse.csc_array(table, dtype=float)[:, list(names)]
        matrix.sum_duplicates()
        yield from _numbers(list(names.values()), matrix)
        return
    for position, name in names.items():
        column = tables.get_column(table, position)
        values = as_measurement(column)
        if values is None:
            yield _levels(name, column)
        else:
            layout = (values, np.arange(len(values)), [0, len(values)])
            yield from _numbers([name], sparse.csc_array(layout, shape=(len(values), 1), copy=True))


def numeric_columns(table: tables.Table) -> dict[str, Array]:
    """Every column by name, dense and finite. A gap holds the mean, and has an indicator."""
    columns: dict[str, Array] = {}
    width = 0 if table is None else table.shape[1]
    for position, name in enumerate(tables.column_names(table) or [f"x{j}" for j in range(width)]):
        values = as_measurement(tables.get_column(table, position))
        if values is not None and np.isfinite(values).all():
            columns[tables.unused_name(str(name), columns)] = values
            continue
        for labels, block in blocks(table, {position: name}):
            if len(columns) + len(labels) > MOST_COLUMNS:
                raise ValueError(
                    f"With the levels of {name!r}, X makes over {MOST_COLUMNS} columns, too many to "
                    "take the group means of. Move columns with many levels to fixed_effects=."
                )
            for label, values in zip(labels, block.toarray().T, strict=True):
                gaps = np.isnan(values)
                values[gaps] = 0.0 if gaps.all() else values[~gaps].mean()
                columns[tables.unused_name(str(label), columns)] = values
    return columns


def as_measurement(column: pd.Series) -> Any:
    """Numbers, dates and durations as floats, or None. Digits held as text are codes."""
    kind = tables.kind_of(column)
    if kind == "dates":
        dates = pd.to_datetime(column, utc=True)
        return tables.as_floats(dates - dates.min(), "durations")
    return None if kind == "labels" else tables.as_floats(column, kind)


def _numbers(names: Sequence[Hashable], matrix: sparse.csc_array) -> Iterator[Block]:
    """The columns, and an indicator for each that has gaps: those can differ by arm too."""
    gaps = ~np.isfinite(matrix.data)
    matrix.data[gaps] = np.nan
    yield names, matrix
    if gaps.any():
        indicators = sparse.csc_array((1.0 * gaps, matrix.indices, matrix.indptr), matrix.shape)
        holed = np.flatnonzero(indicators.sum(axis=0)).tolist()
        yield [f"{names[j]} (missing)" for j in holed], indicators[:, holed]


def _levels(name: Hashable, column: pd.Series) -> Block:
    if pd.api.types.infer_dtype(column, skipna=True) in ("mixed", "unknown-array"):
        column = column.astype(str).where(column.notna())  # cells such as lists cannot be hashed
    codes, levels = pd.factorize(column.where(~is_missing(column)), sort=True)
    labels = [*(f"{name} = {label_text(level)}" for level in levels), f"{name} (missing)"]
    codes = np.where(codes < 0, len(levels), codes)
    if len(levels) > MAX_LEVELS:  # free text would give a row of the table to each row of data
        rare = (np.bincount(codes)[codes] < RARE_ROWS) & (codes < len(levels))
        codes = np.where(rare, len(labels), codes)
        labels.append(f"{name} (rare levels)")
    used, codes = np.unique(codes, return_inverse=True)
    indicators = sparse.csc_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return [labels[code] for code in used], indicators
