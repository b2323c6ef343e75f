"""From a long table, with a row per unit and period, to a `Sample` with a row per unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data import Sample
from skeif.data.identity import identify_rows
from skeif.data.timeline import Timeline, period_text
from skeif.data.variables import Variable, blank_cells, level_text, shown
from skeif.design.sampling import Design
from skeif.utils.arrays import Array, Mask, Positions


def in_order(long: Sample, time: pd.Series) -> Sample:
    """The same rows, with the levels of `unit` and `time` sorted. `time` is the user's column."""
    variables = dict(long.variables)
    for role in {"unit", "time"} & set(variables):
        if len(variables[role]) > 1:
            raise ValueError(
                f"{role} must be one column, got {len(variables[role])}. Combine them first, for "
                "example with table.groupby(columns).ngroup()."
            )
    periods = long.chosen_in_fit("timeline", lambda: Timeline.of(long["time"].levels, time)).periods
    known = set(periods)
    if unknown := [level for level in long["time"].levels if level not in known]:
        raise ValueError(f"time holds {shown(unknown)}, which the fit had no models for.")
    variables["time"] = (_recoded(long["time"], periods),)
    if unit := long.get("unit"):
        present = [unit.levels[code] for code in np.flatnonzero(np.bincount(unit.values))]
        try:
            present.sort()
        except TypeError:  # numbers beside text
            present.sort(key=lambda label: (type(label).__name__, str(label)))
        variables["unit"] = (_recoded(unit, present),)
    return replace(long, variables=variables)


def timeline_of(long: Sample) -> Timeline:
    """The periods of a sample that is `in_order`."""
    return long.schema.choices["timeline"]  # type: ignore[no-any-return]


def periods_read(long: Sample) -> str:
    """For a read-back: the column `time`, its first and last periods, their order and spacing."""
    return f"{long['time'].name}, {timeline_of(long).text()}"


def _recoded(variable: Variable, levels: Sequence[Any]) -> Variable:
    position = {level: code for code, level in enumerate(levels)}
    codes = np.array([position.get(level, -1) for level in variable.levels])
    return Variable(variable.name, codes[variable.values], tuple(levels))


