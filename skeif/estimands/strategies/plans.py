"""From the strategies that a user wrote to the level that each gives every unit in every period."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data.panel import UnitSample
from skeif.data.sample import Sample
from skeif.data.timeline import period_text
from skeif.data.variables import Variable, shown
from skeif.estimands.strategies.histories import Histories
from skeif.utils.arrays import Positions


@dataclass(frozen=True, eq=False)
class StrategySample(UnitSample):
    """A sample with a row per unit, whose role `treatment` is that of the first period.

    `assigned` holds, for each strategy and period, the code of the level that each unit would be
    given, and -1 for the units that are not at risk.
    """

    histories: Histories = field(kw_only=True)
    assigned: Mapping[Hashable, list[Positions]] = field(kw_only=True)

    @classmethod
    def of(cls, long: Sample, strategies: Any, of_events: bool) -> "StrategySample":
        histories = Histories.of(long, of_events)
        if strategies is None:
            strategies = {level: level for level in long["treatment"].levels}
        assigned = {name: _assign(name, each, histories) for name, each in strategies.items()}
        units = histories.panel.sample(histories.y, {"treatment": histories.treatments[0]})
        sample = units.extended(cls, histories=histories, assigned=assigned)
        sample.check_once("levels are seen", sample._refuse_unseen_levels)
        return sample

    def _refuse_unseen_levels(self) -> None:
        """Raise if a strategy gives a level in a period where nothing shows what follows it."""
        histories = self.histories
        for period, treatment in enumerate(histories.treatments):
            when = period_text(self.panel.periods[period])
            last = period == histories.last
            seen = (histories.observed if last else histories.stays)[:, period] & (self.weights > 0)
            if seen.sum() < 2:
                raise ValueError(
                    f"{seen.sum()} unit(s) are followed without a gap from the first period "
                    f"{'to an outcome in' if last else 'to beyond'} period {when}. Drop the periods "
                    "that few units have or, if units enter at different times, count time from "
                    "each unit's own start."
                )
            sizes = np.bincount(treatment.values[seen], minlength=len(treatment.levels))
            for name, codes in self.assigned.items():
                for code in np.flatnonzero(sizes < 2):
                    if (codes[period] == code).any():
                        raise ValueError(
                            f"The strategy {name!r} has no support in period {when}: it gives "
                            f"{treatment.name} = {treatment.levels[code]!r}, but {sizes[code]} "
                            "unit(s) took that level then and were followed further. Choose "
                            "strategies= that units follow, as with a list of a level per period, "
                            "or drop periods."
                        )


def check_strategies(strategies: Any) -> None:
    if strategies is not None and not (isinstance(strategies, Mapping) and strategies):
        raise ValueError(
            "strategies must map each name to a level, a list with a level per period, or a "
            f'function, as in {{"always": 1, "never": 0}}; got {strategies!r}.'
        )


def _assign(name: Hashable, strategy: Any, histories: Histories) -> list[Positions]:
    periods, treatment = histories.panel.periods, histories.treatments[0]
    if isinstance(strategy, pd.Series) and set(strategy.index) == set(periods):
        strategy = strategy.loc[list(periods)]
    listed = isinstance(strategy, list | tuple | range) or np.ndim(strategy) == 1
    if listed and len(strategy) != len(periods):
        raise ValueError(
            f"The strategy {name!r} lists {len(strategy)} levels, but there are {len(periods)} "
            f"periods: {shown(periods)}. Give one level for each."
        )
    assigned = []
    for period, given in enumerate(strategy if listed else [strategy] * len(periods)):
        at_risk = histories.at_risk[:, period]
        subject = f"In period {period_text(periods[period])}, the strategy {name!r}"
        codes = np.full(len(at_risk), -1, treatment.values.dtype)
        if not callable(given):
            codes[at_risk] = _code(given, treatment, subject)
        elif at_risk.any():
            codes[at_risk] = _apply(given, _rows_of(histories, period), treatment, subject)
        assigned.append(codes)
    return assigned


def _rows_of(histories: Histories, period: int) -> pd.DataFrame:
    """What a rule sees: its own copy of the period's covariates and time, indexed by unit."""
    panel, at_risk = histories.panel, histories.at_risk[:, period]
    X, time = panel.long.X, panel.long["time"].name
    frame = pd.DataFrame(index=range(at_risk.sum()))
    if X is not None:
        frame = tables.take_rows(X, panel.rows[at_risk, period])
    if not isinstance(frame, pd.DataFrame):
        names = tables.column_names(frame) or range(frame.shape[1])
        frame = pd.DataFrame({name: tables.get_column(frame, j) for j, name in enumerate(names)})
    frame = frame.set_axis(panel.units[at_risk])
    now: Any = panel.periods[period]
    if isinstance(now, str):  # so that "week 10" compares as later than "week 4"
        now = pd.Categorical.from_codes(np.full(len(frame), period), panel.periods, ordered=True)
    return frame if time in frame else frame.assign(**{time: now})


def _apply(rule: Any, rows: pd.DataFrame, treatment: Variable, subject: str) -> Positions:
    units, columns = rows.index, list(rows.columns)
    try:
        given = rule(rows)
    except Exception as error:
        error.add_note(
            f"{subject} failed. It is called with a pandas frame of all the period's rows, whose "
            f"columns are {shown(columns)}, and returns a level for each."
        )
        raise
    if np.ndim(given) == 0:
        given = [np.asarray(given)[()]] * len(units)
    if np.shape(given) != (len(units),):
        raise ValueError(
            f"{subject} returned the shape {np.shape(given)} for {len(units)} rows. Return one "
            "level for each row, or one for all."
        )
    if isinstance(given, pd.Series) and not given.index.equals(units):
        # A plain range says nothing about its rows, but any other order of the units does.
        plain = given.index.equals(pd.RangeIndex(len(units)))
        given = given.reindex(units) if not plain and units.isin(given.index).all() else given
    order, levels = pd.factorize(pd.Series(given))
    if (order < 0).any():
        raise ValueError(
            f"{subject} returned a missing value for {(order < 0).sum()} unit(s). Say what it does "
            "where a covariate is missing, for example with .fillna(False)."
        )
    return np.array([_code(level, treatment, subject) for level in levels.tolist()])[order]


def _code(level: Any, treatment: Variable, subject: str) -> int:
    level = level.item() if isinstance(level, np.generic) else level
    # True equals 1, which among other levels than 0 and 1 need not mean "treat".
    unclear = isinstance(level, bool) and not set(treatment.levels) <= {0, 1}
    if (
        unclear
        or level is pd.NA
        or not isinstance(level, Hashable)
        or level not in treatment.levels
    ):
        raise ValueError(
            f"{subject} gives {level!r}, which is not one of the levels of {treatment.name}: "
            f"{shown(treatment.levels)}. Give one of those; np.where turns a condition into levels."
        )
    return treatment.levels.index(level)
