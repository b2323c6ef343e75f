"""Read one column as numbers or as levels, and decide which level is the reference."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from numbers import Number, Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import words
from skeif.exceptions import NotPathwiseDifferentiableError, warn
from skeif.utils.arrays import Array, Mask

MAX_LEVELS = 50
SELF_ORDERED = (Number, date, timedelta, pd.Interval, pd.Period)
CATEGORICAL_HINT = (
    'If these levels are meant, say so with a categorical dtype: .astype("category").'
)


@dataclass(frozen=True, eq=False)
class Variable:
    """One checked column.

    Attributes
    ----------
    name : str
        The column's own name, or else its role's.
    values : array of shape (n,)
        The numbers or, where there are levels, each row's position in `levels`.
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
    def others(self) -> list[int]:
        """The positions of the levels besides the reference."""
        return [code for code in range(len(self.levels)) if code != self.reference]

    @property
    def texts(self) -> list[str]:
        """The levels as they appear in the names of nuisances."""
        return [level_text(level) for level in self.levels]

    def code(self, level: Any, argument: str) -> int:
        """The position of `level`, which the user gave as `argument`."""
        return _position(self.levels, level, argument)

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
        blanks = [value for value in series.unique() if words.means_missing(value)]
    except TypeError as error:
        raise TypeError(
            f"The column {series.name!r} holds values such as {series.iloc[0]!r}, where a single "
            "number or word is needed in each row. Unpack them first."
        ) from error
    if isinstance(series.dtype, pd.CategoricalDtype):  # its levels are meant, such as "N/A"
        blanks = [value for value in blanks if not value.strip()]
    return missing | series.isin(blanks).to_numpy()


def refuse_missing(missing: Mask, argument: str, way_out: str = "") -> None:
    if missing.any():
        raise ValueError(
            f"{argument} has {missing.sum()} missing (NaN, blank or N/A) of {len(missing)} values, the "
            f"first at position {missing.argmax()}. Drop those rows or fill them in{way_out}."
        )


def refuse_infinite(values: Array, argument: str) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{argument} has {infinite.sum()} infinite of {len(values)} values, the first at "
            f"position {infinite.argmax()}. Drop those rows or replace the values."
        )


def read_outcome(series: pd.Series, known: Sequence[Any] | None = None) -> Variable:
    """The outcome as floats. Its `levels` are set only where one of two is "the event"."""
    name, missing = _name(series, "y"), is_missing(series)
    numbers = None if known else as_numbers(series, "y")
    if numbers is not None:
        refuse_infinite(numbers, "y")
        boolean = pd.api.types.infer_dtype(series, skipna=True) == "boolean"
        return Variable(name, numbers, (False, True) if boolean else ())
    levels = tuple(known or _event_levels(series[~missing]))
    values = np.full(len(series), np.nan)
    values[~missing] = _codes(series[~missing], levels, "y")
    return Variable(name, values, levels)


def _event_levels(series: pd.Series) -> list[Any]:
    levels = _sorted_levels(series)
    if _is_ordered(series) and len(series.cat.categories) == 2:
        return list(series.cat.categories)
    if len(levels) == 2 and _is_ordered(series):
        return levels
    if (absent := words.absence(levels)) is not None:
        return [levels[absent], levels[1 - absent]]
    texts = [level for level in levels if words.numeral(level) is None]
    if len(levels) > 2 and (len(texts) < len(levels) or len(levels) > MAX_LEVELS):
        raise ValueError(
            f"y must hold numbers, but has values such as {_shown(texts[:3])}. Convert it first, "
            "for example with pd.to_numeric, minding decimal commas, units and codes for missing."
        )
    _refuse_near_copies(series, levels, "y")
    examples = " or ".join(f'y == "{level}"' for level in levels[:3])
    raise ValueError(
        f"y holds {_shown(levels)}, and which is the event is not plain. Pass {examples}."
    )


def read_number(series: pd.Series, role: str, known: Sequence[Any] | None = None) -> Variable:
    """A role as floats. Two words are coded 0 for the reference and 1 for the other."""
    refuse_missing(is_missing(series), role)
    numbers = None if known else as_numbers(series, role)
    if numbers is not None:
        refuse_missing(np.isnan(numbers), role)
        refuse_infinite(numbers, role)
        return Variable(_name(series, role), numbers)
    if not known and series.nunique() > 2:
        _refuse_near_copies(series, _sorted_levels(series), role)
        raise ValueError(
            f"{role} must hold numbers or two levels, but holds {_shown(_sorted_levels(series))}. "
            "Convert it with pd.to_numeric, or compare the levels with AverageTreatmentEffect."
        )
    coded = read_levels(series, role, known=known, way_out="use an ordered categorical")
    return Variable(coded.name, coded.values.astype(float), coded.levels)


