"""Read a Dask table: its roles come here in full, and a few of its rows stand for it in checks."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data.probe import FIRST_ROWS, probe_rows
from skeif.data.sample import Sample
from skeif.data.taking import find_column
from skeif.data.variables import MAX_LEVELS, Variable
from skeif.exceptions import warn
from skeif.partitions import dask_tasks
from skeif.partitions.partitioned import Partitioned
from skeif.partitions.source import Source
from skeif.utils.arrays import Array, Positions, two_values

KEPT_CELLS, FEWEST_KEPT, MOST_KEPT = 500_000, 256, 10_000
FEWEST_OF_A_LEVEL = 30
# Rows are kept in runs, since a join puts a row's copies next to it.
RUN = 4


def is_on_dask(X: Any) -> bool:
    return isinstance(X, Partitioned) or dask_tasks.is_collection(X)


def refuse_dask(X: Any, subject: str, reason: str, way_out: str = "") -> None:
    """Raise, before anything is computed, if `X` is on Dask."""
    if is_on_dask(X):
        raise TypeError(
            f"{subject} does not take a Dask table, since {reason}. Load the columns that it needs "
            f"with X.compute(){way_out}."
        )


def open_table(
    X: Any, arguments: Mapping[str, Any], progress: Callable[..., Any]
) -> tuple[Partitioned, dict[str, Any]]:
    """The table, with the columns that `arguments` name at hand; and those arguments, in memory."""
    import dask

    if arguments.get("fixed_effects") is not None:
        reason = "it needs every covariate's group means at once"
        refuse_dask(X, "fixed_effects=", reason, ", or leave a few large groups in X as categories")
    ways = arguments.get("clusters")
    if isinstance(ways, list | tuple) and any(map(dask_tasks.is_collection, ways[:2])):
        raise TypeError(
            "clusters cannot be a list of Dask columns, since each would be computed in an order "
            "of its own. Keep them in X and give their two names."
        )
    names = tables.column_names(X) if isinstance(X, Partitioned) else None
    if hasattr(X, "map_partitions"):
        names = list((X.to_frame() if X.ndim == 1 else X).columns)
    wanted = {j for name, value in arguments.items() for j in _named(names, name, value)}
    lazy = {
        name: value
        for name, value in arguments.items()
        if any(map(dask_tasks.is_collection, _entries(value)))
    }
    if isinstance(X, Partitioned):  # opened before, as when a diagnostic fits it several times
        table = replace(X, source=X.source.for_another_fit(progress))
    else:
        table = Partitioned.of(Source(X, sorted(wanted), progress))
    table.source.passes += bool(lazy)
    computed = {**arguments, **(dask.compute(lazy)[0] if lazy else {})}
    _warn_if_shuffled(
        table, [X, *(each for many in lazy.values() for each in _entries(many))], computed
    )
    return table, computed


def _warn_if_shuffled(table: Partitioned, collections: list[Any], roles: Mapping[str, Any]) -> None:
    """A role that is computed apart from X need not come in X's order, unless an index shows it."""
    index, apart = table.index, []
    for name, value in roles.items():
        columns = [each for each in _entries(value) if np.shape(each)[:1] == (len(table),)]
        indexed = all(isinstance(each, pd.Series | pd.DataFrame) for each in columns)
        if columns and not (indexed and index is not None and index.is_unique):
            apart.append(name)
    if apart and any(map(dask_tasks.is_shuffled, collections)):
        warn(
            f"The rows of X may be in another order than those of {' and '.join(apart)}, which "
            "would make the estimate wrong. They come from a shuffle (set_index, merge, sort_values), "
            "whose order can change each time that it is computed. Keep those columns in X and pass "
            "them by name, or call .persist() on the table before you take its columns."
        )


def _entries(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, Mapping) else [value]


def _named(names: list[Any] | None, argument: str, value: Any) -> Iterator[int]:
    """The columns that an argument may name. A name that is missed here only costs a pass."""
    for each in _entries(value):
        if isinstance(each, str):
            yield find_column(names, each, argument)
        elif names and (np.isscalar(each) or isinstance(each, list | tuple)):
            listed = list(each) if isinstance(each, list | tuple) else [each]
            if len(listed) <= len(names) and all(np.isscalar(n) and n in names for n in listed):
                yield from map(names.index, listed)


