"""The periods of a long table: their order, how far apart they lie, and both in words."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import meanings
from skeif.data.variables import level_text, shown
from skeif.utils.arrays import Array

DATES, DURATIONS = (datetime.date, np.datetime64), (datetime.timedelta, np.timedelta64)
ORDERED = (Real, *DATES, *DURATIONS, pd.Period)
SLACK = 0.15  # the share by which a period may differ in length, as months and rounded numbers do
DAY, MONTH = 86_400, 86_400 * 365.25 / 12  # in seconds
DIGITS = re.compile(r"(?<!\d)(\d{1,4})(?!\d)")  # a longer run is a code, as in Q42010


def period_text(period: Any) -> str:
    """A period in a message or a name: a date goes without its midnight."""
    return level_text(period).removesuffix(" 00:00:00")


@dataclass(frozen=True, eq=False)
class Timeline:
    """The periods in order, in the user's own values.

    `categories` are those of an ordered categorical, the unused ones too, and else empty.
    """

    periods: tuple[Any, ...]
    categories: tuple[Any, ...] = ()

    @classmethod
    def of(cls, levels: Sequence[Any], time: pd.Series) -> "Timeline":
        """`levels` are the distinct values of the user's column `time`."""
        if isinstance(time.dtype, pd.CategoricalDtype) and time.dtype.ordered:
            periods = sorted(levels, key=time.dtype.categories.get_loc)
            return cls(tuple(periods), tuple(time.dtype.categories.tolist()))
        odd = [v for v in levels if not isinstance(v, ORDERED) or v in (np.inf, -np.inf)]
        if not odd:
            try:
                return cls(tuple(sorted(levels)))
            except (TypeError, ValueError):  # dates beside numbers, or months beside years
                pass
        raise ValueError(
            f"time holds {shown((odd or levels)[:3])}, whose order is not plain. Convert it with "
            "pd.to_numeric or pd.to_datetime, or give the order: pd.Categorical(time, categories, "
            "ordered=True)."
        )

    @cached_property
    def kind(self) -> str:
        """What measures the distance between periods. "categories" can only be counted."""
        for kind in ("durations", "numbers", "dates", "periods", "numbered"):
            points = [_point(each, kind, self.periods[0]) for each in self.periods]
            if (np.diff(points) > 0).all() and np.isfinite(points[0]):
                return kind
        return "categories"

    def point(self, value: Any) -> float:
        """Where a value lies on the periods' scale, on which time is in seconds. NaN if nowhere."""
        if self.kind == "categories":
            return self.categories.index(value) if value in self.categories else np.nan
        return _point(value, self.kind, self.periods[0])

    @cached_property
    def points(self) -> Array:
        return np.array([self.point(each) for each in self.periods], float)

    @cached_property
    def working_days(self) -> Array | None:
        """For daily dates that skip every weekend, the working days from each to the next."""
        if self.kind != "dates" or len(self.periods) < 3 or round(self.spacing / DAY, 1) != 1:
            return None
        days = np.array([pd.Timestamp(each).date() for each in self.periods], "datetime64[D]")
        gaps = np.busday_count(days[:-1], days[1:])
        skips_weekends = np.is_busday(days).all() and (gaps < np.diff(days).astype(int)).any()
        return gaps if skips_weekends else None

    @cached_property
    def uneven(self) -> int | None:
        """The position of the period whose distance to the next is least usual, if any is unusual."""
        gaps = np.diff(self.points)
        if len(gaps) < 2:
            return None
        if self.working_days is not None:
            return int(self.working_days.argmax()) if self.working_days.max() > 1 else None
        # Small whole numbers are exact. Larger ones may count the days of months.
        exact = gaps.min() < 28 and (gaps % 1 == 0).all()
        excess = np.abs(gaps / self.spacing - 1)
        return int(excess.argmax()) if excess.max() > SLACK * (not exact) else None

    @property
    def spacing(self) -> float:
        """The usual distance between two periods."""
        return float(np.quantile(np.diff(self.points), 0.5, method="lower"))

    def length_text(self, length: float, calendar: bool = True) -> str:
        """A distance between `points`, in words. By the `calendar`, about 30 days are a month."""
        if self.kind not in ("dates", "durations"):
            return f"{length:.4g}" if length % 1 else str(int(length))
        units = {"week": 7 * DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1}
        if self.kind == "dates" and calendar:
            gaps, months = np.diff(self.points), round(length / MONTH)
            in_weeks = len(gaps) > 1 and not (gaps % (7 * DAY)).any()
            if months and abs(length - months * MONTH) < 3 * DAY and not in_weeks:
                length, units = months, {"year": 12, "month": 1}
            elif length > 0.9 * DAY and abs(length - round(length / DAY) * DAY) == 3600:
                length = round(length / DAY) * DAY  # the clocks changed
        unit = next((name for name, size in units.items() if length % size == 0), "second")
        return f"{length / units[unit]:g} {unit}{'s' * bool(length != units[unit])}"

    def gap_text(self, position: int) -> str:
        """The distance from a period to the next, in words."""
        earlier, later = map(period_text, self.periods[position : position + 2])
        return f"{self.length_text(np.diff(self.points)[position])} from {earlier} to {later}"

    def text(self) -> str:
        """The number of periods, the first and the last, their order and their spacing."""
        first, last = period_text(self.periods[0]), period_text(self.periods[-1])
        if len(self.periods) == 1:
            return f"1 period, {first}"
        order = "the order of their categories" if self.categories else "ascending order"
        span = f"{len(self.periods):,} periods from {first} to {last}, in {order}"
        usual = self.length_text(self.spacing) if self.working_days is None else "1 working day"
        if self.uneven is not None:
            return f"{span}, unevenly spaced: {usual} apart, but {self.gap_text(self.uneven)}"
        return span if self.kind == "categories" else f"{span}, {usual} apart"


def _point(value: Any, kind: str, like: Any) -> float:
    """`value` on the scale of periods of this kind, of which `like` is one."""
    if kind == "durations" and isinstance(value, DURATIONS):
        return pd.Timedelta(value) / pd.Timedelta(seconds=1)
    if kind == "numbers":  # Stata's value labels make text of them
        number = meanings.numeral(value) if isinstance(value, str) else value
        return float(number) if isinstance(number, Real) else np.nan
    if kind == "dates" and isinstance(value, DATES) and isinstance(like, DATES):
        date = pd.Timestamp(value)
        return date.timestamp() if (date.tz is None) == (pd.Timestamp(like).tz is None) else np.nan
    if kind == "periods" and isinstance(value, (*DATES, pd.Period)) and isinstance(like, pd.Period):
        if isinstance(value, pd.Period):
            return value.asfreq(like.freq, "start").ordinal
        return pd.Period(pd.Timestamp(value), like.freq).ordinal
    if kind == "numbered" and isinstance(value, str) and isinstance(like, str):  # as "week 7"
        parts = DIGITS.split(value)
        if len(parts) == 3 and parts[::2] == DIGITS.split(like)[::2]:
            return int(parts[1])
    return np.nan
