"""Tell what a column holds, and read numbers, dates and durations as floats."""

import numpy as np
import pandas as pd

KINDS = {
    "numbers": ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"),
    "dates": ("date", "datetime", "datetime64"),
    "durations": ("timedelta", "timedelta64"),
}
EPOCH = pd.Timestamp(0, unit="s", tz="UTC")


def kind_of(column: pd.Series) -> str:
    found = pd.api.types.infer_dtype(column, skipna=True)
    return next((kind for kind, names in KINDS.items() if found in names), "labels")


def as_floats(column: pd.Series, kind: str = "numbers") -> np.ndarray:
    """With NaN for a gap. Durations become seconds, and dates seconds since 1970."""
    if kind == "dates":
        column = pd.to_datetime(column, utc=True) - EPOCH
    if kind != "numbers":
        column = pd.to_timedelta(column).dt.total_seconds()
    return column.to_numpy(dtype=float, na_value=np.nan)
