"""Checksums that tell one row from another, and the rows of one fit from those of another."""

import zlib
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data.probe import FIRST_ROWS, Probe, probe_rows
from skeif.data.variables import Variable
from skeif.design.sampling import Identity
from skeif.utils.arrays import Array

BLOCK_CELLS = 2**17
IDENTIFYING_COLUMNS = 200


def row_hashes(table: tables.Table, salt: int = 0) -> np.ndarray:
    """Unsigned integers, which differ for rows that differ. On Dask it takes a pass.

    Each depends on its row's cells alone, whatever the container or the other rows.
    """
    return tables.map_rows(partial(_sums, salt), table)


def _sums(salt: int, table: tables.Table) -> np.ndarray:
    """Each row's cells as integers, times an odd factor for each column, summed modulo 2**64."""
    count, width = table.shape
    factors = pd.util.hash_array(np.arange(1, width + 1) + salt) | np.uint64(1)
    sums = np.zeros(count, np.uint64)
    if sparse.issparse(table):
        table = sparse.csr_array(table, copy=True)
        table.sum_duplicates()
        running = np.cumsum(_bits(table.data) * factors[table.indices], dtype=np.uint64)
        return np.diff(np.append(np.uint64(0), running)[table.indptr])
    table = table if (few := tables.few_doubles(table)) is None else few
    if isinstance(table, np.ndarray) and table.dtype.kind in "biuf":
        step = max(BLOCK_CELLS // width, 1)
        for start in range(0, count, step):
            block = slice(start, start + step)
            sums[block] = np.einsum("ij,j", _bits(table[block]), factors)
        return sums
    for factor, column in zip(factors, _columns(table), strict=True):
        sums += _cells(column) * factor
    return sums


def _columns(table: tables.Table) -> Iterator[pd.Series]:
    if isinstance(table, pd.DataFrame):
        return (column for _, column in table.items())
    return (tables.get_column(table, j) for j in range(table.shape[1]))


def _bits(values: np.ndarray) -> np.ndarray:
    """In single precision, since a text file may change a number's last digits."""
    with np.errstate(over="ignore"):
        single = np.add(values, 0, dtype=np.float32)  # −0.0 becomes 0.0
    single[np.isnan(single)] = np.nan  # gaps differ in their bits
    return single.view(np.uint32)


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf":
        plain = isinstance(column.dtype, np.dtype)
        return _bits(column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype):
        return column.to_numpy(f"{column.dtype.kind}8[us]").view(np.uint64)
    try:
        codes, levels = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells such as lists
        codes, levels = pd.factorize(column.astype(object).astype(str))
    levels = pd.Series(np.asarray(levels, dtype=object), dtype=object)
    if pd.api.types.infer_dtype(levels) != "string":  # Arrow's text refuses stray bytes
        levels = levels.infer_objects()
    if levels.dtype.kind in "biufmM":
        cells = _cells(levels).astype(np.uint64)
    else:
        texts = np.array([ascii(str(each)) for each in levels], dtype=object)
        cells = pd.util.hash_array(texts, categorize=False)
    return np.append(cells, _bits(np.array([np.nan])))[codes]


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def _patterns(columns: Iterable[np.ndarray]) -> dict[int, bool]:
    """A checksum of each column's order and ties, whatever its units, and whether it is regular.

    A regular column is sorted, or its first values repeat in a cycle, as a panel's years do.
    """
    found = {}
    for values in columns:
        numeric = values.dtype.kind in "biuf"
        ranks = np.unique(values, return_inverse=True)[1] if numeric else pd.factorize(values)[0]
        if ranks.max() > 0:
            steps, first = np.diff(ranks), ranks[:FIRST_ROWS].astype(np.int16).tobytes()
            cyclic = first.find(first[: len(first) // 2], 1) > 0
            regular = cyclic or (steps >= 0).all() or (steps <= 0).all()
            found[_checksum(ranks.astype(np.int64))] = bool(regular)
    return found


def identify_rows(
    X: tables.Table, y: Array, roles: Iterable[Variable], index: pd.Index | None
) -> Identity:
    """What a result keeps of its rows, so that it can refuse to combine with others."""
    spread = probe_rows(len(y))
    rows = np.append(np.arange(min(len(y), FIRST_ROWS)), spread[spread >= FIRST_ROWS])
    columns: list[np.ndarray] = []
    if X is not None and X.shape[1]:
        few = tables.few_doubles(X)
        taken = tables.in_memory(tables.take_rows(X if few is None else few, rows))
        taken = tables.take_columns(taken, range(min(X.shape[1], IDENTIFYING_COLUMNS)))
        probe = Probe.of(taken, np.arange(len(rows)))
        columns += list(probe.numbers.T)
        columns += [each.astype(str).to_numpy() for each in probe.others.values()]
    covariates, outcomes = _patterns(columns), _patterns([y[rows]])
    others = _patterns(each.values[rows] for each in roles)
    every = covariates | others | outcomes
    y = np.ascontiguousarray(y)
    return Identity(
        index=None if index is None else zlib.crc32(str(index[rows].tolist()).encode()),
        outcome=_checksum(y),
        unordered=int(y.view(np.uint64).sum()),
        covariates=frozenset(covariates),
        roles=frozenset(others),
        outcomes=frozenset(outcomes),
        regular=frozenset(pattern for pattern, is_regular in every.items() if is_regular),
        many_valued=len(np.unique(y[rows])) > 10,
    )
