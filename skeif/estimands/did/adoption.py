"""When each unit's treatment starts, from a treatment that stays on or from `first_treated`.

A start is a tick of the `Clock`.
"""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import meanings
from skeif.data.panel import Panel
from skeif.data.sample import Sample
from skeif.data.timeline import Timeline, period_text
from skeif.data.variables import shown
from skeif.estimands.did.clock import NEVER, Clock
from skeif.exceptions import warn
from skeif.utils.arrays import Mask, Positions, two_values


def read_starts(
    long: Sample, panel: Panel | None, clock: Clock, anticipation: int
) -> tuple[Positions, Mask]:
    """Each unit's start, or each row's in cross-sections, and whether a gap leaves it in doubt."""
    if panel and "treatment" in long:
        return _starts_of_treatment(panel, clock)
    starts = _starts_as_given(long, clock, anticipation)
    if panel:
        codes = np.where(starts == NEVER, -1, long["first_treated"].values)  # all nevers agree
        way_out = (
            "Fill it in for the unit's earlier rows too, or pass the on-off column as treatment=."
        )
        panel.per_unit(codes, "first_treated", way_out)
        starts = starts[panel.first_rows]
    return starts, np.zeros(len(starts), bool)


def _starts_of_treatment(panel: Panel, clock: Clock) -> tuple[Positions, Mask]:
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
    first = np.where(ever, after_off, 0)
    panel.long.check_once("starts after a skip", lambda: _warn_of_skips(panel, clock, first))
    return np.where(ever, clock.ticks[first], NEVER), ever & (on.argmax(axis=1) > after_off)


def _warn_of_skips(panel: Panel, clock: Clock, first: Positions) -> None:
    gaps = np.diff(clock.ticks)
    follows_skip = np.append(False, gaps > gaps.min())
    if (found := follows_skip & (first[:, None] == np.arange(len(follows_skip)))).any():
        warn(
            f"{panel.long['treatment'].name} is first on just after periods that the table skips for "
            f"{found.sum()} unit(s), such as {panel.place(found)}. Their event time counts from "
            "there. If they started in a skipped period, pass first_treated=."
        )


def unknown_treatment(panel: Panel, start: Positions, seen: Mask) -> Mask:
    """Where a unit that was never seen treated has outcomes, after its treatment was last recorded.

    Some tables leave the treatment blank for their controls. Where the blanks can be read in no
    other way they count as off, with a warning.
    """
    treatment, never = panel.long["treatment"], start == NEVER
    recorded = panel.wide(treatment.observed, False)
    blank = never[:, None] & seen & ~np.logical_or.accumulate(recorded[:, ::-1], axis=1)[:, ::-1]
    unknown = blank & recorded.any(axis=1, keepdims=True)
    on = panel.wide(treatment.values > np.nanmin(treatment.values), False)
    controlled = (seen & ~unknown)[never].any(axis=0) & on.any(axis=0)
    unknown &= panel.long.chosen_in_fit("controls are recorded", controlled.any)
    if (assumed := blank & ~unknown).any():
        message = (
            f"{treatment.name} is blank from some period on for {assumed.any(axis=1).sum()} unit(s) "
            f"that were not treated before, such as {panel.place(assumed)}. They count as never "
            "treated. If that is right, fill in the blanks, and otherwise drop those rows."
        )
        panel.long.check_once("blank treatment", lambda: warn(message))
    return np.asarray(unknown)


def _starts_as_given(long: Sample, clock: Clock, anticipation: int) -> Positions:
    """For each row, the first tick that is not before its `first_treated`."""
    given, timeline = long["first_treated"], clock.timeline
    points = np.array([point_of(value, timeline) for value in given.levels])
    if np.isnan(points).any():
        code, first = int(np.isnan(points).argmax()), timeline.periods[0]
        value = given.levels[code]
        raise ValueError(
            f"first_treated is {value!r} for {_row(long, given.values == code)}, which has no "
            f"place among the periods {', '.join(map(period_text, timeline.periods[:3]))}, ... Give "
            f"it the type of time ({type(first).__name__}, not {type(value).__name__}), with a "
            "missing value for a unit that is never treated."
            + " Read a Stata file with convert_categoricals=False for the numbers behind its labels."
            * (isinstance(first, str) != isinstance(value, str))
        )
    starts = np.array([NEVER if each == np.inf else clock.first_tick_from(each) for each in points])

    def warn_of_doubts() -> None:
        _warn_of_dates_between(long, clock, points)
        _warn_of_zero(long, timeline, points)
        if anticipation and clock.step is None:
            _warn_of_codes_beyond(long, clock, points, starts - anticipation)

    long.check_once("doubts of first_treated", warn_of_doubts)
    return np.append(starts, NEVER).astype(np.int64)[given.values]


