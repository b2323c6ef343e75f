"""The partitions of a Dask frame or array, and passes over them, which must find the same rows."""

import pickle
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from copy import copy, deepcopy
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from skeif.partitions import dask_tasks
from skeif.partitions.dask_tasks import on_partition
from skeif.utils.arrays import Positions
from skeif.utils.progress import Progress

# For this many labels of a column, so many rows are noted, that a sample may hold each label.
NOTED_LABELS, NOTED_ROWS = 200, 8
Labels = dict[Any, tuple[int, Positions]]  # label -> its count, and its first rows
# From the range of rows that a partition holds to the function to call on it, if there is one.
Job = Callable[[slice], Callable[..., Any] | None]
NO_BAR = partial(Progress, verbose=False)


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
            return cls(len(part), checksums_of(part), part[:0].copy(), None, {}, {})
        if not isinstance(part, pd.DataFrame):
            raise TypeError(
                f"The partitions of X are of type {type(part).__name__}. Make them pandas frames or "
                "dense NumPy arrays, with map_partitions or map_blocks."
            )
        columns = {j: part.iloc[:, j].reset_index(drop=True).copy() for j in wanted if len(part)}
        text = [j for j, dtype in enumerate(part.dtypes) if dtype.kind in "OU" and j not in wanted]
        labels = {j: _labels(part.iloc[:, j]) for j in text}
        return cls(len(part), checksums_of(part), part.iloc[:0].copy(), part.index, columns, labels)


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


def checksums_of(part: Any) -> Positions:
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


class Source:
    """A Dask collection. Making it takes one pass, which also brings the `wanted` columns here.

    `progress(total, description=, unit=)` makes a bar for each pass.

    Attributes
    ----------
    held : dict
        The few whole columns that are in memory, by position.
    kept, kept_rows
        The few whole rows that are in memory, and their positions.
    labels : list of (count, positions)
        For the labels in columns of text, how often each occurs, and its first rows.
    workers : list of (memory limit, threads)
        As they were after the first pass, if the cluster limits their memory.
    training : list
        The engine's record of how each learner was trained.
    """

    def __init__(
        self, X: Any, wanted: Sequence[int] = (), progress: Callable[..., Progress] = NO_BAR
    ) -> None:
        self.progress, self.passes = progress, 0
        self.kept: Any = None
        self.kept_rows = np.arange(0)
        self.training: list[Any] = []
        self._collection = X = X.to_frame() if hasattr(X, "to_frame") and X.ndim == 1 else X
        self._parts = _partitions(X)
        summaries: list[Summary] = []
        labels: dict[int, Labels] = {}
        self.count = 0

        def receive(found: Summary) -> None:
            while found.labels:
                j, own = found.labels.popitem()
                known = labels.setdefault(j, {})
                for label, (count, rows) in own.items():
                    if label in known or len(known) <= NOTED_LABELS:
                        seen, first = known.get(label, (0, rows[:0]))
                        rows = np.append(first, self.count + rows)[:NOTED_ROWS]
                        known[label] = seen + count, rows
            self.count += found.size
            # Memory that the client's network thread has held is not reused for the fit's arrays.
            summaries.append(deepcopy(found))

        task = partial(on_partition, partial(Summary.of, list(wanted)), name="skeif-summary")
        self.run(((task(part), 0) for part in self._parts), len(self._parts), receive)
        self.workers = dask_tasks.worker_limits()

        self._filled = [number for number, each in enumerate(summaries) if each.size]
        self._parts = [self._parts[number] for number in self._filled]
        if not (summaries := [each for each in summaries if each.size]):
            raise ValueError(
                "Found 0 sample(s): the table has no rows. Check how rows were chosen."
            )
        starts = np.cumsum([0, *(each.size for each in summaries)]).tolist()
        self.spans = [slice(*pair) for pair in pairwise(starts)]
        self._checksums = [each.checksums for each in summaries]
        self.index, self._categories = None, {}
        _check_columns(X, [each.empty for each in summaries])
        if (index := summaries[0].index) is not None:
            self.index = index.append([each.index for each in summaries[1:]])
            self._categories = common_categories([each.empty for each in summaries])
        self.empty = with_categories(summaries[0].empty, self._categories)
        self.held = {
            j: self._joined(j, [each.columns.pop(j) for each in summaries]) for j in wanted
        }
        self.labels = [each for column in labels.values() for each in column.values()]

    def for_another_fit(self, progress: Callable[..., Any]) -> "Source":
        """The same, with a record of its own. The first fit's counts the passes made so far."""
        other = copy(self)
        other.progress, other.training, other.held = progress, [], dict(self.held)
        self.passes = 0
        return other

    def _joined(self, position: int, pieces: list[pd.Series]) -> pd.Series:
        if position in self._categories:
            pieces = [recoded(each, self._categories[position]) for each in pieces]
        column = pd.concat(pieces, ignore_index=True)
        column.index = self.index
        return column

    def column(self, position: int) -> pd.Series:
        """One column of a frame. Dask reads it alone where it can, as from Parquet."""
        frame, name = self._collection, self.empty.columns[position]
        parts = _partitions(frame[[name]]) if self.empty.columns.is_unique else []
        own = slice(position, position + 1)
        # Dask may merge the partitions of so narrow a table.
        if len(parts) == frame.npartitions and len(parts) > self._filled[-1]:
            parts, columns = [parts[number] for number in self._filled], slice(None)
        else:
            parts, columns = self._parts, own
        tasks = (
            (on_partition(partial(_column, columns, span.start, sums[own]), part, name="skeif"), 0)
            for part, span, sums in zip(parts, self.spans, self._checksums, strict=True)
        )
        pieces: list[pd.Series] = []
        self.run(tasks, len(parts), pieces.append)
        return self._joined(position, pieces)

    def tasks(self, job: Job, shared: Any = None) -> Iterator[tuple[Any, int]]:
        """For each partition that `job` has a function for, its delayed result and the task's size.

        Anything `shared` is sent once, and is the function's second argument.
        """
        import cloudpickle
        from dask import delayed

        # As bytes, so that Dask does not search them, and tasks in threads each get their own.
        extra = [] if shared is None else [cloudpickle.dumps(shared)]
        extra = [delayed(each, name=f"skeif-shared-{uuid4().hex}") for each in extra]
        for part, span, checksum in zip(self._parts, self.spans, self._checksums, strict=True):
            if (function := job(span)) is not None:
                sent = cloudpickle.dumps(function)
                call = partial(_call, sent, span.start, checksum, self._categories)
                yield on_partition(call, part, *extra, name="skeif-pass"), len(sent)

    def sweep(self, job: Job, receive: Callable[[Any], Any], shared: Any = None) -> None:
        """One pass. The results are received in the order of the partitions."""
        self.run(self.tasks(job, shared), len(self.spans), receive)

    def run(
        self,
        tasks: Iterable[tuple[Any, int]],
        total: int,
        receive: Callable[[Any], Any],
        unit: str = "partition",
    ) -> None:
        """Compute tasks that read the partitions once: a task per partition, or per "fit"."""
        self.passes += 1
        with closing(
            self.progress(total, description=f"skeif, pass {self.passes}", unit=unit)
        ) as bar:
            dask_tasks.run(tasks, receive, bar.advance, together=unit != "partition")

    def rare_rows(self, share: float) -> Positions:
        """Some rows of each label that a sample of this share of the table could miss."""
        rare = [rows for count, rows in self.labels if count * share < 10]
        return np.concatenate([np.arange(0), *rare])


