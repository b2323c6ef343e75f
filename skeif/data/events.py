"""Read a time to an event: how long each row was followed, and how its follow-up ended."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skeif.data import gaps, meanings, ordering, words
from skeif.data.large import kept_sample
from skeif.data.probe import column_name, level_codes, probe_rows, varies_within
from skeif.data.sample import Sample
from skeif.data.taking import Inputs
from skeif.data.variables import MAX_LEVELS, as_numbers, shown
from skeif.exceptions import warn
from skeif.utils import tables
from skeif.utils.arrays import Array
from skeif.utils.partitioned import Partitioned

CENSORED, EVENT, COMPETING = 0, 1, 2  # the values of the role "event" in a sample
MOST_STATUSES, FEWEST_TO_SETTLE = 10, 20
DAY = pd.Timedelta(days=1)
# They say that nothing had happened yet, whatever the event is.
CENSORED_WORDS = frozenset({"censored", "censor", "censoring", "event free", "event-free"})


@dataclass(frozen=True)
class Coding:
    """How `fit` read its times and events, so that new rows are read alike.

    `censored` and `event` are the user's own values. `paired` is for a structured array.
    """

    censored: Any
    event: Any
    durations: bool
    paired: bool


def read_events(
    X: Any, arguments: Mapping[str, Any], cause: Any = None, like: Coding | None = None
) -> tuple[tables.Table, dict[str, Any], Coding]:
    """The table and the arguments of `fit`, with `y` and `event` as plain numbers.

    With a `cause`, the other causes compete with it. With none, there may be only one.
    """
    arguments, inputs = dict(arguments), Inputs(X)
    if paired := is_paired(arguments["y"]):
        arguments["y"], arguments["event"] = unpaired(arguments["y"], arguments.get("event"))
    times = inputs.column("y", arguments["y"])
    if arguments.get("event") is None:
        raise ValueError(
            "event is required: 1 or True where y ended with the event, and 0 or False where the "
            "row was censored. Pass event= as an array or as the name of a column of X, or pass y "
            "as scikit-survival's structured array. If nobody was censored, pass all ones."
        )
    events = inputs.column("event", arguments["event"])
    days = _days(times)
    if like is not None and like.durations != (days is not None):
        raise ValueError(f"y must hold {'timedeltas' if like.durations else 'numbers'}, as in fit.")
    codes, censored, event = _code(events, cause, like)
    table = inputs.table
    for name, series, values in (("y", times, days), ("event", events, codes)):
        if values is not None and name in inputs.named:
            table = _with_column(table, inputs.positions[name][0], values)
        elif values is not None:
            indexed = isinstance(arguments[name], pd.Series | pd.DataFrame)
            arguments[name] = (
                pd.Series(values, series.index, name=series.name) if indexed else values
            )
    return table, arguments, Coding(censored, event, days is not None, paired)


def checked_times(sample: Sample, coding: Coding) -> Sample:
    """Raise unless the outcome can be a time. Durations get their unit in their name."""
    if sample.outcome.levels:
        raise ValueError(
            f"y must be the time followed, but holds {shown(sample.outcome.levels)}. Pass the time "
            "as y, and whether it ended with the event as event=."
        )
    if (negative := sample.y < 0).any():
        raise ValueError(
            f"y has {negative.sum()} negative times, the first at position {negative.argmax()}. It "
            "must be the time from the start of follow-up: correct or drop those rows."
        )
    name = sample.outcome.name + " (days)" * coding.durations
    return replace(sample, outcome=replace(sample.outcome, name=name))


def warn_of_sources(sample: Sample) -> None:
    """Warn of a covariate whose few values settle the event, as the status that it was made from."""
    sample = kept_sample(sample)
    event = sample["event"].values
    if sample.X is None or sparse.issparse(sample.X):
        return
    if min(np.count_nonzero(event == EVENT), np.count_nonzero(event != EVENT)) < FEWEST_TO_SETTLE:
        return
    rows = probe_rows(len(sample), 512)
    probe = tables.take_rows(sample.X, rows)

    def settles(column: pd.Series, values: Array) -> bool:
        codes = level_codes(column) + 1
        return codes.max() <= MOST_STATUSES and not varies_within(values, codes).any()

    for j in range(sample.X.shape[1]):
        if settles(tables.get_column(probe, j), event[rows] == EVENT) and settles(
            tables.get_column(sample.X, j), event == EVENT
        ):
            warn(
                f"Column {column_name(sample.X, j)} of X tells without fail which rows had the "
                "event. If the event was made from it, drop it from X: adjusting for it erases what "
                "is to be estimated."
            )


def is_duration(value: Any) -> bool:
    return isinstance(value, timedelta | np.timedelta64)


def is_paired(y: Any) -> bool:
    """Whether `y` holds both the events and the times, as scikit-survival's arrays do."""
    return isinstance(y, np.ndarray) and bool(y.dtype.names)


