"""One column: as a coded `Variable`, as numbers, and where it has gaps."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import meanings
from skeif.utils.arrays import Array, Mask

MAX_LEVELS = 50


@dataclass(frozen=True, eq=False)
class Variable:
    """One checked column.

    Attributes
    ----------
    name : str
        The column's own name, or else its role's.
    values : array of shape (n,)
        The numbers or, where there are levels, each row's position in `levels`.
        A gap is NaN among floats, and -1 among integers.
    levels : tuple or None
        The distinct values, as the user wrote them.
    reference : int
        The position of the level that the others are compared with.
    """

    name: str
    values: np.ndarray
    levels: tuple[Any, ...] = ()
    reference: int = 0

    @cached_property
    def masks(self) -> list[Mask]:
        """For each level, which rows have it."""
        return [self.values == code for code in range(len(self.levels))]

    @property
    def observed(self) -> Mask:
        """Which rows have a value."""
        return self.values >= 0 if self.values.dtype.kind == "i" else ~np.isnan(self.values)

    @property
    def others(self) -> list[int]:
        """The positions of the levels besides the reference."""
        return [code for code in range(len(self.levels)) if code != self.reference]

    @property
    def texts(self) -> list[str]:
        """The levels as they appear in the names of nuisances."""
        return [level_text(level) for level in self.levels]

    def code(self, level: Any, argument: str) -> int:
        """The position of `level`, which the user gave as `argument`."""
        return position_of(self.levels, level, argument)

    def features(self, code: int | None = None) -> dict[str, Any]:
        """The columns that a learner sees, as observed or with every row set to level `code`.

        Numbers stay as they are. Levels become indicators of all but the first.
        """
        if not self.levels:
            return {self.name: self.values}
        suffixes = [""] if len(self.levels) == 2 else [f"_{text}" for text in self.texts[1:]]
        return {
            self.name + suffix: self.masks[each] if code is None else float(code == each)
            for each, suffix in enumerate(suffixes, start=1)
        }


def level_text(level: Any) -> str:
    """A level in a name: 1.0 is written as 1, so that both codings give the same names."""
    whole = isinstance(level, float) and level.is_integer() and abs(level) < 1e15
    return str(int(level)) if whole else str(level)


def as_numbers(series: pd.Series, argument: str) -> Array | None:
    """The column as floats, NaN where missing, or None if it holds words or dates."""
    if series.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: give {argument} as real numbers.")
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    if series.dtype.kind in "mM":
        return None
    try:
        cells = series.astype(object).where(~is_missing(series), np.nan).to_numpy()
        numbers = cells.astype(float)
    except (TypeError, ValueError):
        return None
    # Python reads the label 1_2 as twelve.
    return None if any(isinstance(cell, str) and "_" in cell for cell in cells) else numbers


def is_missing(series: pd.Series) -> Mask:
    missing = series.isna().to_numpy()
    if series.dtype.kind in "biufmM":
        return missing
    try:
        texts = [value for value in series.unique() if isinstance(value, str)]
        blanks = [text for text in texts if text.strip().casefold() in meanings.MISSING_WORDS]
    except TypeError as error:
        raise TypeError(
            f"The column {series.name!r} holds values such as {series.iloc[0]!r}, where a single "
            "number or word is needed in each row. Unpack them first."
        ) from error
    if isinstance(series.dtype, pd.CategoricalDtype):  # its levels are meant, such as "N/A"
        blanks = [value for value in blanks if not value.strip()]
    return missing | series.isin(blanks).to_numpy()


def blank_cells(covariate: pd.Series) -> Mask:
    """As `is_missing`, for a covariate: its cells may be anything that a learner takes."""
    try:
        return is_missing(covariate)
    except (TypeError, NotImplementedError):  # cells such as lists
        return covariate.isna().to_numpy()


def position_of(levels: Sequence[Any], level: Any, argument: str) -> int:
    if not isinstance(level, Hashable) or level not in levels:
        raise ValueError(f"{argument} {level!r} is not one of the levels {shown(levels)}.")
    return levels.index(level)


def shown(levels: Sequence[Any]) -> str:
    return ", ".join(repr(level) for level in levels[:8]) + (", ..." if len(levels) > 8 else "")
