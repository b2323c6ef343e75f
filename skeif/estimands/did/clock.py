"""Count time in whole periods: the table's own, or those of a length that the user gives."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from skeif.data.timeline import DURATIONS, SLACK, Timeline, period_text
from skeif.exceptions import warn
from skeif.utils.arrays import Array, Positions

NEVER = 2**30  # a tick after every period
SECOND = pd.Timedelta(seconds=1)


def read_step(step: Any) -> Any:
    """`step` as None, a number, a Timedelta or a calendar offset. Raises unless it is positive."""
    try:
        read = to_offset(step) if isinstance(step, str) else step
        if isinstance(read, (*DURATIONS, pd.offsets.Tick)):
            read = pd.Timedelta(read)
            positive = read > pd.Timedelta(0)
        elif isinstance(read, pd.offsets.BaseOffset):
            positive = pd.Timestamp(0) + read > pd.Timestamp(0)
        else:
            is_number = isinstance(read, Real) and not isinstance(read, bool)
            positive = read is None or (is_number and 0 < read < math.inf)
    except ValueError:
        positive = False
    if not positive:
        raise ValueError(
            f"step must be the length of a period, got {step!r}. Give a positive number or, for "
            "dates, one such as pd.Timedelta(days=7) or pd.DateOffset(months=1)."
        )
    return read


@dataclass(frozen=True, eq=False)
class Clock:
    """A tick is a number of periods since the table's first. Without a `step`, it is a position."""

    timeline: Timeline
    step: Any = None

    @cached_property
    def ticks(self) -> Positions:
        """The tick of each of the table's periods."""
        periods = self.timeline.periods
        if self.step is None:
            return np.arange(len(periods))
        counts = self._count(self.timeline.points)
        ticks = counts.round().astype(np.int64)
        off = (np.abs(counts - ticks) > SLACK) | (np.diff(ticks, prepend=-1) == 0)
        if off.any():
            raise ValueError(
                f"With step={self.step!r}, period {period_text(periods[off.argmax()])} lies "
                f"{counts[off.argmax()]:.3g} steps after the first, {period_text(periods[0])}. Each "
                "period must have a whole number of its own. Give a step that divides their "
                "distances (for months, pd.DateOffset(months=1)), or round time to such periods."
            )
        if ticks[-1] >= NEVER // 2:
            raise ValueError(f"step={self.step!r} is far too short: give it in time's own units.")
        return ticks

    def first_tick_from(self, point: float) -> int:
        """The first tick that is not before a point of the timeline, and at least 0."""
        points, ticks = self.timeline.points, self.ticks
        after = int(np.searchsorted(points, point))
        if after == 0:
            return 0
        latest = NEVER if after == len(points) else ticks[after]
        if self.step is not None:
            count = self._count(np.array([point]))[0]
        elif after == len(points):  # periods after the table's end matter to anticipation
            count = ticks[-1] + (point - points[-1]) / (points[-1] - points[-2])
        else:
            count = after
        return int(np.clip(np.ceil(count - SLACK), ticks[after - 1] + 1, latest))

    def is_tick(self, point: float) -> bool:
        """Whether a period starts at this point, be it one that the table skips."""
        if self.step is None or point in self.timeline.points:
            return point in self.timeline.points
        count = self._count(np.array([point]))[0]
        return bool(abs(count - round(count)) < SLACK and round(count) not in self.ticks)

    def warn_if_uneven(self) -> None:
        """Uneven numbers may be periods that the table skips, or codes for even periods."""
        timeline = self.timeline
        if timeline.uneven is None:
            return
        found = (
            f"The periods are unevenly spaced: it is {timeline.gap_text(timeline.uneven)}, where "
            f"{timeline.length_text(timeline.spacing)} is usual."
        )
        may_be_codes = timeline.kind in ("numbers", "numbered")
        codes = (
            " If these are codes for even periods, as 202312 or 2023.4 for a month or a quarter, "
            "step= cannot count them: convert time and first_treated to dates, or keep them with no "
            "step, which is right while none is skipped."
        ) * may_be_codes
        if self.step is None:
            warn(
                f"{found} Event time and anticipation count the table's periods, however far apart."
                f"{codes} Only if the table skips periods that should count, give a period's length, "
                f"such as {self.example}. If its own periods are meant, number them 1, 2, 3, ..."
            )
        elif may_be_codes and self._has_many_holes():
            span = self.ticks[-1] + 1
            warn(
                f"{found} With step={self.text}, event time and anticipation count {span:,} periods, "
                f"of which {span - len(self.ticks):,} have no row.{codes} If the table does skip "
                "those periods the result stands, and time as dates or durations says so."
            )

    def _has_many_holes(self) -> bool:
        """Whether most ticks are empty, or holes are long or recur, as a code's are at a new year."""
        gaps = np.diff(self.ticks)
        holes = gaps[gaps > 2 * gaps.min()]  # a yearly survey that turns biennial has none
        recur = len(set(holes)) < len(holes)
        return bool(gaps.mean() > 2 or gaps.max() > 5 * gaps.min() or recur)

    def _count(self, points: Array) -> Array:
        """How many steps each point lies after the first period."""
        grid, first = self._grid, self.timeline.points[0]
        length = (grid[-1] - grid[0]) / (len(grid) - 1)
        steps = np.arange(len(grid))
        beyond = np.maximum(points - grid[-1], 0) / length
        return np.interp(points, grid, steps) - np.interp(first, grid, steps) + beyond

    @cached_property
    def _grid(self) -> Array:
        """Points one step apart, from the first period on. Further steps have their mean length."""
        timeline, step = self.timeline, self.step
        first, kind, is_number = timeline.periods[0], timeline.kind, isinstance(step, Real)
        if kind == "dates" and isinstance(step, pd.offsets.BaseOffset):
            start, end = (
                pd.Timestamp(each).as_unit("us") for each in (first, timeline.periods[-1])
            )
            # Anticipation may reach as far beyond the table as that is long.
            dates = pd.date_range(start - step, end + (end - start) + step, freq=step, unit="us")
            return np.array([each.timestamp() for each in dates])
        if kind == "periods" and not is_number:
            ordinals = [timeline.point(first.start_time + n * step) for n in (1, 13)]
            length = (ordinals[1] - ordinals[0]) / 12
        elif kind in ("dates", "durations"):
            length = step / SECOND if isinstance(step, pd.Timedelta) else 0
            length = step.n * 86_400 if isinstance(step, pd.offsets.Day) else length
        else:
            length = float(step) if is_number else 0
        if not length:
            raise ValueError(
                f"step={step!r} is not in the units of time, which holds values such as "
                f"{first!r}. Give one such as {self.example}."
            )
        return timeline.points[0] + np.array([0, length])

    @property
    def text(self) -> str:
        """The step in words."""
        if isinstance(self.step, pd.Timedelta) and self.timeline.kind != "periods":
            return self.timeline.length_text(self.step / SECOND, calendar=False)
        if type(self.step) is pd.DateOffset and self.step.kwds:
            parts = ((self.step.n * n, unit) for unit, n in self.step.kwds.items())
            return " ".join(f"{n} {unit.removesuffix('s' * bool(n == 1))}" for n, unit in parts)
        return period_text(self.step).strip("<>")

    @property
    def example(self) -> str:
        """For a message: a `step` that suits these periods."""
        gaps = np.diff(self.timeline.points)
        length = self.timeline.length_text(gaps.min())
        if not (gaps % 1).any() and not length.endswith(("month", "months", "year", "years")):
            length = self.timeline.length_text(np.gcd.reduce(gaps.astype(np.int64)))
        if self.timeline.kind not in ("dates", "durations"):
            return f"step={length}"
        count, unit = length.removesuffix("s").split()
        maker = "DateOffset" if unit in ("month", "year") else "Timedelta"
        if self.timeline.working_days is not None:
            return "step=pd.offsets.BusinessDay()"
        return f"step=pd.{maker}({unit}s={count})"
