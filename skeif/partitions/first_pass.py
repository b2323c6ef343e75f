"""What the first pass learns of each partition, and how later passes know it again."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from skeif.utils.arrays import Positions

# For this many labels of a column, so many rows are noted, that a sample may hold each label.
NOTED_LABELS, NOTED_ROWS = 200, 8
Labels = dict[Any, tuple[int, Positions]]  # label -> its count, and its first rows


@dataclass
class Summary:
    """One partition. `columns` and `labels` are by the position of the column."""

    size: int
    checksums: Positions
    empty: Any
    index: pd.Index | None
    columns: dict[int, pd.Series]
    labels: dict[int, Labels]

    @classmethod
    def of(cls, wanted: Sequence[int], part: Any) -> "Summary":
        if isinstance(part, np.ndarray):
            return cls(len(part), checksums(part), part[:0].copy(), None, {}, {})
        if not isinstance(part, pd.DataFrame):
            raise TypeError(
                f"The partitions of X are of type {type(part).__name__}. Make them pandas frames or "
                "dense NumPy arrays, with map_partitions or map_blocks."
            )
        columns = {j: part.iloc[:, j].reset_index(drop=True).copy() for j in wanted if len(part)}
        text = [j for j, dtype in enumerate(part.dtypes) if dtype.kind in "OU" and j not in wanted]
        labels = {j: _labels(part.iloc[:, j]) for j in text}
        return cls(len(part), checksums(part), part.iloc[:0].copy(), part.index, columns, labels)


def _labels(column: pd.Series) -> Labels:
    try:
        codes, found = pd.factorize(column)
    except TypeError:  # cells such as lists are the learner's business
        return {}
    rows = np.flatnonzero(codes < NOTED_LABELS)
    codes = (codes[rows] + 1).astype(np.int16)
    groups = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    pairs = zip([None, *found[:NOTED_LABELS]], groups, strict=False)
    return {label: (len(own), own[:NOTED_ROWS].copy()) for label, own in pairs if len(own)}


def add_labels(known: Labels, found: Labels, start: int) -> None:
    """Count in the labels of the partition that begins at row `start`."""
    for label, (count, rows) in found.items():
        if label in known or len(known) <= NOTED_LABELS:
            before, earlier = known.get(label, (0, rows[:0]))
            known[label] = before + count, np.append(earlier, start + rows)[:NOTED_ROWS]


def common_categories(empties: Sequence[pd.DataFrame]) -> dict[int, pd.CategoricalDtype]:
    """One dtype for each categorical column whose partitions each know only their own levels."""
    common = {}
    for j, dtypes in enumerate(zip(*(each.dtypes for each in empties), strict=True)):
        known = [each for each in dtypes if isinstance(each, pd.CategoricalDtype)]
        first, *others = [each.categories for each in known] or [None]
        if first is not None and not all(first.equals(each) for each in others):
            if any(each.ordered for each in known):
                raise ValueError(
                    f"The partitions of X order the categories of {empties[0].columns[j]!r} "
                    "differently. Give the column one pd.CategoricalDtype, with astype."
                )
            levels = [each for each in (first, *others) if len(each)]
            common[j] = pd.CategoricalDtype(levels[0].append(levels[1:]).unique())
    return common


def recoded(column: pd.Series, dtype: pd.CategoricalDtype) -> pd.Series:
    # `astype` alone would leave the same levels in another order as they are.
    return column.astype("category").cat.set_categories(dtype.categories)


def checksums(part: Any) -> Positions:
    """A checksum of the cells, in their order: for each column, or one for an array of numbers."""
    if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
        return np.array([_checksum(part)], np.uint32)
    return np.array(list(map(_checksum, _columns(pd.DataFrame(part)))), np.uint32)


def _columns(frame: pd.DataFrame) -> Iterator[np.ndarray]:
    """Each column as numbers. Neighbours of one plain type are read together, which is quicker."""
    stop = 0
    for dtype, alike in groupby(
        frame.dtypes, key=lambda each: isinstance(each, np.dtype) and each.str
    ):
        start, stop = stop, stop + len(list(alike))
        if dtype and dtype[1] in "biuf":
            yield from frame.iloc[:, start:stop].to_numpy().T
        else:
            yield from (_hashes(frame.iloc[:, j]) for j in range(start, stop))


def _hashes(column: pd.Series) -> np.ndarray:
    try:
        return pd.util.hash_pandas_object(column, index=False).to_numpy()
    except TypeError:  # cells such as lists
        return pd.util.hash_pandas_object(column.astype(str), index=False).to_numpy()


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data, len(values)) if values.size else 0