def point_of(value: Any, timeline: Timeline) -> float:
    """Where a value of `first_treated` lies on the timeline: infinity is never, and NaN nowhere."""
    if value in timeline.periods:
        return timeline.point(value)
    number, points = meanings.numeral(value) if isinstance(value, str) else value, timeline.points
    if not isinstance(number, Real):
        return timeline.point(value)
    if number == math.inf or (number == 0 and not (timeline.kind == "numbers" and 0 in points)):
        return math.inf
    yearly = timeline.kind == "dates" and all(
        pd.Timestamp(p).is_year_start for p in timeline.periods
    )
    if yearly and number in range(1700, 2250):  # pandas reads Stata's years as their first days
        return timeline.point(pd.Timestamp(timeline.periods[0]).replace(year=round(number)))
    point = timeline.point(value)
    # A number may miss its period only by rounding, as 2004.1 does in single precision.
    nearest = float(points[np.abs(points - point).argmin()])
    rounding = min(1e-6 * np.abs(points).max(), np.diff(points).min() / 100)
    return nearest if timeline.kind == "numbers" and abs(nearest - point) <= rounding else point


def _warn_of_dates_between(long: Sample, clock: Clock, points: np.ndarray) -> None:
    given, timeline = long["first_treated"], clock.timeline
    for code, point in enumerate(points if timeline.kind == "dates" else ()):
        after = np.searchsorted(timeline.points, point, "right")
        if not 0 < after < len(timeline.points) or clock.is_tick(point):
            continue
        warn(
            f"first_treated is {period_text(given.levels[code])} for "
            f"{_row(long, given.values == code)}, between two periods, so "
            f"{period_text(timeline.periods[after - 1])} counts as untreated. If a date in time stands "
            "for the span that follows it, round first_treated down to it, or set anticipation=1."
        )
        return


def _warn_of_zero(long: Sample, timeline: Timeline, points: np.ndarray) -> None:
    """A start of 0 is how R and Stata write never. Among periods around 0 it could be either."""
    given = long["first_treated"]
    zeros = [code for code, value in enumerate(given.levels) if meanings.numeral(value) == 0]
    if not zeros or timeline.kind != "numbers" or timeline.points[0] >= 0:
        return
    rows = np.isin(given.values, zeros)
    found = f"first_treated is 0 for {_row(long, rows)}"
    # A few blanks may be unknown starts. As many as the zeros are the table's way to write never.
    never_is_spelled = np.isinf(points).any() or (~given.observed).sum() >= rows.sum()
    if points[zeros[0]] == np.inf:
        warn(
            f"{found}, which is read as never treated, though time holds negative periods. If it "
            "means never, replace it with NaN. If it is a start, add a number to both columns."
        )
    elif not never_is_spelled:
        warn(
            f"{found}. Since 0 is a period, it is read as a start. If it means never treated, replace "
            "it with NaN. If it is a start, add a number to time and first_treated to say so."
        )


def _warn_of_codes_beyond(
    long: Sample, clock: Clock, points: np.ndarray, reacts: Positions
) -> None:
    """Numbers too long for years may be codes such as 202312, whose successor is not 202313."""
    given, timeline = long["first_treated"], clock.timeline
    late = np.flatnonzero(np.isfinite(points) & (points > timeline.points[-1]))
    if timeline.kind != "numbers" or timeline.points[0] < 10_000 or not len(late):
        return
    if reacts[code := late[points[late].argmin()]] > clock.ticks[-1]:
        beyond = clock.first_tick_from(points[code]) - clock.ticks[-1]
        warn(
            f"first_treated is {period_text(given.levels[code])} for "
            f"{_row(long, given.values == code)}, which is read as {beyond:,} periods after the last, "
            f"{period_text(timeline.periods[-1])}, so that it is a control with no anticipation. If "
            "these are codes such as year and month, convert both columns with pd.to_datetime. If "
            "they are plain numbers, say so with step=."
        )


def _row(long: Sample, rows: Mask) -> str:
    row, unit = int(rows.argmax()), long.get("unit")
    return f"unit {unit.levels[unit.values[row]]!r}" if unit else f"the row at position {row}"
