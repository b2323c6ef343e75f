"""What was known about each unit before a period's treatment, as one table for a learner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data.panel import Carried, Panel, with_column_from
from skeif.estimands.strategies.histories import Histories
from skeif.tables import Table
from skeif.utils.arrays import Array


@dataclass(frozen=True, eq=False)
class Lags:
    """The last `length` sets of covariates, each with the treatment before it. None is all."""

    histories: Histories
    length: int | None

    def table(self, period: int) -> Table:
        """The period's covariates, then earlier values of those that change, then older treatments.

        The period's own keep their names and positions, so that a learner can select them.
        """
        lags = range(1, period + 1)[: self.length]
        parts = [self._panel.covariates(period)]
        if self._changing and (count := min(period, (self.length or period + 1) - 1)):
            taken, names = {str(name) for name in tables.column_names(parts[0]) or []}, []
            own = tables.column_names(tables.take_columns(parts[0], self._changing)) or []
            for lag, name in product(lags[:count], own):
                names.append(tables.unused_name(f"{name}_lag{lag}", taken))
                taken.add(names[-1])
            width, start = len(self._changing), self.histories.last - period
            part = tables.take_columns(self._past, range(width * start, width * (start + count)))
            parts.append(tables.rename_columns(part, names))
        older = {
            name: values for lag in lags[1:] for name, values in self.treatment(period, lag).items()
        }
        table = tables.append_columns(_side_by_side(parts), older)
        # A copy joins the frame's blocks, which makes taking its rows several times faster.
        return table.copy() if isinstance(table, pd.DataFrame) else table

    def treatment(self, period: int, lag: int = 1) -> dict[str, Array]:
        """The columns for the treatment `lag` periods earlier, if there was one."""
        if lag > period:
            return {}
        earlier = self.histories.as_learned[period - lag]
        return replace(earlier, name=f"{earlier.name}_lag{lag}").features()

    @cached_property
    def _panel(self) -> Panel:
        """The panel with blanks filled from earlier rows, and marked where units differ in that.

        Whether a covariate was measured may itself drive the treatment.
        """
        panel, carried = self.histories.panel, self.histories.carried
        X, own = panel.long.X, np.arange(len(panel.long))

        def differs(position: int) -> bool:
            filled = panel.wide(carried[position] != own, False)
            measured = panel.wide(tables.get_column(X, position).notna().to_numpy(), False)
            return bool((filled.any(axis=0) & (measured & ~filled).any(axis=0)).any())

        marked = panel.long.chosen_in_fit("marked blanks", lambda: list(filter(differs, carried)))
        if not carried and not marked:
            return panel
        table = tables.take_rows(X, own)
        for position, rows in carried.items():
            table = with_column_from(table, X, position, rows)
        marks = {f"{Carried(panel).name(j)}_carried": carried.get(j, own) != own for j in marked}
        return replace(panel, long=replace(panel.long, X=tables.append_columns(table, marks)))

    @cached_property
    def _changing(self) -> list[int]:
        return self._panel.long.chosen_in_fit("changing covariates", lambda: self._panel.changing)

    @cached_property
    def _past(self) -> Table:
        """The changing covariates of all periods but the last, latest first, to take lags from."""
        parts = []
        for period in reversed(range(self.histories.last)):
            part = tables.take_columns(self._panel.covariates(period), self._changing)
            parts.append(tables.rename_columns(part, [f"{period} {j}" for j in self._changing]))
        table = _side_by_side(parts)
        return table.copy() if isinstance(table, pd.DataFrame) else table


def _side_by_side(parts: Sequence[Table]) -> Table:
    first = parts[0]
    if len(parts) == 1:
        return first
    if isinstance(first, pd.DataFrame):
        return pd.concat(parts, axis=1)
    if sparse.issparse(first):
        return sparse.hstack(parts, format="csr")
    if isinstance(first, np.ndarray):
        return np.hstack(parts)
    frames = [nw.from_native(part, eager_only=True) for part in parts]
    added = [frame.get_column(name) for frame in frames[1:] for name in frame.columns]
    return frames[0].with_columns(added).to_native()
