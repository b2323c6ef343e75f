"""Give the covariates of new rows the types and labels that they had in `fit`.

A file or a web request changes them: "01" becomes 1, a date becomes text, and a categorical column
knows only the labels of the rows at hand. A learner would take each for something else.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data.large import kept_table
from skeif.data.probe import column_dtypes, column_name
from skeif.exceptions import warn
from skeif.partitions.partitioned import Partitioned

MOST_LABELS = 50_000
# What pandas infers of a column of objects that are labels, and not numbers or dates.
LABELS = ("string", "mixed", "mixed-integer")
DATES = ("date", "datetime", "period")
KINDS = dict.fromkeys("biuf", "numbers") | {"M": "dates", "m": "durations"}


def _kind(dtype: Any) -> str:
    return KINDS.get(dtype.kind, "labels")


@dataclass(frozen=True, eq=False)
class ColumnType:
    """One covariate in `fit`. `rare` is the share of its rows whose label was seen once or not kept."""

    dtype: Any
    labels: pd.Index | None = None
    has_gaps: bool = True
    rare: float = 1.0
    objects: str = ""  # what pandas calls the cells, if they are objects and no labels

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        try:
            codes, found = pd.factorize(column)
        except (TypeError, NotImplementedError):  # cells such as lists
            return cls(column.dtype)
        counts = np.bincount(codes[codes >= 0])
        common = np.argsort(-counts, kind="stable")[:MOST_LABELS]
        labels = pd.Index(found[common], dtype=object)
        if not isinstance(column.dtype, pd.CategoricalDtype) and labels.inferred_type not in LABELS:
            return cls(column.dtype, objects=labels.inferred_type)
        rare = counts.sum() - counts[common][counts[common] > 1].sum()
        return cls(column.dtype, labels, bool((codes < 0).any()), rare / len(column))

    def restore(self, column: pd.Series, name: str) -> pd.Series:
        """The column as it would have been in `fit`: the same object if it is so already."""
        kind = _kind(self.dtype)
        if self.labels is not None:
            return self._as_labels(column, self.labels)
        if self.objects in DATES and pd.api.types.infer_dtype(column) == "string":
            kind = "dates"
        elif kind in ("labels", _kind(column.dtype)):
            return column
        try:
            return self._as_quantities(column.astype(object).where(column.notna(), None), kind)
        except (TypeError, ValueError) as error:
            warn(  # and no error, since a pipeline may drop the column or read it by itself
                f"The covariate {name} held {kind} in fit, and now holds {_kind(column.dtype)} that "
                f"cannot be read as such. Give it the same type in both tables. ({error})"
            )
            return column

    def _as_quantities(self, cells: pd.Series, kind: str) -> pd.Series:
        if kind == "numbers":
            numbers = {cell: _number(cell) for cell in cells.dropna().unique()}
            if odd := [cell for cell, number in numbers.items() if number is None]:
                raise ValueError(f"{odd[0]!r} is no number")
            return cells.map(numbers).astype(float)
        if cells.dropna().infer_objects().dtype.kind in "biuf":
            raise ValueError("their unit is unknown")
        if kind == "durations":
            return pd.to_timedelta(cells)
        if self.objects == "period":
            return cells.astype(self.dtype)
        zone = getattr(self.dtype, "tz", None)
        # Any other format leaves the order of day and month to a guess.
        dates = pd.to_datetime(cells, format="ISO8601", utc=zone is not None)
        if self.objects == "date":
            return dates.dt.date
        return dates if zone is None else dates.dt.tz_convert(zone)

    def _as_labels(self, column: pd.Series, labels: pd.Index) -> pd.Series:
        codes, found = pd.factorize(column)
        values = np.array([*found, np.nan], dtype=object)
        unknown = np.flatnonzero(labels.get_indexer(pd.Index(values[:-1], dtype=object)) < 0)
        spellings: dict[Hashable, list[Any]] = {}
        for label in labels if len(unknown) else ():
            spellings.setdefault(_spelling(label), []).append(label)
        changed = False
        for j in unknown:
            same = spellings.get(_spelling(values[j]), [])
            # Of two texts, neither has lost its spelling: "1" is another label than "01".
            if len(same) == 1 and not (isinstance(same[0], str) and isinstance(values[j], str)):
                values[j], changed = same[0], True
        cells = pd.Series(values[codes], column.index, object, column.name)
        if isinstance(self.dtype, pd.CategoricalDtype):
            known = self.dtype.categories
            new = cells[cells.notna() & ~cells.isin(known)].unique()
            levels = known.append(pd.Index(new, dtype=object)) if len(new) else known
            return cells.astype(pd.CategoricalDtype(levels, self.dtype.ordered))
        is_text = _kind(column.dtype) == "labels" and column.dtype != "category"
        return column if is_text and not changed else cells

    def doubt(self, column: pd.Series, name: str) -> str | None:
        """A warning, if more rows have a new label than the rare labels of `fit` would explain."""
        if self.labels is None:
            return None
        new = column[~column.isin(self.labels) & (column.notna() | (not self.has_gaps))]
        margin = 4 * np.sqrt(self.rare * (1 - self.rare) / len(column))
        if len(new) <= len(column) * (2 * self.rare + margin):
            return None
        return (
            f"The covariate {name} holds {new.unique()[:3].tolist()} in {len(new):,} of "
            f"{len(column):,} rows, but in fit it had no such value, and labels such as "
            f"{self.labels[:3].tolist()}. The learners know nothing of these rows' label. Spell it "
            "as in fit; read_csv keeps labels as they are with dtype=str and keep_default_na=False."
        )


def _number(cell: Any) -> float | None:
    """The number that a cell is or spells."""
    try:
        return float({"true": 1, "false": 0}.get(str(cell).lower(), cell))
    except (TypeError, ValueError):
        return None


def _spelling(label: Any) -> Hashable:
    number = _number(label)
    return str(label) if number is None else number


def types_of(X: tables.Table, width: int) -> list[ColumnType]:
    """The types of the first `width` columns. An array of numbers needs none."""
    if X is None or sparse.issparse(X := kept_table(X)):
        return []
    if isinstance(X, np.ndarray) and X.dtype.kind in "biuf":
        return []
    return [
        ColumnType.of(tables.get_column(X, j)) if _kind(dtype) == "labels" else ColumnType(dtype)
        for j, dtype in zip(range(width), column_dtypes(X), strict=False)
    ]


def restore_types(X: tables.Table, types: Sequence[ColumnType]) -> tuple[tables.Table, list[str]]:
    """The table with the types of `fit`, and warnings of labels that `fit` did not see."""
    if not types or sparse.issparse(X):
        return X, []
    if isinstance(X, Partitioned):  # its labels cannot be checked without a pass
        return X.then(_restored, types), []
    changed, doubts = {}, []
    for j, (own, dtype) in enumerate(zip(types, column_dtypes(X), strict=False)):
        if _kind(own.dtype) == _kind(dtype) != "labels":
            continue
        column, name = tables.get_column(X, j), column_name(X, j)
        if (restored := own.restore(column, name)) is not column:
            changed[j] = restored
        doubts.append(own.doubt(restored, name) if len(column) else None)
    return with_columns(X, changed) if changed else X, [each for each in doubts if each]


def _restored(part: tables.Table, types: Sequence[ColumnType]) -> tables.Table:
    """A named function, since a lambda cannot be hashed into the key of a call on Dask."""
    return restore_types(part, types)[0]


def with_columns(X: tables.Table, columns: dict[int, pd.Series]) -> tables.Table:
    """A new table, in the same container, with these columns in place of its own."""
    if isinstance(X, np.ndarray):
        X = X.astype(object)
        for j, column in columns.items():
            X[:, j] = column.to_numpy(object)
        return X
    if isinstance(X, pd.DataFrame):
        X = X.copy(deep=False)
        for j, column in columns.items():
            X.isetitem(j, column.array)
        return X
    frame = nw.from_native(X, eager_only=True)
    for j, column in columns.items():
        name, cells = frame.columns[j], column.astype(object).where(column.notna(), None).tolist()
        labelled = frame.schema[name] in (nw.Categorical, nw.Enum)
        if not (labelled and isinstance(column.dtype, pd.CategoricalDtype)):
            new = nw.from_dict({name: cells}, backend=nw.get_native_namespace(frame))
            frame = frame.with_columns(new.get_column(name))
    return frame.to_native()
