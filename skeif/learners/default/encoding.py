"""Turn any table into finite numbers, the same whatever its container."""

import datetime
import re
from collections import Counter
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skeif.learners.default.numerals import are_numerals, levels_beside_number, spelled
from skeif.tables import as_floats, kind_of

MAX_LEVELS = 200
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[ T]\d)")

# A dense array, or a CSR array that is made dense one block of rows at a time.
Matrix = Any


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def is_frame(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) or nw.dependencies.is_into_dataframe(X)


class Encoder:
    """Numbers and dates as they are, an indicator per level, and one per column with gaps.

    Columns that are constant on `rows`, and levels seen only once, are dropped. Of the rest, the
    `max_columns` most correlated with a column of `targets` are kept, and all those in `focus`.
    Labels that spell many different numbers are also read as those numbers.

    Attributes
    ----------
    unused_columns_ : dict
        The position of each column that was left out wholly or in good part, and the reason.
    numeral_columns_ : list
        The positions of the columns of labels that were read as numbers or dates.
    """

    def fit_transform(
        self,
        X: Any,
        rows: np.ndarray,
        targets: np.ndarray,
        focus: list[int],
        max_columns: int,
    ) -> Matrix:
        columns = _columns(X)
        texts = {
            j: column[rows] for j, column in enumerate(columns or []) if column.dtype == object
        }
        self.dated = [j for j, labels in texts.items() if _are_iso_dates(labels)]
        self.levels = {j: _common_levels(each) for j, each in texts.items() if j not in self.dated}
        self.numerals = [j for j in self.levels if are_numerals(texts[j], MAX_LEVELS)]
        self.numeral_columns_ = sorted(self.numerals + self.dated)
        for j in self.numerals:
            self.levels[j] = levels_beside_number(texts[j], self.levels[j], targets)
        self.unused_columns_ = {
            j: f"it keeps only the {MAX_LEVELS} commonest levels of a column, and none seen once"
            for j, levels in self.levels.items()
            if j not in self.numerals and _loses_levels(texts[j], levels)
        }
        # Such a column may hold text in other rows, even if these hold only numbers and gaps.
        self.untyped = _object_columns(X) | {
            j for j, each in enumerate(columns or []) if j not in texts and np.isnan(each).all()
        }
        matrix, source = self._numbers(X, columns)
        matrix = matrix if len(rows) == matrix.shape[0] else matrix[rows]
        self.fill, self.flagged = _fill_values(matrix)
        matrix, source = self._fill(matrix), np.append(source, source[self.flagged])

        varies = np.ravel(dense(matrix.max(axis=0)) > dense(matrix.min(axis=0)))
        in_focus = np.isin(source, focus)
        others = np.flatnonzero(varies & ~in_focus)
        self.n_screened_out = max(len(others) - max_columns, 0)
        if self.n_screened_out:
            strength = _association(matrix[:, others], targets)
            ranked = others[np.argsort(-strength, kind="stable")]
            others = np.sort(ranked[:max_columns])
            reason = f"it keeps only max_columns={max_columns} encoded columns, which you can raise"
            self.unused_columns_ |= dict.fromkeys(source[ranked[max_columns:]].tolist(), reason)
        self.kept = np.append(others, np.flatnonzero(varies & in_focus))
        self.n_focus = len(self.kept) - len(others)
        return self._select(matrix)

    def transform(self, X: Any) -> Matrix:
        return self._select(
            self._fill(self._numbers(X, _columns(X, [*self.levels, *self.dated]))[0])
        )

    def _select(self, matrix: Matrix) -> Matrix:
        keeps_all = np.array_equal(self.kept, np.arange(matrix.shape[1]))
        return matrix if keeps_all else matrix[:, self.kept]

    def _numbers(self, X: Any, columns: list[np.ndarray] | None) -> tuple[Matrix, np.ndarray]:
        """The table as floats with NaN for gaps, and the column of X behind each of them."""
        if sparse.issparse(X):
            matrix = sparse.csr_array(X, dtype=float, copy=True)
            matrix.sum_duplicates()
            return matrix, np.arange(X.shape[1])
        if columns is None:
            return np.asarray(X, dtype=float), np.arange(X.shape[1])
        parts = []
        for position, column in enumerate(columns):
            if position in self.levels:
                levels = self.levels[position]
                parts.append(_positions(column, levels)[:, None] == np.arange(len(levels)))
                if position in self.numerals:
                    parts[-1] = np.column_stack([spelled(column), parts[-1]])
            elif position in self.dated:
                moments = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
                parts.append(as_floats(pd.Series(moments), "dates")[:, None])
            elif column.dtype == object and position in self.untyped:
                parts.append(pd.to_numeric(column, errors="coerce").astype(float)[:, None])
            elif column.dtype == object:
                raise ValueError(
                    f"Column {position} of X held numbers in fit, and now holds text. "
                    "Give it the same type in both tables."
                )
            else:
                parts.append(column[:, None])
        source = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        if sum(map(len, self.levels.values())) > MAX_LEVELS:
            return sparse.hstack([sparse.csr_array(part) for part in parts], "csr", float), source
        return np.concatenate(parts, axis=1, dtype=float), source

    def _fill(self, matrix: Matrix) -> Matrix:
        """Fill the gaps, and append an indicator for each column that had some in `fit`."""
        is_sparse = sparse.issparse(matrix)
        gaps = ~np.isfinite(matrix.data if is_sparse else matrix)
        if not self.flagged and not gaps.any():
            return matrix
        if not is_sparse:
            return np.hstack([np.where(gaps, self.fill, matrix), gaps[:, self.flagged]])
        layout = (matrix.indices, matrix.indptr)
        values = np.where(gaps, self.fill[matrix.indices], matrix.data)
        filled = sparse.csr_array((values, *layout), matrix.shape)
        flags = sparse.csr_array((gaps.astype(float), *layout), matrix.shape)[:, self.flagged]
        return sparse.hstack([filled, flags], "csr")


