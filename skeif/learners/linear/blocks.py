"""Cut overlapping training sets into disjoint blocks, so that each row is read once for all.

A block holds the rows that belong to exactly the same sets: with K-fold splits, the K test
folds. A sum over a set is the sum over its blocks. It is never a total less the other blocks,
which would let the rounding error of one wild test row into the model.
"""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import assert_all_finite, check_array

from skeif.tables import is_frame_of_numbers

# A chunk of this many numbers stays in the processor's cache while it is worked on.
CHUNK_CELLS = 2**17
# Past this width, sums of squares and products of a sparse X cost more than iterating on it.
WIDE_SPARSE_COLUMNS = 200
# Each set is one bit of a row's code.
MAX_SETS = 16
# Sets that overlap at random make too many small blocks to be worth sharing.
MAX_BLOCKS = 64


class Table:
    """An array, a sparse matrix or a frame, left in its own layout and precision.

    Values are not checked here, since rows that no model trains on may hold anything.
    It is read a few rows at a time, and never copied.
    """

    def __init__(self, X: Any, owner: str) -> None:
        self.owner = owner
        # scikit-learn's checks have nothing to add for these, and outlast a small fit.
        self.is_plain = type(X) is np.ndarray and X.dtype == float and X.ndim == 2 and X.size > 0
        self.columns = None if self.is_plain else _columns_of_large_frame(X)
        if self.is_plain:
            self.matrix = X
        elif self.columns is None and is_frame_of_numbers(X) and not X.empty:
            self.matrix = X.to_numpy(float)
        elif self.columns is None:
            X = check_array(
                X, accept_sparse="csr", ensure_all_finite=False, estimator=owner, input_name="X"
            )
            self.matrix = sparse.csr_array(X) if sparse.issparse(X) else X
        self.n_rows, self.n_columns = X.shape
        self.is_sparse = sparse.issparse(X)
        self.is_wide_sparse = self.is_sparse and self.n_columns > WIDE_SPARSE_COLUMNS
        self.chunk_rows = int(np.clip(CHUNK_CELLS // self.n_columns, 512, 8192))

    def buffer(self, more_columns: int = 0) -> np.ndarray:
        """Memory for a chunk, to use again: a Dask worker gives freed memory back at once, and
        then spends longer on getting more than on the sums."""
        return np.empty(min(self.chunk_rows, self.n_rows) * (self.n_columns + more_columns))

    def take(self, rows: np.ndarray | slice, buffer: np.ndarray | None = None) -> np.ndarray:
        """One chunk of rows in float64. For positions it is a copy, free to be overwritten."""
        if self.columns is not None:
            chunk = np.array([column[rows] for column in self.columns], dtype=float).T
        elif self.is_sparse:
            chunk = self.matrix[rows].toarray()
        # `take` is faster than indexing, but would copy all of an array that is not contiguous.
        elif isinstance(rows, slice) or not self.matrix.flags.forc:
            chunk = self.matrix[rows]
        elif self.matrix.flags.c_contiguous:
            chunk = _take(self.matrix, rows, 0, buffer)
        else:
            chunk = _take(self.matrix.T, rows, 1, buffer).T
        return chunk.astype(float, copy=False)

    def times(self, slopes: np.ndarray) -> np.ndarray:
        """``X @ slopes.T`` in float64, for a vector or a matrix of slopes."""
        if self.is_sparse:
            self.require_finite(self.matrix.data)
            return self.matrix @ slopes.T
        product = np.empty((self.n_rows, *slopes.shape[:-1]))
        # A bad value shows in the product, which is cheaper to check, unless its slope is zero.
        shows = slopes.all()
        for start in range(0, self.n_rows, self.chunk_rows):
            rows = slice(start, start + self.chunk_rows)
            chunk = self.take(rows)
            with np.errstate(invalid="ignore"):
                np.matmul(chunk, slopes.T, out=product[rows])
            if not (shows and np.isfinite(product[rows]).all()):
                self.require_finite(chunk)
        return product

    def require_finite(self, values: np.ndarray) -> None:
        """Raise scikit-learn's usual error if these values of X hold NaN or infinity."""
        assert_all_finite(values, estimator_name=self.owner, input_name="X")


def shaped(buffer: np.ndarray, *shape: int) -> np.ndarray:
    """The beginning of `buffer` as an array of this shape."""
    return buffer[: math.prod(shape)].reshape(shape)


def _take(matrix: np.ndarray, rows: np.ndarray, axis: int, buffer: np.ndarray | None) -> np.ndarray:
    shape = (matrix.shape[0], len(rows)) if axis else (len(rows), matrix.shape[1])
    if buffer is None or matrix.dtype != buffer.dtype or math.prod(shape) > len(buffer):
        return matrix.take(rows, axis)
    # The positions have been checked, and checking them again would go through a copy.
    return matrix.take(rows, axis, shaped(buffer, *shape), mode="clip")


def _columns_of_large_frame(X: Any) -> list[np.ndarray] | None:
    """Views of a frame's columns, where making one array of them would be a large copy."""
    is_pandas = isinstance(X, pd.DataFrame)
    if not (is_pandas or hasattr(X, "get_columns")) or X.shape[0] * X.shape[1] <= CHUNK_CELLS:
        return None
    is_float = is_pandas and set(X.dtypes) == {np.dtype(float)}
    if is_float and (X.size <= 8 * CHUNK_CELLS or _is_one_array(X)):
        return None  # as an array it is a small copy, or a view
    if is_pandas and hasattr(X, "sparse"):
        return None
    series = [column for _, column in X.items()] if is_pandas else X.get_columns()
    columns = [column.to_numpy() for column in series]
    return columns if all(c.dtype.kind in "biuf" and c.ndim == 1 for c in columns) else None


def _is_one_array(frame: pd.DataFrame) -> bool:
    head = frame.iloc[:2]
    return np.may_share_memory(head.to_numpy(), head.to_numpy())


class Chunk(NamedTuple):
    """A cache-sized part of one block. Every row in it has a positive weight."""

    block: int
    rows: np.ndarray
    y: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class Data:
    """The arguments of ``fit``."""

    table: Table
    y: np.ndarray
    weight: np.ndarray | None

    def chunks(self, rows: np.ndarray, block: int = 0) -> list[Chunk]:
        """These rows in chunks, less those of zero weight."""
        if self.weight is None:
            weight = np.broadcast_to(1.0, len(rows))
        else:
            weight = np.asarray(self.weight[rows], dtype=float)
            valid = np.isfinite(weight) & (weight >= 0)
            if not valid.all():
                raise ValueError(
                    f"sample_weight must be finite and not negative, but holds {weight[~valid][0]}."
                    " Give a weight of zero to leave a row out."
                )
            if not weight.all():
                rows, weight = rows[weight > 0], weight[weight > 0]
        size = self.table.chunk_rows
        parts = [slice(start, start + size) for start in range(0, len(rows), size)]
        return [Chunk(block, rows[part], self.y[rows[part]], weight[part]) for part in parts]


class Blocks:
    """Training sets as unions of blocks: ``member[s, b]`` tells whether set s holds block b."""

    def __init__(self, data: Data, block_rows: list[np.ndarray], member: np.ndarray) -> None:
        self.data, self.table, self.member = data, data.table, member
        self.n_sets, self.n_blocks = member.shape
        self.is_weighted = data.weight is not None
        chunks = [chunk for b, rows in enumerate(block_rows) for chunk in data.chunks(rows, b)]
        # In this order the blocks move through X together, and find their rows in the cache.
        self.chunks = sorted(chunks, key=lambda chunk: chunk.rows[0])
        self.n_rows = sum(len(chunk.rows) for chunk in chunks)
        if not member[:, [chunk.block for chunk in chunks]].any(axis=1).all():
            raise ValueError(
                "A training set is empty, or its sample_weight is zero in every row. "
                "Each needs at least one row of positive weight."
            )

    @classmethod
    def of_rows(cls, data: Data, rows: np.ndarray) -> "Blocks":
        """A single training set."""
        return cls(data, [rows], np.ones((1, 1), dtype=bool))

    def alone(self, index: int) -> "Blocks":
        """One of the sets, chunked as if the others had never been there."""
        if self.n_sets == 1:
            return self
        rows = [chunk.rows for chunk in self.chunks if self.member[index, chunk.block]]
        return Blocks.of_rows(self.data, np.sort(np.concatenate(rows)))

    def with_union(self) -> "Blocks":
        """The same sets and one more, which holds every block."""
        extended = copy(self)
        extended.member = np.vstack([self.member, np.ones(self.n_blocks, dtype=bool)])
        extended.n_sets += 1
        return extended

    def thinned(self, step: int) -> "Blocks":
        """One row in every `step` from all the blocks, as a single set."""
        return Blocks.of_rows(self.data, np.concatenate([c.rows[::step] for c in self.chunks]))


def batches(
    data: Data, trains: Sequence[np.ndarray], which: list[int]
) -> Iterator[tuple[list[int], Blocks]]:
    """The numbers and blocks of the sets in `which`, as many at a time as can share their blocks."""
    if len(which) == 1:
        yield which, Blocks.of_rows(data, _positions(trains[which[0]], data.table.n_rows))
    elif 1 < len(which) <= MAX_SETS and (blocks := _cut(data, trains, which)):
        yield which, blocks
    elif which:
        yield from batches(data, trains, which[: len(which) // 2])
        yield from batches(data, trains, which[len(which) // 2 :])


def _cut(data: Data, trains: Sequence[np.ndarray], which: list[int]) -> Blocks | None:
    """The blocks of these sets; None if they are too many, or if a set may repeat a row."""
    n_rows = data.table.n_rows
    code = np.zeros(n_rows, dtype=np.uint8 if len(which) <= 8 else np.uint16)
    for bit, index in enumerate(which):
        train = _positions(trains[index], n_rows)
        if (train[1:] <= train[:-1]).any():
            return None
        flag = np.zeros_like(code)
        flag[train] = 1 << bit
        code |= flag
    codes = np.flatnonzero(np.bincount(code)[1:]) + 1
    if len(codes) > MAX_BLOCKS:
        return None
    member = (codes >> np.arange(len(which))[:, None]) & 1
    return Blocks(data, [np.flatnonzero(code == each) for each in codes.tolist()], member == 1)


def _positions(train: np.ndarray, n_rows: int) -> np.ndarray:
    train = np.asarray(train)
    if train.ndim != 1 or (train.size and train.dtype.kind not in "iu"):
        raise TypeError(
            f"Each entry of trains must be a vector of integer row positions, but one has dtype "
            f"{train.dtype} and shape {train.shape}. For a mask, pass np.flatnonzero(mask)."
        )
    if train.size and not 0 <= train.min() <= train.max() < n_rows:
        raise ValueError(
            f"trains holds positions from {train.min()} to {train.max()}, "
            f"but the rows of X are numbered 0 to {n_rows - 1}."
        )
    return train if train.size else train.astype(int)
