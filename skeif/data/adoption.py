"""When each unit's treatment starts, from a treatment that stays on or from `first_treated`."""

import datetime
import math
from bisect import bisect_left
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.data.panel import Panel, period_text
from skeif.data.sample import Sample
from skeif.data.variables import shown
from skeif.exceptions import warn
from skeif.utils.arrays import Mask, Positions, two_values

NEVER = 2**30  # a position after every period


def starts_of_treatment(panel: Panel) -> tuple[Positions, Mask]:
    """Each unit's first period after its last untreated one, and whether a gap leaves that in doubt."""
    treatment = panel.long["treatment"]
    if (values := two_values(treatment.values)) is None:
        found = np.unique(treatment.values[treatment.observed]).tolist()
        raise ValueError(
            f"treatment must be off or on, but has {len(found)} values: {shown(found)}. Pass "
            "treatment > 0, or pass each unit's first treated period as first_treated=."
        )
    off, on = (panel.wide(treatment.values == value, False) for value in values)
    if (again := off & np.logical_or.accumulate(on, axis=1)).any():
        raise ValueError(
            f"treatment switches off again for {panel.place(again)}, and in "
            f"{again.any(axis=1).sum()} unit(s) in all. It must stay on once it starts. Drop those "
            "units' later rows, or pass first_treated= for the effect of ever having been treated."
            + (f" {treatment.levels[0]!r} was read as off." if treatment.levels else "")
        )
    after_off = np.where(off.any(axis=1), off.shape[1] - off[:, ::-1].argmax(axis=1), 0)
    ever = on.any(axis=1)
    return np.where(ever, after_off, NEVER), ever & (on.argmax(axis=1) > after_off)


def starts_as_given(long: Sample) -> Positions:
    """For each row, the position of the first period that is not before its `first_treated`."""
    given, periods = long["first_treated"], long["time"].levels
    known = {period: position for position, period in enumerate(periods)}
    axis = [_point(period, periods[0]) for period in periods]
    starts, inside = [], []
    for code, value in enumerate(given.levels):
        value = _rounded(value, periods)
        if value in known or (isinstance(value, Real) and value in (0, math.inf)):
            starts.append(known.get(value, NEVER))
            continue
        try:
            if axis != sorted(axis):  # the order is a categorical's own
                raise TypeError
            starts.append(_position(point := _point(value, periods[0]), axis))
        except (TypeError, ValueError, OverflowError):
            raise ValueError(
                f"first_treated is {value!r} for {_row(long, given.values == code)}, which has no "
                f"place among the periods {', '.join(map(period_text, periods[:3]))}, ... Give it "
                f"the type of time ({type(periods[0]).__name__}, not {type(value).__name__}), with a "
                "missing value for a unit that is never treated."
            ) from None
        if isinstance(point, pd.Timestamp) and axis[0] < point < axis[-1] and point not in axis:
            inside.append(code)
    if inside:
        first, start = inside[0], starts[inside[0]]
        message = (
            f"first_treated is {period_text(given.levels[first])} for "
            f"{_row(long, given.values == first)}, between two periods, so "
            f"{period_text(periods[start - 1])} counts as untreated. If a date in time stands for "
            "the span that follows it, round first_treated down to it, or set anticipation=1."
        )
        long.decide_once("dates between periods", lambda: warn(message))
    return np.array([*starts, NEVER])[given.values]


def _rounded(value: Any, periods: Sequence[Any]) -> Any:
    """The period that a number misses only by rounding, as 2004.1 does in single precision."""
    if not (isinstance(value, Real) and all(isinstance(each, Real) for each in periods)):
        return value
    points = np.array(periods, float)
    gaps = np.abs(points - float(value))
    close = min(1e-6 * np.abs(points).max(), 0.01 * np.diff(np.sort(points)).min())
    return periods[int(gaps.argmin())] if value != 0 and gaps.min() <= close else value


def _point(value: Any, period: Any) -> Any:
    """`value` on the scale of the periods, where it can be compared and subtracted."""
    if isinstance(value, datetime.date | np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(period, pd.Period) and isinstance(value, pd.Timestamp | pd.Period):
        start = value.start_time if isinstance(value, pd.Period) else value
        return pd.Period(start, period.freq).ordinal
    if isinstance(period, str | pd.Period):
        return None
    return value


def _position(point: Any, axis: Sequence[Any]) -> int:
    if point <= axis[-1]:
        return bisect_left(axis, point)
    # Periods after the table's end matter to anticipation. The allowance is for uneven months.
    steps = math.ceil((point - axis[-1]) / (axis[-1] - axis[-2]) - 0.15)
    return min(len(axis) - 1 + max(steps, 1), NEVER)


def _row(long: Sample, rows: Mask) -> str:
    row, unit = int(rows.argmax()), long.get("unit")
    return f"unit {unit.levels[unit.values[row]]!r}" if unit else f"the row at position {row}"
