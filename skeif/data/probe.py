"""A few rows that stand for a table, so that only suspect columns are read in full."""

import numpy as np

from skeif.utils.arrays import Positions


def probe_rows(count: int, size: int = 128) -> Positions:
    """Up to `size` evenly spaced positions among `count` rows."""
    return np.unique(np.linspace(0, count - 1, size).astype(int))