def keep_rows(table: tables.Table, outcome: Variable, roles: list[Variable]) -> None:
    """In one pass, fetch the rows that stand for a Dask table. They hold every label and level."""
    if not isinstance(table, Partitioned):
        return
    source = table.source
    count, width = source.count, source.empty.shape[1]
    source.held.clear()  # the roles have been coded
    size = int(np.clip(KEPT_CELLS // max(width, 1), FEWEST_KEPT, MOST_KEPT))
    rows = np.arange(min(count, size))
    if count > size:
        starts = np.random.default_rng(0).choice(count // RUN, size // RUN, replace=False)
        rows = (RUN * starts[:, None] + np.arange(RUN)).ravel()
        rows = np.append(rows, _with_their_copies(outcome.values, size // 2))
    scarce = [found for each in (outcome, *roles) for found in _scarce(each, rows)]
    labelled = [first[:1] for _, first in source.labels]
    ends = [np.arange(min(count, FIRST_ROWS)), probe_rows(count), probe_rows(count, 512)]
    rows = np.unique(np.concatenate([rows, *scarce, *labelled, *ends]))
    source.kept, source.kept_rows = Partitioned.of(source).take_rows(rows).load(), rows


def _with_their_copies(y: Array, size: int) -> Positions:
    """About `size` rows, chosen by their outcome if it is continuous, so that copies come too."""
    least = np.uint64((1 - size / len(y)) * (2**64 - 2**12))
    blocks = range(0, len(y), 2**18)
    rows = np.concatenate(
        [start + np.flatnonzero(pd.util.hash_array(y[start:][: 2**18]) > least) for start in blocks]
    )
    return rows if len(rows) <= min(2 * size, 10 * len(np.unique(y[rows]))) else rows[:0]


def _scarce(variable: Variable, rows: Positions) -> Iterator[Positions]:
    """More rows of each level that `rows` hardly hold, or of a number that is nearly constant."""
    values, seen = variable.values, variable.values[rows]
    masks: Any = ()
    if 0 < len(variable.levels) <= MAX_LEVELS:
        masks = (values == code for code in range(len(variable.levels)))
    elif not variable.levels and (two_values(seen) or np.ptp(seen) == 0):
        masks = (values == seen[0], values != seen[0])
    for mask in masks:
        if np.count_nonzero(mask[rows]) < FEWEST_OF_A_LEVEL:
            own = np.flatnonzero(mask)
            yield own[probe_rows(len(own), FEWEST_OF_A_LEVEL)]


def kept_table(table: tables.Table) -> tables.Table:
    """A table in memory as it is; of one on Dask, the rows that stand for it."""
    if not isinstance(table, Partitioned):
        return table
    return table.take_rows(table.source.kept_rows).load()


def kept_rows(sample: Sample) -> Positions | None:
    """The rows that checks read, or None for all: those in memory, and inside any subpopulation."""
    inside = sample.design.inside
    if not isinstance(sample.X, Partitioned):
        return None if inside is None else np.flatnonzero(inside)
    rows = sample.X.source.kept_rows
    return rows if inside is None else rows[inside[rows]]


def kept_share(sample: Sample) -> float:
    """The share of the rows with values of their own that checks read. It is 1, except on Dask."""
    rows, inside = kept_rows(sample), sample.design.inside
    return 1.0 if rows is None else len(rows) / (len(sample) if inside is None else inside.sum())


def kept_sample(sample: Sample) -> Sample:
    """The sample of the `kept_rows`."""
    if (rows := kept_rows(sample)) is None:
        return sample

    def cut(variable: Variable) -> Variable:
        return replace(variable, values=variable.values[rows])

    return Sample(
        None if sample.X is None else tables.in_memory(tables.take_rows(sample.X, rows)),
        cut(sample.outcome),
        {name: tuple(map(cut, many)) for name, many in sample.variables.items()},
        None,
        sample.design.subset(rows),
        None,
        sample.schema,
    )
