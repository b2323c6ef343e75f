"""Checksums that tell the rows of one fit from those of another."""

import zlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data.probe import FIRST_ROWS, Probe, probe_rows
from skeif.data.variables import Variable
from skeif.design.identity import Identity
from skeif.utils.arrays import Array

IDENTIFYING_COLUMNS = 200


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
    rows = np.union1d(np.arange(min(len(y), FIRST_ROWS)), probe_rows(len(y)))
    columns: list[np.ndarray] = []
    if X is not None and X.shape[1]:
        taken = tables.in_memory(tables.take_rows(X, rows))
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
