"""Checksums that tell the rows of one fit from those of another."""

import zlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from skeif.data.probe import probe_rows
from skeif.data.variables import Variable
from skeif.inference.rows import Rows
from skeif.utils import tables
from skeif.utils.arrays import Array, Positions

IDENTIFYING_COLUMNS = 200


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
    rows = probe_rows(len(y))
    covariates = set()
    if X is not None and X.shape[1]:
        probe = tables.in_memory(tables.take_rows(X, rows))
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
