"""Missing values in disguise: Stata's and SPSS's codes, and labels such as "Don't know"."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from skeif.data import meanings
from skeif.data.variables import is_missing, shown
from skeif.exceptions import warn
from skeif.utils.arrays import Mask

# Stata stores . and .a to .z as the largest doubles, floats and longs; SPSS uses the lowest double.
# The limits allow for rounding in a text file.
CODE_RANGES = ((8.98e307, np.finfo(float).max), (1.7e38, 1.73e38), (2147483621, 2147483647))
SPSS_CODE = -1.79e308
# Stata's codes for bytes and short integers could be real values.
FIRST_SMALL_CODE = {"int8": 101, "int16": 32741}


def find_gaps(series: pd.Series) -> tuple[pd.Series, Mask]:
    """The column with NaN for the codes of Stata and SPSS, and which of its rows are missing."""
    if (codes := code_rows(series)).any():
        # As objects, since floats would merge long identifiers.
        series = (series if series.dtype.kind in "fO" else series.astype(object)).mask(codes)
    return series, is_missing(series)


def code_rows(series: pd.Series) -> Mask:
    """Which rows hold one of the codes of Stata or SPSS for a missing value."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return np.isin(
            series.cat.codes, np.flatnonzero(code_rows(pd.Series(series.cat.categories)))
        )
    kind = pd.api.types.infer_dtype(series) if series.dtype == object else ""
    if series.dtype.kind in "if" or kind in ("integer", "floating", "mixed-integer-float"):
        return _among_numbers(series.to_numpy(dtype=float, na_value=np.nan))
    if kind not in ("mixed", "mixed-integer"):
        return np.zeros(len(series), dtype=bool)
    cells = series.tolist()
    numbers = np.array([cell if isinstance(cell, Real) else np.nan for cell in cells], float)
    return _among_numbers(numbers) | [isinstance(cell, StataMissingValue) for cell in cells]


def _among_numbers(values: np.ndarray) -> Mask:
    rows = np.zeros(len(values), dtype=bool)
    if not may_hold_codes(values):
        return rows
    sizes = np.where(values < SPSS_CODE, -values, values)
    for low, high in CODE_RANGES:
        inside = (sizes >= low) & (sizes <= high)
        others = sizes[np.isfinite(sizes) & ~inside & ~rows]
        # Among identifiers or amounts of that size, such a number is a value like the others.
        if len(others) and others.max() < low / 2:
            rows |= inside
    return rows


def may_hold_codes(values: np.ndarray) -> bool:
    if not values.size:
        return False
    lowest, highest = (float(each.reduce(values, axis=None)) for each in (np.fmin, np.fmax))
    return highest >= CODE_RANGES[-1][0] or lowest < SPSS_CODE


def no_answers(levels: Sequence[Any]) -> list[Any]:
    """The levels that stand for a missing answer. "Refused" beside "Accepted" alone does not."""
    texts = [level for level in levels if isinstance(level, str)]
    found = [text for text in texts if meanings.is_no_answer(text)]
    # pyreadstat gives Stata's .a to .z as letters, among numbers or labels.
    letters = [text for text in texts if len(text) == 1 and "a" <= text <= "z"]
    if letters and all(map(meanings.is_yes_or_no, set(texts).difference(letters, found))):
        found += letters if len(levels) - len(letters) - len(found) > 1 else []
    if not found or len(levels) - len(found) > 1:
        return found
    answers = [level for level in levels if level not in found]
    return found if any(map(meanings.is_yes_or_no, answers)) else []


def drop_no_answers(
    series: pd.Series, missing: Mask, known: Sequence[Any]
) -> tuple[pd.Series, Mask]:
    """For a column that is to be numbers: count labels such as "Refused" as missing."""
    if series.dtype.kind in "biufmMc":
        return series, missing
    levels = dict.fromkeys([*known, *series[~missing].unique().tolist()])
    if not (found := no_answers(list(levels))):
        return series, missing
    rows = series.isin(found).to_numpy()
    return series.mask(rows), missing | rows


def warn_of_no_answers(levels: Sequence[Any], name: str, *, describes: bool = False) -> None:
    """Warn of levels that are no answer. In a role that only `describes` rows, "unknown" is usual."""
    usual = ("unknown", "missing") if describes else ()
    if found := [level for level in no_answers(levels) if level.casefold() not in usual]:
        warn(
            f"{name} has the level(s) {shown(found)}, which are treated like any other, but look "
            "like missing answers. Drop those rows or, if the levels are meant, rename them."
        )


def warn_of_small_codes(series: pd.Series, name: str) -> None:
    """Warn of Stata's codes for bytes and short integers, where they stand far from the rest."""
    if (first := FIRST_SMALL_CODE.get(str(series.dtype).lower())) and len(series.dropna()):
        values = series.dropna().to_numpy(dtype=int)
        others = values[values < first]
        if values.max() >= first and len(others) and others.min() < others.max() <= first / 10:
            warn(
                f"{name} holds {values.max()} among values of at most {others.max()}. It is taken "
                f"for a value, but in an {series.dtype} column it is one of Stata's codes for "
                "missing. Drop those rows or, if it is meant, convert the column with .astype(int)."
            )


def refuse_missing(series: pd.Series, missing: Mask, argument: str, way_out: str = "") -> None:
    """Raise if any row is `missing`. `series` is the column as the user gave it."""
    if missing.any():
        written = missing & ~series.isna().to_numpy()
        form = f"written as {cell_text(series, written)}" if written.any() else "NaN, blank or N/A"
        raise ValueError(
            f"{argument} has {missing.sum()} missing ({form}) of {len(missing)} values, the first "
            f"at position {missing.argmax()}. Drop those rows or fill them in{way_out}."
        )


def cell_text(series: pd.Series, rows: Mask) -> str:
    cell = series.iloc[int(rows.argmax())]
    return repr(str(cell)) if isinstance(cell, str) else f"the code {cell}"