def read_levels(
    series: pd.Series,
    role: str,
    *,
    reference: Any = None,
    known: Sequence[Any] | None = None,
    way_out: str | None = "pass reference=",
) -> Variable:
    """A role as positions in its levels. `way_out=None` says that no sign depends on the order."""
    refuse_missing(is_missing(series), role)
    if known:
        levels = list(known)
    else:
        levels = _sorted_levels(series)
        _refuse_continuous(series, levels, role)
        _refuse_near_copies(series, levels, role)
        if not _is_ordered(series) and not all(isinstance(each, SELF_ORDERED) for each in levels):
            levels = _baseline_first(levels, role, reference, way_out)
    position = 0 if reference is None else _position(levels, reference, "reference")
    return Variable(_name(series, role), _codes(series, levels, role), tuple(levels), position)


def _baseline_first(levels: list[Any], role: str, reference: Any, way_out: str | None) -> list[Any]:
    if all(words.numeral(level) is not None for level in levels):
        return sorted(levels, key=words.numeral)  # type: ignore[arg-type]
    first = words.baseline(levels)
    if reference is not None:
        first = _position(levels, reference, "reference")
    if first is not None:
        return [levels[first], *levels[:first], *levels[first + 1 :]]
    if way_out and len(levels) > 1:
        warn(
            f"Among the {role}'s levels {_shown(levels)} there is no plain baseline, so the "
            f"reference is {levels[0]!r}, the first in sort order. The sign of the effect "
            f"depends on it: {way_out} to choose."
        )
    return levels


def _sorted_levels(series: pd.Series) -> list[Any]:
    if _is_ordered(series):
        return list(series.cat.remove_unused_categories().cat.categories.tolist())
    levels = [each.item() if isinstance(each, np.generic) else each for each in series.unique()]
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def _codes(series: pd.Series, levels: Sequence[Any], role: str) -> np.ndarray:
    codes, found = pd.factorize(series)
    positions = [_position(levels, level, f"{role} value") for level in found.tolist()]
    return np.array(positions, dtype=np.min_scalar_type(-len(levels)))[codes]


def _position(levels: Sequence[Any], level: Any, argument: str) -> int:
    if not isinstance(level, Hashable) or level not in levels:
        raise ValueError(f"{argument} {level!r} is not one of the levels {_shown(levels)}.")
    return levels.index(level)


def _refuse_continuous(series: pd.Series, levels: list[Any], role: str) -> None:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return
    numeric = all(isinstance(level, Real) for level in levels)
    if numeric and not np.isfinite(np.array(levels, dtype=float)).all():
        refuse_infinite(series.to_numpy(dtype=float), role)
    found = f"{role} has {len(levels)} distinct values in {len(series)} rows"
    if numeric and len(levels) > min(MAX_LEVELS, max(len(series) / 2, 5)):
        instead = (
            "EffectModification"
            if role == "subgroup"
            else "PartiallyLinearEffect, AverageDerivative, ShiftEffect or DoseResponseCurve"
        )
        raise NotPathwiseDifferentiableError(
            f"{found}, so it looks continuous, and this estimand needs levels (at most "
            f"{MAX_LEVELS}). A mean at one exact value of a continuous variable has an influence "
            f"function of infinite variance, and no root-n estimator. Estimate {instead} "
            f"instead, or bin the values with pd.cut. {CATEGORICAL_HINT}"
        )
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"{found}, more than the {MAX_LEVELS} levels allowed. Group them, or convert numbers "
            f"stored as text. {CATEGORICAL_HINT}"
        )


def _refuse_near_copies(series: pd.Series, levels: list[Any], role: str) -> None:
    if not isinstance(series.dtype, pd.CategoricalDtype) and (group := words.near_copies(levels)):
        raise ValueError(
            f"{role} has levels that differ only by case or spaces, or in how a number is written: "
            f"{_shown(group)}. Clean them, for example with .str.strip().str.lower() or "
            f"pd.to_numeric. {CATEGORICAL_HINT}"
        )


def _is_ordered(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)


def _name(series: pd.Series, role: str) -> str:
    return role if series.name in (None, "") else str(series.name)


def _shown(levels: Sequence[Any]) -> str:
    return ", ".join(repr(level) for level in levels[:8]) + (", ..." if len(levels) > 8 else "")
