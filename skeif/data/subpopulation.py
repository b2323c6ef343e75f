"""Rows outside a subpopulation have no weight, and may hold anything.

Each takes the values of a row inside, its *stand-in*, so that no formula or learner meets a gap or
a level that the subpopulation lacks. They keep their own place in the design, and teach no learner.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data import coding, gaps
from skeif.data.collection import is_survey
from skeif.data.taking import Inputs
from skeif.data.variables import Variable, as_numbers
from skeif.partitions.partitioned import Partitioned
from skeif.utils.arrays import Mask, Positions


def has_gaps(columns: Iterable[pd.Series], rows: Mask) -> bool:
    return any(gaps.drop_no_answers(*gaps.find_gaps(e[rows]), ())[1].any() for e in columns)


def refuse_cut_units(inside: Mask, units: Positions | None) -> None:
    """Raise if a unit of a long table has rows both with and without weight."""
    if units is not None and (cut := np.intersect1d(units[inside], units[~inside])).size:
        raise ValueError(
            f"sample_weight must be the same in all of a unit's rows, but {cut.size} unit(s) have a "
            f"weight of zero in only some, the first at position {np.isin(units, cut).argmax()}. "
            "Give each unit one weight, such as that of its first period."
        )


def choose_stand_ins(inside: Mask, clusters: Positions | None) -> Positions:
    """Each row's own position or its stand-in's. A cluster takes all of its from one cluster."""
    groups = np.zeros(len(inside), np.intp) if clusters is None else clusters
    sizes = np.bincount(groups[inside], minlength=int(groups.max()) + 1)
    full = np.flatnonzero(sizes)
    lender = np.where(sizes > 0, np.arange(len(sizes)), full[np.arange(len(sizes)) % len(full)])
    lent = np.flatnonzero(inside)[np.argsort(groups[inside], kind="stable")]
    source, own = np.arange(len(inside)), lender[groups[~inside]]
    source[~inside] = lent[(np.cumsum(sizes) - sizes)[own] + np.arange(len(own)) % sizes[own]]
    return source


def standing_in(table: tables.Table, source: Positions) -> tables.Table:
    """A column or table with the rows of `source`. One on Dask stays as it is."""
    if table is None or isinstance(table, Partitioned):
        return table
    if isinstance(table, pd.Series | pd.DataFrame):
        return table.take(source).set_axis(table.index)
    return tables.take_rows(table, source)


def as_given(column: pd.Series) -> Variable:
    """A column with its own values in every row, by which two subpopulations know their table."""
    values = as_numbers(column, "a role")
    return Variable("", pd.factorize(column)[0].astype(float) if values is None else values)


def rows_to_read(inputs: Inputs, arguments: Mapping[str, Any], column: pd.Series) -> Mask:
    """For a role that a family codes by itself: all rows, or only those inside a subpopulation."""
    if (weights := arguments.get("sample_weight")) is not None:
        inside = coding.code_weights(inputs.column("sample_weight", weights)) > 0
        if is_survey(arguments) or has_gaps([column], ~inside):
            return inside
    return np.ones(len(column), bool)