def _columns(X: Any, as_labels: Any = ()) -> list[np.ndarray] | None:
    """Each column as floats, or as objects if it holds labels. None for a table of numbers."""
    if sparse.issparse(X) or (isinstance(X, np.ndarray) and X.dtype.kind in "biuf"):
        if not as_labels:
            return None
        X = dense(X)
    if isinstance(X, pd.DataFrame):
        series = [column for _, column in X.items()]
    elif isinstance(X, np.ndarray):
        series = [pd.Series(column) for column in X.T]
    else:
        frame = nw.from_native(X, eager_only=True)
        series = [_to_pandas(frame.get_column(name)) for name in frame.columns]
    return [_read(column, position in as_labels) for position, column in enumerate(series)]


def _object_columns(X: Any) -> set[int]:
    if isinstance(X, pd.DataFrame):
        return {position for position, dtype in enumerate(X.dtypes) if dtype == np.dtype(object)}
    return set(range(X.shape[1] if isinstance(X, np.ndarray) and X.dtype == object else 0))


def _to_pandas(column: Any) -> pd.Series:
    if column.dtype.is_numeric():
        return pd.Series(column.cast(nw.Float64).to_numpy())
    return pd.Series(column.to_numpy())


def _read(column: pd.Series, as_labels: bool) -> np.ndarray:
    if as_labels or isinstance(column.dtype, pd.CategoricalDtype):
        return _labels(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind in "biuf":
        return as_floats(column)
    if column.dtype.kind == "c":
        raise ValueError("Complex data not supported: split X into real and imaginary parts.")
    present = column.dropna()
    if not len(present):
        return np.full(len(column), np.nan)
    if (kind := kind_of(present)) in ("dates", "durations"):
        return as_floats(column, kind)
    if any(isinstance(value, str | bytes | datetime.time | tuple) for value in present):
        return _labels(column)
    return column.to_numpy(dtype=object, na_value=np.nan).astype(float)


def _labels(column: pd.Series) -> np.ndarray:
    """Labels as text, so that they sort and match across containers. A gap is a level too."""
    codes, levels = pd.factorize(column)
    names = [
        repr(float(level)) if isinstance(level, int | float | np.number) else str(level)
        for level in levels
    ]
    return np.array([*names, "\0missing"], dtype=object)[codes]


def _are_iso_dates(labels: np.ndarray) -> bool:
    """Whether text is dates as a CSV file holds them, too many to learn one by one."""
    distinct = pd.unique(labels)[:1000]
    return sum(bool(ISO_DATE.match(label)) for label in distinct) > max(10, 0.8 * len(distinct))


def _common_levels(labels: np.ndarray) -> pd.Index:
    counts = Counter(labels.tolist())
    common = sorted((-count, label) for label, count in counts.items() if count > 1)
    # Of two levels, the second says nothing new.
    kept = common[: 1 if len(counts) == 2 else MAX_LEVELS]
    return pd.Index(sorted(label for _, label in kept), dtype=object)


def _positions(labels: np.ndarray, levels: pd.Index) -> np.ndarray:
    """Each label's place among the levels, or -1. Told the type, pandas does not infer it."""
    return levels.get_indexer(pd.Index(labels, dtype=object, copy=False))


def _loses_levels(labels: np.ndarray, kept: pd.Index) -> bool:
    """Whether a good part of the rows have no indicator, and are too varied to be one baseline."""
    lost = labels[_positions(labels, kept) < 0]
    return len(lost) > len(labels) / 5 and len(pd.unique(lost)) > 10


def _fill_values(matrix: Matrix) -> tuple[np.ndarray, list[int]]:
    """A central value for each column, and the columns with gaps. Infinities count as gaps."""
    if sparse.issparse(matrix):
        with_gaps = np.unique(matrix.indices[~np.isfinite(matrix.data)])
    else:
        with_gaps = np.flatnonzero(~np.isfinite(matrix).all(axis=0))
    with np.errstate(invalid="ignore"):
        fill = np.ravel(matrix.mean(axis=0))
    for position in with_gaps:
        column = dense(matrix[:, [position]])
        present = column[np.isfinite(column)]
        fill[position] = np.median(present) if len(present) else 0.0
    return fill, with_gaps.tolist()


def _association(matrix: Matrix, targets: np.ndarray) -> np.ndarray:
    """Each column's largest squared correlation with a target, rounded so that ties stay ties."""
    targets = targets - targets.mean(axis=0)
    targets /= np.maximum(np.linalg.norm(targets, axis=0), 1e-300)
    if not sparse.issparse(matrix):
        matrix = matrix - matrix.mean(axis=0)
    spread = np.ravel((matrix * matrix).sum(axis=0) - matrix.sum(axis=0) ** 2 / len(targets))
    return np.round(((matrix.T @ targets) ** 2).max(axis=1) / np.maximum(spread, 1e-300), 10)