@dataclass(frozen=True, eq=False)
class Panel:
    """Where each unit's rows lie in a long table.

    Attributes
    ----------
    long : Sample
        The table's own rows, with the roles `unit` and `time`.
    units : Index
        Sorted, in the user's own values.
    rows : int array of shape (units, periods)
        The position in `long` of each unit's row in each period, or -1 where it has none.
    """

    long: Sample
    units: pd.Index
    rows: Positions

    @classmethod
    def of(cls, long: Sample) -> "Panel":
        """The panel in a sample that is `in_order`, without any units outside its subpopulation."""
        unit, time = long["unit"], long["time"]
        if len(unit.levels) * len(time.levels) > max(50 * len(long), 10**6):
            raise ValueError(
                f"time has {len(time.levels)} distinct values, but a unit has about "
                f"{len(long) / len(unit.levels):.1f} rows, so the units share no periods. Round "
                "the times to common periods, or number each unit's visits."
            )
        rows = np.full((len(unit.levels), len(time.levels)), -1, order="F")
        own = np.arange(len(long)) if long.design.stand_ins is None else long.design.stand_ins
        rows[unit.values, time.values] = own
        panel = cls(long, pd.Index(list(unit.levels), name=unit.name, tupleize_cols=False), rows)
        if (lost := rows[unit.values, time.values] != own).any():
            repeated = np.zeros(rows.shape, bool)
            repeated[unit.values[lost], time.values[lost]] = True
            raise ValueError(
                f"There is more than one row for {panel.place(repeated)}, and {lost.sum()} such "
                "row(s) in all. A unit has one row per period: drop or combine the duplicates, or "
                "check that unit tells all units apart."
            )
        return panel

    @property
    def periods(self) -> tuple[Any, ...]:
        """The periods in order, in the user's own values."""
        return self.long["time"].levels

    @cached_property
    def present(self) -> Mask:
        """Which units have a row in which periods."""
        return self.rows >= 0

    @cached_property
    def first_rows(self) -> Positions:
        """The position of each unit's earliest row."""
        return self.rows[np.arange(len(self.units)), self.present.argmax(axis=1)]

    def keep(self, units: Mask) -> "Panel":
        """The panel of some units. The periods stay as they are."""
        if units.all():
            return self
        return Panel(self.long, self.units[units], np.asfortranarray(self.rows[units]))

    def place(self, found: Mask) -> str:
        """For a message: the first unit and period at which a (units, periods) mask holds."""
        unit, period = np.unravel_index(found.argmax(), found.shape)
        return f"unit {self.unit_text(int(unit))} in period {period_text(self.periods[period])}"

    def unit_text(self, unit: int) -> str:
        label = self.units[unit]
        return repr(str(label)) if isinstance(label, str) else level_text(label)

    def wide(self, values: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """A column of the long table as (units, periods), with `fill` where there is no row."""
        return np.where(self.present, values[self.rows], fill)

    def per_unit(self, values: np.ndarray, name: str, way_out: str = "") -> np.ndarray:
        """Each unit's one value of a column of numbers, which is refused if it varies in a unit."""
        first, every = values[self.first_rows], values[self.rows]
        differs = self.present & (every != first[:, None])
        differs &= (every == every) | (first == first)[:, None]  # a gap equals a gap
        if differs.any():
            unit = differs.any(axis=1).argmax()
            earlier = period_text(self.periods[self.present[unit].argmax()])
            raise ValueError(
                f"{name} must be the same in all of a unit's rows, but for {self.place(differs)} it "
                f"is not what it was in period {earlier}. It varies in {differs.any(axis=1).sum()} "
                f"unit(s). {way_out or 'Give each unit one value.'}"
            )
        return first

    def covariates(self, period: int) -> tables.Table:
        """The covariates in the period at this position: a row per unit, in X's own container.

        A unit that has no row there holds another's, so that no dtype changes. The caller must mask it.
        """
        return self.take(self.rows[stand_ins(self.present[:, period]), period])

    def take(self, rows: Positions) -> tables.Table:
        """The covariates in some rows of the long table."""
        if self.long.X is None:
            return None
        table = tables.take_rows(self.long.X, rows)
        if isinstance(table, pd.DataFrame):
            table.index = pd.RangeIndex(len(table))
        return table

    @cached_property
    def changing(self) -> list[int]:
        """The positions of the covariates that change within some unit."""
        X = self.long.X
        if X is None:
            return []
        own = self.rows[self.present]
        first = np.broadcast_to(self.first_rows[:, None], self.rows.shape)[self.present]
        if sparse.issparse(X):
            return np.unique((X[own] != X[first]).nonzero()[1]).tolist()
        return [j for j in range(X.shape[1]) if _differ(tables.get_column(X, j), own, first)]

    def sample(self, y: Array, variables: Mapping[str, Variable]) -> "UnitSample":
        """A row per unit, with this outcome and these roles. X holds each unit's earliest row."""
        long, weights, clusters = self.long, None, None
        if long.sample_weight is not None:
            way_out = "Give each unit one weight, such as that of its first period."
            weights = self.per_unit(long.sample_weight, "sample_weight", way_out)
            weights = weights / weights.mean()
        if long.clusters is not None:
            way_out = "A unit lies in one cluster: use that of its first period, or coarser ones."
            clusters = pd.factorize(self.per_unit(long.clusters, "clusters", way_out))[0]
        roles = {role: (variable,) for role, variable in variables.items()}
        X, outcome = self.take(self.first_rows), replace(long.outcome, values=y)
        # Every period's outcome counts, since stored predictions are checked against it.
        whole = identify_rows(None, self.wide(long.y).ravel(), (), None)
        own = identify_rows(X, y, variables.values(), self.units)
        identity = replace(own, outcome=whole.outcome, unordered=whole.unordered)
        design = Design(len(y), clusters=clusters, identity=identity).weighted(weights)
        if scheme := long.design.scheme:
            for name, values in scheme.per_row().items():
                self.per_unit(
                    values, name, "A unit is sampled once: use its first period's values."
                )
            design = design.following(scheme.take(self.first_rows))
        return UnitSample(X, outcome, roles, None, design, self.units, long.schema, panel=self)


@dataclass(frozen=True, eq=False)
class UnitSample(Sample):
    """A sample with a row per unit, whose `panel` leads back to the periods."""

    panel: Panel = field(kw_only=True)


def stand_ins(usable: Mask) -> Positions:
    """Each usable unit's own position, and that of the first of them for the other units."""
    return np.where(usable, np.arange(len(usable)), usable.argmax())


def _differ(column: pd.Series, rows: Positions, others: Positions) -> bool:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
    else:
        try:
            values = pd.factorize(column)[0]
        except TypeError:  # cells such as lists cannot be compared
            return True
    return not np.array_equal(values[rows], values[others], equal_nan=True)


@dataclass(frozen=True, eq=False)
class Carried:
    """A blank covariate takes its unit's latest earlier value, or else the next, up to a period."""

    panel: Panel

    @cached_property
    def sources(self) -> dict[int, Positions]:
        """For each column with blanks to fill: by unit and period, the period that has the value."""
        panel, X, found = self.panel, self.panel.long.X, {}
        own = np.arange(len(panel.periods), dtype=np.int32)
        for position in () if sparse.issparse(X) else panel.changing:
            blank = blank_cells(tables.get_column(X, position))
            if not blank.any():
                continue
            known: Any = panel.wide(~blank, False)
            latest = np.maximum.accumulate(np.where(known, own, -1), axis=1)
            source = np.where(latest >= 0, latest, known.argmax(axis=1)[:, None])
            source = np.where(panel.present & known.any(axis=1)[:, None], source, own)
            if (source != own).any():
                found[position] = source
        return found

    def name(self, position: int) -> str:
        names = tables.column_names(self.panel.long.X)
        return str(names[position]) if names else f"x{self.panel.long.schema.covariates[position]}"

    def reach(self, period: int, until: int) -> int:
        """The latest period up to `until` that is read for the covariates of `period`."""
        read = (source[:, period] for source in self.sources.values())
        return max((int(each[each <= until].max(initial=period)) for each in read), default=period)

    def rows(self, position: int, units: Positions, period: Any, until: Any) -> Positions:
        """The rows of the long table from which these units take one covariate in a period."""
        periods = self.sources[position][units, period]
        return self.panel.rows[units, np.where(periods <= until, periods, period)]

    def covariates(self, period: int, until: int, among: Mask) -> tables.Table:
        """As `Panel.covariates` for the units `among`, with blanks filled from no later than `until`."""
        units = stand_ins(among)
        table = self.panel.take(self.panel.rows[units, period])
        for position in self.sources:
            rows = self.rows(position, units, period, until)
            table = with_column_from(table, self.panel.long.X, position, rows)
        return table


def with_column_from(taken: tables.Table, X: tables.Table, position: int, rows: Positions) -> Any:
    """`taken`, a copy of some rows of `X` that may be written to, with one column from other rows."""
    column = tables.take_rows(tables.take_columns(X, [position]), rows)
    if isinstance(taken, pd.DataFrame):
        taken.isetitem(position, column.iloc[:, 0].set_axis(taken.index))
    elif isinstance(taken, np.ndarray):
        taken[:, position] = column[:, 0]
    else:
        frame, column = (nw.from_native(each, eager_only=True) for each in (taken, column))
        return frame.with_columns(column.get_column(column.columns[0])).to_native()
    return taken
