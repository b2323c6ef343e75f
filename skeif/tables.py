"""The same few operations on arrays, sparse matrices, frames and tables on Dask."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skeif.partitions.dask_tasks import is_collection
from skeif.partitions.partitioned import Partitioned
from skeif.partitions.source import Source
from skeif.utils.arrays import Positions

Table = Any
# For each library, the methods that turn its lazy tables into ones in memory.
LOADERS = {
    "duckdb": ("df",),
    "ibis": ("to_pandas",),
    "polars": ("collect",),
    "pyarrow": ("to_table", "read_all"),
    "pyspark": ("toPandas", "to_pandas"),
}
KINDS = {
    "numbers": ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"),
    "dates": ("date", "datetime", "datetime64"),
    "durations": ("timedelta", "timedelta64"),
}
EPOCH = pd.Timestamp(0, unit="s", tz="UTC")
FEW_CELLS = 2**18


def as_table(X: Any, argument: str = "X") -> Table:
    """`X` as a container whose rows can be taken, with its values and dtypes as they came."""
    if X is None or isinstance(X, pd.DataFrame | Partitioned):
        return X
    if argument == "X" and is_collection(X):
        return Partitioned.of(Source(X))
    if isinstance(X, pd.Series):
        return X.to_frame()
    if sparse.issparse(X):
        return (X if X.ndim == 2 else X.reshape(-1, 1)).tocsr()
    if loader := _loader(X):
        raise TypeError(f"{argument} is a lazy table. Load it first, with {argument}.{loader}().")
    wrapped = nw.from_native(X, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError(f"{argument} is a lazy table. Load it first, as a pandas or polars frame.")
    if isinstance(wrapped, nw.Series):
        return wrapped.to_frame().to_native()
    return X if isinstance(wrapped, nw.DataFrame) else _as_array(X, argument)


def _loader(X: Any) -> str | None:
    """The name of the method that loads `X`, if it is a lazy table."""
    library = type(X).__module__.partition(".")[0].lstrip("_").removesuffix("_expr")
    if library == "dask" and getattr(X, "ndim", 0) == 2 and hasattr(X, "dtypes"):
        return "compute"  # numpy computes an array or a series by itself
    return next((name for name in LOADERS.get(library, ()) if hasattr(type(X), name)), None)


def _as_array(X: Any, argument: str) -> np.ndarray:
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(float if X.dtype.kind in "biuf" else object), np.nan)
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"The rows of {argument} differ in length. Give a table.") from error
    if array.dtype.names:
        raise TypeError(f"{argument} is a record array. Pass pd.DataFrame({argument}).")
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{argument} must be a table of rows and columns, got a {type(X).__name__} with "
            f"{array.ndim} dimensions. Pass a 2-D array or a data frame."
        )
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: give {argument} as real numbers.")
    if array.dtype.kind == "U" and not isinstance(X, np.ndarray):
        array = np.asarray(X, dtype=object)  # numpy turns numbers beside text into text
    if array.dtype == object and not any(isinstance(value, str) for value in array.flat):
        try:
            array = np.where(pd.isna(array), np.nan, array).astype(float)
        except (TypeError, ValueError):
            array = np.asarray(array)  # dates and other objects are the learner's business
    return array[:, None] if array.ndim == 1 else array


def in_memory(table: Table) -> Table:
    """The table itself or, if it is on Dask, its cells. It is for a few rows."""
    return table.load() if isinstance(table, Partitioned) else table


def map_rows(function: Callable[[Table], np.ndarray], table: Table) -> np.ndarray:
    """`function(table)`, for a function that gives an entry per row. On Dask it is one pass."""
    return table.map(function) if isinstance(table, Partitioned) else function(table)


def is_frame(table: Table) -> bool:
    if isinstance(table, Partitioned):
        return is_frame(table.empty)
    return table is not None and not isinstance(table, np.ndarray) and not sparse.issparse(table)


def _wrap(table: Table) -> nw.DataFrame[Any]:
    return nw.from_native(table, eager_only=True)


def column_names(table: Table) -> list[Hashable] | None:
    if not is_frame(table):
        return None
    if isinstance(table, Partitioned):
        return column_names(table.empty)
    return list(table.columns.tolist() if isinstance(table, pd.DataFrame) else _wrap(table).columns)


def take_rows(table: Table, rows: Positions) -> Table:
    """A copy of some rows, by position."""
    if isinstance(table, Partitioned):
        return table.take_rows(rows)
    if isinstance(table, np.ndarray):
        return table.take(rows, axis=0) if table.flags.c_contiguous else table[rows]
    if isinstance(table, pd.DataFrame):
        # Taking every row in order gives a view in pandas 3, and a learner can write through it.
        return table.take(rows).copy() if len(rows) == len(table) else table.take(rows)
    return table[rows] if sparse.issparse(table) else _wrap(table)[rows].to_native()


def take_columns(table: Table, positions: Sequence[int]) -> Table:
    """Some columns, by position, or None if that leaves none."""
    positions = list(positions)
    if not positions:
        return None
    if positions == list(range(table.shape[1])):
        return table
    if isinstance(table, Partitioned):
        return table.take_columns(positions)
    if isinstance(table, pd.DataFrame):
        return table.take(positions, axis=1)
    if not is_frame(table):
        return table[:, positions]
    frame = _wrap(table)
    return frame[:, positions].to_native()


def get_column(table: Table, position: int) -> pd.Series:
    if isinstance(table, Partitioned):
        return table.column(position)
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, position]
    if sparse.issparse(table):
        return pd.Series(table[:, [position]].toarray().ravel())
    if isinstance(table, np.ndarray):
        return pd.Series(table[:, position], copy=False)
    frame = _wrap(table)
    series = frame.get_column(frame.columns[position])
    if series.dtype == nw.Enum:
        levels = list(series.to_native().dtype.categories)
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered=True), name=series.name)
    dtype = "category" if series.dtype == nw.Categorical else None
    values = series.to_numpy() if series.dtype.is_numeric() else series.to_list()
    return pd.Series(values, name=series.name, dtype=dtype)


def is_frame_of_numbers(table: Table) -> bool:
    """Whether it is a pandas frame of NumPy's own numbers and booleans."""
    return isinstance(table, pd.DataFrame) and all(
        isinstance(each, np.dtype) and each.kind in "biuf" for each in set(table.dtypes.to_numpy())
    )


