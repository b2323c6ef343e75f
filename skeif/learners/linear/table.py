"""Read a few rows at a time from any table of numbers, without copying the table."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import assert_all_finite, check_array

from skeif.tables import is_frame_of_numbers

# A chunk of this many numbers stays in the processor's cache while it is worked on.
CHUNK_CELLS = 2**17
# Past this width, sums of squares and products of a sparse X cost more than iterating on it.
WIDE_SPARSE_COLUMNS = 200


class Table:
    """An array, a sparse matrix or a frame, left in its own layout and precision.

    Values are not checked here, since rows that no model trains on may hold anything.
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
    if is_pandas and X.size <= 8 * CHUNK_CELLS and set(X.dtypes) == {np.dtype(float)}:
        return None  # as an array it is a view, or a small copy
    if is_pandas and hasattr(X, "sparse"):
        return None
    series = [column for _, column in X.items()] if is_pandas else X.get_columns()
    columns = [column.to_numpy() for column in series]
    return columns if all(c.dtype.kind in "biuf" and c.ndim == 1 for c in columns) else None
