"""Read a time to an event: how long each row was followed, and how its follow-up ended.

Times that only the computer's rounding tells apart are made equal again: 65.3 − 65.0 is not
70.3 − 70.0, and neither is 0.3. Whether an event counts by a time, and whether it comes before a
censoring, must not depend on that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.checks import copies
from skeif.data import Sample
from skeif.data.large import kept_sample
from skeif.data.probe import column_name, level_codes, probe_rows, varies_within
from skeif.data.subpopulation import rows_to_read
from skeif.data.taking import Inputs
from skeif.data.variables import Variable, as_numbers, shown
from skeif.estimands.survival.endings import Endings, read_endings
from skeif.exceptions import warn
from skeif.partitions.partitioned import Partitioned
from skeif.utils.arrays import Array, Mask, Positions

MOST_STATUSES, FEWEST_TO_SETTLE = 10, 20
DAY = pd.Timedelta(days=1)
# Relative to the median time: a gap that is always rounding, and the widest that can be. A
# difference keeps the error of the larger numbers that it was made from, such as ages or years.
ALWAYS, WIDEST_DOUBLE, WIDEST_SINGLE = 1e-11, 1e-7, 1e-3
WIDEST = 4e-3  # in any unit, so that whole and half days stay apart
# Wider gaps are rounding only if there are several, and all the others are far wider still.
FEWEST_GAPS, GULF = 3, 20
WIDEST_RUN = 4  # of such gaps in a row, in multiples of the widest
NEAR_SINGLE = 1e-5  # relative to a time that is asked for
ALL = "all"  # the only arm, where there is no treatment


@dataclass(frozen=True)
class Coding:
    """How `fit` read its events and whether its times were durations, for reading new rows alike."""

    endings: Endings
    durations: bool


class Cell(NamedTuple):
    """The rows behind one curve: those of an arm that have any weight, within any subgroup.

    `key` holds the level and the subgroup, as far as there are any. `group` is the whole subgroup.
    """

    key: tuple[Any, ...]
    code: int
    rows: Mask
    group: Mask
    text: str

    @property
    def rows_text(self) -> str:
        """What follows "rows" in a message."""
        return f" with {self.text}" if self.text else ""


@dataclass(frozen=True, eq=False)
class TimedSample(Sample):
    """A sample whose outcome is a time. `given` holds the times before rounding was undone."""

    given: Array = field(kw_only=True)

    @cached_property
    def endings(self) -> Positions:
        return (self["event"].values.astype(np.int8) - 1) % 3

    @cached_property
    def masks(self) -> list[Mask]:
        """Each arm's rows that have any weight."""
        return [mask & (self.weights > 0) for mask in self.arms.masks]

    @cached_property
    def arms(self) -> Variable:
        return self.get("treatment") or Variable("rows", np.zeros(len(self), np.int8), (ALL,))

    @property
    def entry(self) -> Array | None:
        return self["entry"].values if "entry" in self else None

    @cached_property
    def origin(self) -> float:
        """When the curves start: at 0, or at the first entry."""
        return 0.0 if self.entry is None else float(self.entry[self.weights > 0].min())

    @cached_property
    def cells(self) -> list[Cell]:
        """By arm, and within an arm by subgroup."""
        named = [self[role] for role in ("treatment", "subgroup") if role in self]
        groups = self.get("subgroup") or Variable("", np.zeros(len(self), np.int8), (ALL,))
        cells = []
        for code, arm in enumerate(self.masks):
            for number, group in enumerate(groups.masks):
                key = (self.arms.levels[code],) * ("treatment" in self)
                key += (groups.levels[number],) * ("subgroup" in self)
                texts = (f"{each.name} = {level!r}" for each, level in zip(named, key, strict=True))
                cells.append(Cell(key, code, arm & group, group, " and ".join(texts)))
        return cells

    def at_risk(self, rows: Mask, times: Any) -> Positions:
        """How many of the rows are under observation at each time. The first to enter count at once."""
        left = np.searchsorted(np.sort(self.y[rows]), times)
        if self.entry is None:
            return np.count_nonzero(rows) - left
        times = np.maximum(times, np.nextafter(self.origin, np.inf))
        return np.searchsorted(np.sort(self.entry[rows]), times) - left