def _partitions(X: Any) -> list[Any]:
    if hasattr(X, "map_partitions"):
        return dask_tasks.frame_partitions(X)
    if X.ndim not in (1, 2):
        raise ValueError(
            f"X must be a table of rows and columns, got a Dask array with {X.ndim} dimensions."
        )
    X = X[:, None] if X.ndim == 1 else X
    return list((X if X.numblocks[1] == 1 else X.rechunk({1: -1})).to_delayed().ravel())


def _check_columns(X: Any, empties: Sequence[Any]) -> None:
    """Columns are taken by position, and Dask does not check that partitions agree on them."""
    expected = list(X.columns) if hasattr(X, "map_partitions") else None
    for each in empties if expected is not None else ():
        if list(each.columns) != expected:
            raise ValueError(
                f"X declares the columns {expected}, but a partition has {list(each.columns)}. "
                "Give every partition the same columns in the same order, as with X[list_of_names]."
            )


def with_categories(part: Any, categories: Mapping[int, pd.CategoricalDtype]) -> Any:
    part = part.copy(deep=False) if categories else part
    for j, dtype in categories.items():
        part.isetitem(j, recoded(part.iloc[:, j], dtype).array)
    return part


def _column(columns: slice, start: int, checksums: Positions, part: pd.DataFrame) -> pd.Series:
    _refuse_changes(part := part.iloc[:, columns], start, checksums)
    return part.iloc[:, 0].reset_index(drop=True).copy()


def _call(
    function: bytes,
    start: int,
    checksums: Positions,
    categories: Mapping[int, pd.CategoricalDtype],
    part: Any,
    *shared: bytes,
) -> Any:
    _refuse_changes(part, start, checksums)
    return pickle.loads(function)(with_categories(part, categories), *map(pickle.loads, shared))


def _refuse_changes(part: Any, start: int, expected: Positions) -> None:
    if not np.array_equal(checksums_of(part), expected):
        raise ValueError(
            f"The rows of X changed between two passes, in the partition that begins at row "
            f"{start:,}, so they no longer match their outcomes. Files that are being written, "
            "unseeded random numbers and shuffles (merge, set_index) do this. Write X to Parquet "
            "and read that, or use X.persist()."
        )
