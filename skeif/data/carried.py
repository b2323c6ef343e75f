"""A panel's covariates in one period, where a blank takes the unit's value from another row."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data.panel import Panel, stand_ins
from skeif.data.variables import blank_cells
from skeif.utils.arrays import Mask, Positions


@dataclass(frozen=True, eq=False)
class Carried:
    """A blank takes the latest earlier value. With none it takes the next, up to a given period."""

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