def read_events(
    X: Any, arguments: Mapping[str, Any], censored: Any, cause: Any, like: Coding | None
) -> tuple[tables.Table, dict[str, Any], Coding]:
    """The table and the arguments of `fit`, with `y` and `event` as plain numbers."""
    arguments, inputs = unpaired(arguments), Inputs(X)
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
    rows, codes = rows_to_read(inputs, arguments, events), np.zeros(len(events), int)
    known = like.endings if like else None
    codes[rows], endings = read_endings(events[rows], censored, cause, known)
    # The checks for copies among the covariates need the usual status: 0 censored, 1 the event.
    table, status = inputs.table, (codes + 1.0) % 3
    columns = [("y", times, days), ("event", events, status)]
    if arguments.get("entry") is not None:
        entries = inputs.column("entry", arguments["entry"])
        columns.append(("entry", entries, _entry_days(entries, days is not None)))
    for name, series, values in columns:
        if values is not None and name in inputs.named:
            table = _with_column(table, inputs.positions[name][0], values)
        elif values is not None:
            indexed = isinstance(arguments[name], pd.Series | pd.DataFrame)
            arguments[name] = (
                pd.Series(values, series.index, name=series.name) if indexed else values
            )
    return table, arguments, Coding(endings, days is not None)


def checked_times(sample: Sample, coding: Coding, points: Sequence[float]) -> TimedSample:
    """Raise unless the outcome can be a time. Durations get their unit in their name.

    A time that only rounding parts from one of `points` is moved onto it.
    """
    if sample.outcome.levels:
        raise ValueError(
            f"y must be the time followed, but holds {shown(sample.outcome.levels)}. Pass the time "
            "as y, and whether it ended with the event as event=."
        )
    given = sample.y if "entry" not in sample else np.append(sample.y, sample["entry"].values)
    times, entry = np.split(rejoined(given, [0.0, *points]), [len(sample)])
    if (negative := times < 0).any():
        raise ValueError(
            f"y has {negative.sum()} negative times, the first at position {negative.argmax()}. It "
            "must be the time from the start of follow-up: correct or drop those rows."
        )
    name = sample.outcome.name + " (days)" * coding.durations
    read = replace(sample, outcome=replace(sample.outcome, name=name, values=times))
    if "entry" in sample:
        _check_entry(read, entry)
        entered = (replace(sample["entry"], values=entry),)
        read = replace(read, variables={**read.variables, "entry": entered})
    return read.extended(TimedSample, given=sample.y)


def _check_entry(sample: Sample, entry: Array) -> None:
    def named(rows: Mask) -> str:
        where = np.flatnonzero(rows)[:9]
        if sample.index is None:
            return f"at position {shown(where.tolist())}"
        return f"with index {shown(sample.index[where].tolist())}"

    counted = sample.weights > 0
    if (rows := counted & (entry < 0)).any():
        raise ValueError(
            f"entry is negative in {rows.sum():,} row(s), {named(rows)}. A row that was under "
            "observation before time 0 enters at 0: use entry.clip(0)."
        )
    if (rows := counted & (sample.y < entry)).any():
        raise ValueError(
            f"{rows.sum():,} row(s) leave before they enter, {named(rows)}: y is below entry. Both "
            "must be on one scale, such as the age at exit and the age at entry. If y is the time "
            "since entry, pass entry + y. Otherwise correct or drop those rows."
        )
    if (rows := counted & (sample.y == entry)).any():
        raise ValueError(
            f"{rows.sum():,} row(s) leave at the time when they enter, {named(rows)}, and so are "
            "never at risk. Drop them or, if they were followed for less than the unit in which "
            "time was recorded, add half of that unit to their y."
        )


def _entry_days(entries: pd.Series, durations: bool) -> Array | None:
    if _are_dates(entries):
        raise ValueError(
            "entry holds dates, but must be on the scale of y. Subtract each row's time 0, such as "
            'its date of birth: entry=table["enrolled"] - table["born"].'
        )
    days = _days(entries)
    if entries.dtype.kind == "b" or (days is None and as_numbers(entries, "entry") is None):
        raise ValueError(
            "entry must be the time at which each row came under observation, on the scale of y, "
            f"but holds {shown(entries.dropna().unique().tolist())}."
        )
    if (days is not None) != durations:
        raise ValueError(f"entry must hold {'timedeltas' if durations else 'numbers'}, as y does.")
    return days


