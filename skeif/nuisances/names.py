"""The names of the columns of `predictions_`. Stored tables hold them, so they never change."""

from typing import Any

import numpy as np

from skeif.data.variables import level_text
from skeif.utils.arrays import Array


def column_name(nuisance: str, value: Any, of: str = "") -> str:
    """A nuisance read at one value: `outcome[1]`, or with what it is a value of, `outcome[shift=1]`."""
    return f"{nuisance}[{of}{'=' * bool(of)}{level_text(value)}]"


def quantiles_for_names(values: Array, weights: Array, levels: list[float]) -> Array:
    """`utils.quantiles` but for rounding. Names hold the last digit, so this arithmetic must stay.

    The other cannot adopt it: a quantile that falls on a row decides that row's bin by rounding.
    """
    kept = weights > 0
    distinct, codes = np.unique(values[kept], return_inverse=True)
    mass = np.bincount(codes, weights[kept]) / weights.sum()
    return np.interp(levels, np.cumsum(mass) - mass / 2, distinct)
