"""A table whose rows stay on Dask. Taking rows and adding columns only notes what is to be done."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from skeif.partitions.source import Source
from skeif.utils.arrays import Positions

# An operation of `tables`, and its argument. A mapping holds columns, with a number for each row.
Operation = tuple[Callable[[Any, Any], Any], Any]
MOST_HELD_COLUMNS = 4


def _cut(operations: Sequence[Operation], rows: Any) -> tuple[Operation, ...]:
    return tuple(
        (operation, {k: v[rows] for k, v in given.items()} if isinstance(given, Mapping) else given)
        for operation, given in operations
    )


def _select(table: Any, rows: Any, columns: Sequence[int]) -> Any:
    run = slice(columns[0], columns[0] + len(columns))
    if is_run := list(columns) == list(range(run.start, run.stop)):  # a view will do
        table = table[:, run] if isinstance(table, np.ndarray) else table.iloc[:, run]
    table = table if rows is None else table.take(rows, axis=0)
    return table if is_run else table.take(columns, axis=1)


def stacked(tables: Sequence[Any]) -> Any:
    """Frames or arrays, one below the other."""
    return np.concatenate(tables) if isinstance(tables[0], np.ndarray) else pd.concat(tables)


@dataclass(frozen=True)
class Piece:
    """How a worker makes its share of a table from one partition. `rows` is a mask, as bits."""

    rows: bytes | None
    columns: tuple[int, ...]
    operations: tuple[Operation, ...]

    def of(self, part: Any, last: dict[Any, Any] | None = None) -> Any:
        """The table, which may share memory with `part`. `last` saves taking the same cells twice."""
        last, key = {} if last is None else last, (self.rows, self.columns)
        if key not in last:
            last.clear()
            bits = None if self.rows is None else np.unpackbits(np.frombuffer(self.rows, np.uint8))
            last[key] = _select(part, None if bits is None else np.flatnonzero(bits), self.columns)
        table = last[key]
        for operation, given in self.operations:
            table = operation(table, given)
        return table


@dataclass(frozen=True, eq=False, repr=False)
class Partitioned:
    """The `rows` (all by default) and `columns` of a source, after some `operations`.

    `empty` is the same table with no rows, in memory.
    """

    source: Source
    empty: Any
    columns: tuple[int, ...]
    rows: Positions | None = None
    operations: tuple[Operation, ...] = ()

    @classmethod
    def of(cls, source: Source) -> "Partitioned":
        return cls(source, source.empty, tuple(range(source.empty.shape[1])))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.empty.shape[1]

    @property
    def index(self) -> pd.Index | None:
        index = self.source.index
        return index if index is None or self.rows is None else index[self.rows]

    def __len__(self) -> int:
        return self.source.count if self.rows is None else len(self.rows)

    def take_rows(self, rows: Positions) -> "Partitioned":
        if (rows[1:] <= rows[:-1]).any():
            raise TypeError("The rows of a Dask table cannot be reordered. Use X.compute().")
        own = rows if self.rows is None else self.rows[rows]
        return replace(self, rows=own, operations=_cut(self.operations, rows))

    def then(self, operation: Callable[[Any, Any], Any], given: Any) -> "Partitioned":
        """The table that `operation(table, given)` would make."""
        empty = operation(self.empty, _cut([(operation, given)], slice(0))[0][1])
        return replace(self, empty=empty, operations=(*self.operations, (operation, given)))

    def take_columns(self, positions: Sequence[int]) -> "Partitioned":
        if self.operations:
            return self.then(_take_columns, list(positions))
        columns = tuple(self.columns[j] for j in positions)
        return replace(self, empty=_take_columns(self.empty, positions), columns=columns)

    def with_role(self, position: int, values: np.ndarray) -> "Partitioned":
        """The table with other values in a column that only this process reads."""
        column = pd.Series(values, self.index, name=self.empty.columns[position], copy=False)
        source = copy(self.source)
        source.held = {**source.held, self.columns[position]: column}
        return replace(self, source=source)

    def within(self, span: slice) -> slice:
        """Which of this table's rows lie in the partition that holds `span` of the source."""
        if self.rows is None:
            return span
        return slice(*np.searchsorted(self.rows, [span.start, span.stop]).tolist())

    def piece(self, span: slice) -> Piece | None:
        """This table's share of a partition, if it has any rows there."""
        own, bits = self.within(span), None
        if own.start == own.stop:
            return None
        if self.rows is not None:
            mask = np.zeros(span.stop - span.start, bool)
            mask[self.rows[own] - span.start] = True
            bits = np.packbits(mask).tobytes()
        return Piece(bits, self.columns, _cut(self.operations, own))

    def map(self, function: Callable[[Any], Any]) -> Any:
        """In one pass, a function's arrays or frames for all the pieces, stacked."""

        def job(span: slice) -> Any:
            piece = self.piece(span)
            return piece and (lambda part, sent: sent(piece.of(part).copy()))

        found: list[Any] = []
        self.source.sweep(job, found.append, shared=function)
        return stacked(found)

    def load(self) -> Any:
        """The table in memory. It is for a few rows or one column, and takes a pass unless kept."""
        kept = self.source.kept_rows
        if len(self) > len(kept) or not np.isin(rows := self._positions(), kept).all():
            return self.map(lambda table: table)
        table = _select(self.source.kept, np.searchsorted(kept, rows), self.columns)
        return Piece(None, tuple(range(len(self.columns))), self.operations).of(table)

    def _positions(self) -> Positions:
        return np.arange(len(self)) if self.rows is None else self.rows

    def column(self, position: int) -> pd.Series:
        """One column in memory. A few whole ones are held, since readers ask again."""
        held, is_whole = self.source.held, self.rows is None and not self.operations
        if is_whole and self.columns[position] in held:
            return held[self.columns[position]]
        if is_whole and self.source.index is not None:
            column = self.source.column(self.columns[position])
        else:
            loaded = self.take_columns([position]).load()
            column = pd.DataFrame(loaded).iloc[:, 0].rename(getattr(loaded, "columns", [None])[0])
        if is_whole and len(held) < MOST_HELD_COLUMNS:
            held[self.columns[position]] = column
        return column

    def __getitem__(self, key: Any) -> Any:
        """`X["age"]` or `X[:, 0]`, for a function of the user's that is given the covariates."""
        if isinstance(self.empty, pd.DataFrame):
            if np.isscalar(key) and key in self.empty:
                return self.column(self.empty.columns.get_loc(key))
        elif isinstance(key, tuple) and key[0] == slice(None) and isinstance(key[1], int):
            return self.column(int(key[1])).to_numpy()
        return self.__array__()

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            'X is on Dask and is never gathered. Read one of its columns at a time, as X["age"] or '
            "X[:, 0], or pass the whole table to a method of the fitted learner."
        )


def delayed_pieces(tables: Sequence[Partitioned]) -> list[list[Any]]:
    """For each table, its share of each partition as a delayed value. One pass takes them all."""
    holders: list[list[int]] = []  # for each partition that is read, the tables with rows in it

    def job(span: slice) -> Any:
        pieces = {j: piece for j, table in enumerate(tables) if (piece := table.piece(span))}
        if not pieces:
            return None
        holders.append(list(pieces))
        return lambda part: {j: piece.of(part) for j, piece in pieces.items()}

    taken = [task for task, _ in tables[0].source.tasks(job)]
    return [
        [task[j] for task, own in zip(taken, holders, strict=True) if j in own]
        for j in range(len(tables))
    ]


def _take_columns(table: Any, positions: Sequence[int]) -> Any:
    return table.take(list(positions), axis=1)