def _are_dates(times: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(times, skipna=True)
    return times.dtype.kind == "M" or kind in ("date", "datetime", "datetime64", "period")


def warn_of_sources(sample: Sample) -> None:
    """Warn of a covariate that the event was made from, as a status, or y, as the time since entry."""
    sample = kept_sample(sample)
    event = sample["event"].values == 1
    if sample.X is None or sparse.issparse(sample.X):
        return
    if "entry" in sample:
        _warn_of_time_followed(sample)
    if min(event.sum(), (~event).sum()) < FEWEST_TO_SETTLE:
        return
    rows = probe_rows(len(sample), 512)
    probe = tables.take_rows(sample.X, rows)

    def settles(table: tables.Table, position: int, values: Array) -> bool:
        codes = level_codes(tables.get_column(table, position)) + 1
        return codes.max() <= MOST_STATUSES and not varies_within(values, codes).any()

    for j in range(sample.X.shape[1]):
        if settles(probe, j, event[rows]) and settles(sample.X, j, event):
            warn(
                f"Column {column_name(sample.X, j)} of X tells without fail which rows had the "
                "event. If the event was made from it, drop it from X: adjusting for it erases what "
                "is to be estimated."
            )


def _warn_of_time_followed(sample: Sample) -> None:
    # Censored rows are left out: if a study closes on one date, the date of entry settles their time.
    rows = np.flatnonzero(sample["event"].values > 0)
    if len(rows) < copies.LEAST_ROWS:
        return
    followed = Variable("followed", (sample.y - sample["entry"].values)[rows])
    for j in sorted(set(copies.near_copies(tables.take_rows(sample.X, rows), followed))):
        warn(
            f"Column {column_name(sample.X, j)} of X is the time from entry to y, but for units and "
            "rounding. Drop it from X: adjusting for it erases what is to be estimated."
        )


def is_duration(value: Any) -> bool:
    return isinstance(value, timedelta | np.timedelta64)


def is_paired(y: Any) -> bool:
    """Whether `y` holds both the events and the times, as scikit-survival's arrays do."""
    return isinstance(y, np.ndarray) and bool(y.dtype.names)


def unpaired(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `fit`, with a structured `y` split into the times and the events."""
    if not is_paired(y := arguments["y"]):
        return dict(arguments)
    names = y.dtype.names
    if arguments.get("event") is not None:
        raise ValueError("y is a structured array, which holds the events. Leave out event=.")
    if len(names) != 2 or [y.dtype[name].kind for name in names].count("b") != 1:
        raise ValueError(
            f"A structured y needs two fields, a boolean event and a time, but has {y.dtype}. Pass "
            "the time as y, and the event or its cause as event=."
        )
    time, flag = sorted(names, key=lambda name: y.dtype[name].kind == "b")
    return {**arguments, "y": y[time], "event": y[flag]}


def _days(times: pd.Series) -> Array | None:
    """Durations in days, or None for any other column."""
    kind = pd.api.types.infer_dtype(times, skipna=True)
    if _are_dates(times):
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


def rejoined(times: Array, points: Sequence[float]) -> Array:
    """The times, with one value for each group that rounding split, and on `points` if next to one."""
    distinct, index = np.unique(times, return_inverse=True)
    tolerance = _tolerance(distinct, WIDEST_SINGLE if _is_single(distinct) else WIDEST_DOUBLE)
    starts = np.flatnonzero(np.diff(distinct, prepend=-np.inf) > tolerance)
    sizes = np.diff(starts, append=len(distinct))
    joined = np.repeat(distinct[starts + sizes // 2], sizes)
    return onto(joined, np.unique(points), tolerance)[index]


def onto(values: Array, points: Array, tolerance: float) -> Array:
    """Each value, or the nearest of the sorted `points` if only rounding lies between them."""
    nearest = points[np.searchsorted((points[1:] + points[:-1]) / 2, values)]
    relative = NEAR_SINGLE if _is_single(values) or _is_single(points) else ALWAYS
    reach = np.clip(relative * np.abs(nearest), tolerance, WIDEST)
    return np.where(np.abs(values - nearest) <= reach, nearest, values)


def doubtful_reach(times: Array, points: Sequence[float]) -> Array:
    """How far past each point single precision may have put a time, without showing in it.

    Arithmetic in double precision hides it, and such times cannot be told from true ones.
    """
    crowd = GULF * _tolerance(np.union1d(times, points), WIDEST_SINGLE)
    return np.maximum(crowd, np.finfo(np.float32).eps * np.array(points))


def _tolerance(distinct: Array, relative: float) -> float:
    """The widest gap between these sorted values that rounding made, up to `relative`."""
    if not (positive := distinct[distinct > 0]).size:
        return 0.0
    scale = float(np.median(positive))
    widest = min(scale * relative, WIDEST)
    gaps = np.append(np.sort(steps := np.diff(distinct)), np.inf)[FEWEST_GAPS - 1 :]
    below_gulf = gaps[:-1][(gaps[:-1] <= widest) & (gaps[1:] > GULF * gaps[:-1])]

    def is_narrow(gap: float) -> bool:
        """In a large table true times lie close together too, but they join into long runs."""
        widths = np.bincount(np.cumsum(steps > gap), steps * (steps <= gap))
        return bool(widths.max() <= WIDEST_RUN * widest)

    return float(max([min(ALWAYS * scale, WIDEST), *filter(is_narrow, below_gulf)]))


def _is_single(values: Array) -> bool:
    """Whether they were in single precision, which shows after a conversion to double too."""
    inexact = values[values * 256 % 1 != 0]  # halves and quarters are the same in both
    return bool(2 * np.count_nonzero(inexact == inexact.astype(np.float32)) > len(inexact))