def as_numbers(table: Table) -> Table:
    """A frame of plain numbers as an array, whose rows are far quicker to take."""
    return table.to_numpy(float) if is_frame_of_numbers(table) else table


def as_doubles(table: Table) -> np.ndarray | None:
    """A frame of plain numbers as an array. None for any other, and for one in single precision."""
    if not isinstance(table, pd.DataFrame):
        return None
    plain = (
        isinstance(each, np.dtype) and each.kind in "biuf" and each != np.float32
        for each in set(table.dtypes.to_numpy())
    )
    return table.to_numpy(float) if all(plain) else None


def few_doubles(table: Table) -> np.ndarray | None:
    """The same for a small frame, on which each call of pandas costs more than a copy. Else None."""
    small = isinstance(table, pd.DataFrame) and 0 < math.prod(table.shape) <= FEW_CELLS
    return as_doubles(table) if small else None


def rows_as_laid(numbers: np.ndarray, rows: Positions) -> np.ndarray:
    """Some rows, laid out in memory as the whole is. That decides the last digits of their sums."""
    return numbers.take(rows, 0) if numbers.flags.c_contiguous else numbers.T.take(rows, 1).T


def packed(table: Table) -> Table:
    """A frame of plain numbers as a frame around one array. Single precision stays as it is."""
    if (numbers := as_doubles(table)) is None:
        return table
    return pd.DataFrame(numbers, table.index, table.columns, copy=False)


def append_columns(table: Table, columns: Mapping[str, np.ndarray]) -> Table:
    """A new table with numeric `columns` last. A name already in use gains an underscore."""
    if not columns:
        return table
    if isinstance(table, Partitioned):
        return table.then(append_columns, columns)
    if not is_frame(table):
        added = np.column_stack(list(columns.values()))
        if table is None:
            return added.astype(float)
        added = added.astype(np.float32 if table.dtype == np.float32 else float)
        if sparse.issparse(table):
            return sparse.hstack([table, type(table)(added)], format="csr")
        if table.dtype.kind in "US":
            table = table.astype(object)
        return np.hstack([table, added])
    taken = dict.fromkeys(map(str, column_names(table) or []))
    every = merged(taken, columns)
    named = {name: np.array(every[name], dtype=float) for name in every if name not in taken}
    if isinstance(table, pd.DataFrame):
        return pd.concat([table, pd.DataFrame(named, index=table.index)], axis=1)
    frame = _wrap(table)
    new = nw.from_dict(named, backend=nw.get_native_namespace(frame))
    return frame.with_columns([new.get_column(name) for name in named]).to_native()


def unused_name(name: str, taken: Collection[Hashable]) -> str:
    while name in taken:
        name += "_"
    return name


def merged(*columns: Mapping[str, Any]) -> dict[str, Any]:
    """All the columns in one mapping. A name already in use gains an underscore."""
    found: dict[str, Any] = {}
    for each in columns:
        for name, values in each.items():
            found[unused_name(name, found)] = values
    return found


def rename_columns(table: Table, names: Sequence[str]) -> Table:
    if not is_frame(table):
        return table
    if isinstance(table, Partitioned):
        return table.then(rename_columns, tuple(names))
    if isinstance(table, pd.DataFrame):
        return table.set_axis(list(names), axis=1)
    frame = _wrap(table)
    return frame.rename(dict(zip(frame.columns, names, strict=True))).to_native()


def numeric_part(table: Table) -> tuple[Any, list[int]]:
    """The columns that hold numbers, as a float matrix (sparse stays so), and their positions."""
    every = list(range(table.shape[1]))
    if not is_frame(table) and table.dtype.kind in "biuf":
        return table.astype(float), every
    if is_frame_of_numbers(table):
        return table.to_numpy(float, copy=True), every
    if isinstance(table, pd.DataFrame):
        table = table.infer_objects() if (table.dtypes == "object").any() else table
        positions = [j for j, dtype in enumerate(table.dtypes) if dtype.kind in "biuf"]
        return table.iloc[:, positions].to_numpy(dtype=float, na_value=np.nan), positions
    return numeric_part(pd.DataFrame({j: get_column(table, j) for j in every}))


def kind_of(column: pd.Series) -> str:
    found = pd.api.types.infer_dtype(column, skipna=True)
    return next((kind for kind, names in KINDS.items() if found in names), "labels")


def as_floats(column: pd.Series, kind: str = "numbers") -> np.ndarray:
    """With NaN for a gap. Durations become seconds, and dates seconds since 1970."""
    if kind == "dates":
        column = pd.to_datetime(column, utc=True) - EPOCH
    if kind != "numbers":
        column = pd.to_timedelta(column).dt.total_seconds()
    return column.to_numpy(dtype=float, na_value=np.nan)
