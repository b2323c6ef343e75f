"""What was known about each unit before a period's treatment, as one table for a learner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skeif.data.histories import Histories
from skeif.utils import tables
from skeif.utils.arrays import Array
from skeif.utils.tables import Table


@dataclass(frozen=True, eq=False)
class Lags:
    """The last `length` sets of covariates, each with the treatment before it. None is all."""

    histories: Histories
    length: int | None

    def table(self, period: int) -> Table:
        """The period's covariates, then earlier values of those that change, then older treatments.

        The period's own keep their names and positions, so that a learner can select them.
        """
        lags = range(1, period + 1)
        parts = [self.histories.panel.covariates(period)]
        taken = {str(name) for name in tables.column_names(parts[0]) or []}
        for lag in lags[: self.length and self.length - 1] if self._changing else ():
            part = self._changing[period - lag]
            names = []
            for name in tables.column_names(part) or []:
                names.append(tables.unused_name(f"{name}_lag{lag}", taken))
                taken.add(names[-1])
            parts.append(tables.rename_columns(part, names))
        older = {
            name: values
            for lag in lags[1 : self.length]
            for name, values in self.treatment(period, lag).items()
        }
        table = tables.append_columns(_side_by_side(parts), older)
        # A copy joins the frame's blocks, which makes taking its rows several times faster.
        return table.copy() if isinstance(table, pd.DataFrame) else table

    def treatment(self, period: int, lag: int = 1) -> dict[str, Array]:
        """The columns for the treatment `lag` periods earlier, if there was one."""
        if lag > period:
            return {}
        earlier = self.histories.treatments[period - lag]
        return replace(earlier, name=f"{earlier.name}_lag{lag}").features()

    @cached_property
    def _changing(self) -> list[Table]:
        panel = self.histories.panel
        positions = panel.long.decide_once("changing covariates", lambda: panel.changing)
        periods = range(self.histories.last) if positions else ()
        return [tables.take_columns(panel.covariates(period), positions) for period in periods]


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