def unpaired(y: np.ndarray, event: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times and the events of a structured array."""
    names = y.dtype.names or ()
    if event is not None:
        raise ValueError("y is a structured array, which holds the events. Leave out event=.")
    if len(names) != 2 or [y.dtype[name].kind for name in names].count("b") != 1:
        raise ValueError(
            f"A structured y needs two fields, a boolean event and a time, but has {y.dtype}. Pass "
            "the time as y, and the event or its cause as event=."
        )
    time, flag = sorted(names, key=lambda name: y.dtype[name].kind == "b")
    return y[time], y[flag]


def _days(times: pd.Series) -> Array | None:
    """Durations in days, or None for any other column."""
    kind = pd.api.types.infer_dtype(times, skipna=True)
    if times.dtype.kind == "M" or kind in ("date", "datetime", "datetime64", "period"):
        raise ValueError(
            "y holds dates, but must be the time followed. Subtract the date on which each row's "
            'follow-up began: y=table["end"] - table["start"].'
        )
    if times.dtype.kind != "m" and kind not in ("timedelta", "timedelta64"):
        return None
    return (pd.to_timedelta(times).astype("timedelta64[ns]") / DAY).to_numpy(dtype=float)


def _with_column(table: tables.Table, position: int, values: Array) -> tables.Table:
    """A table that shares all its other columns with the user's."""
    if isinstance(table, Partitioned):
        return table.with_role(position, values)
    if isinstance(table, pd.DataFrame):
        table = table.copy(deep=False)
        table.isetitem(position, values)
        return table
    frame = nw.from_native(table, eager_only=True)
    name = frame.columns[position]
    new = nw.from_dict({name: values}, backend=nw.get_native_namespace(frame))
    return frame.with_columns(new.get_column(name)).to_native()


def _code(given: pd.Series, cause: Any, like: Coding | None) -> tuple[Array, Any, Any]:
    """Each row's code, and the values that stand for censoring and for the event."""
    gaps.warn_of_small_codes(given, "event")
    series, missing = gaps.drop_no_answers(*gaps.find_gaps(given), ())
    gaps.refuse_missing(given, missing, "event")
    numbers = as_numbers(series, "event")
    if like is not None:
        censored, event = like.censored, like.event
    elif not len(series):
        censored, event = 0, 1
    elif numbers is not None:
        censored, event = 0, _numbered(series, numbers, cause)
    else:
        censored, event = _worded(series, cause)
    values = series.astype(object).to_numpy() if numbers is None else numbers
    codes = np.select([values == event, values == censored], [EVENT, CENSORED], COMPETING)
    return codes.astype(float), censored, event


def _declared(series: pd.Series) -> list[Any]:
    """A categorical's levels, of which some may not occur."""
    return series.cat.categories.tolist() if series.dtype == "category" else []


def _numbered(series: pd.Series, numbers: Array, cause: Any) -> int:
    found = np.unique(numbers)
    if (
        len(found) > MAX_LEVELS
        or not (np.isfinite(found) & (found >= 0) & (found == found.round())).all()
    ):
        raise ValueError(
            "event must be 0 where the row was censored, and else 1 or the number of a cause, but "
            f"holds {shown(found.tolist())}. Check that y is the time and event is how it ended."
        )
    levels = [int(each) for each in found]
    if levels == [1, 2] and 0 not in map(words.numeral, _declared(series)):
        two_causes = (
            " If they are two causes and nobody was censored, say so with "
            "pd.Categorical(event, categories=[0, 1, 2])."
        )
        raise ValueError(
            "event holds 1 and 2, which is ambiguous: R's data often have 1 for censored and 2 for "
            "the event, while here 0 is censored. Pass event == 2 or event == 1, whichever is the "
            f"event.{two_causes * (cause is not None)}"
        )
    causes = [level for level in levels if level]
    if cause is None and len(causes) > 1:
        raise ValueError(
            f"event holds the causes {shown(causes)}, and this estimand is about one event. Pass "
            "event > 0 for the first of any, or use CumulativeIncidenceEffect for one cause that "
            f"the others compete with. event == {causes[-1]} would count the others as censored."
        )
    return int(_chosen(causes, causes[0] if cause is None and causes else cause))


def _worded(series: pd.Series, cause: Any) -> tuple[Any, Any]:
    levels = ordering.stored_levels(series)
    if group := words.near_copies(levels):
        raise ValueError(
            f"event has levels that differ only by case or spaces: {shown(group)}. Clean them, for "
            "example with .str.strip().str.lower()."
        )
    every = list(dict.fromkeys([*levels, *_declared(series)]))
    plain = [level for level in every if words.as_seen(level).casefold() in CENSORED_WORDS]
    if not plain and (first := meanings.baseline(levels)) is not None:
        plain = [levels[first]]
    # Two causes may be stored in any order, so only a yes or no is read by its order.
    if not plain and cause in (None, 1):
        plain = (ordering.order_outcome(series, levels, "event") or [])[:1]
    if len(plain) != 1:
        examples = " or ".join(f"event == {level!r}" for level in levels[:3])
        way_out = f"Pass {examples}" if cause is None else 'Rename that level "censored"'
        raise ValueError(
            f"event holds {shown(levels)}, and which is censored is not plain. {way_out}."
        )
    causes = [level for level in levels if level != plain[0]]
    if cause is None and len(causes) > 1:
        raise ValueError(
            f"event holds the causes {shown(causes)}, and this estimand is about one event. Pass "
            f"event != {plain[0]!r} for the first of any, or use CumulativeIncidenceEffect."
        )
    only = len(causes) == 1 and cause in (None, 1)
    return plain[0], _chosen(causes, causes[0] if only else cause)


def _chosen(causes: list[Any], cause: Any) -> Any:
    if not causes:
        raise ValueError(
            "event says that every row was censored, so there is nothing to estimate. It must be 1 "
            "or True where the event was seen: check how it was made."
        )
    if cause not in causes:
        raise ValueError(
            f"cause={cause!r} is not one of the causes in event, which are {shown(causes)}. Set "
            "cause= to one of them."
        )
    return cause
