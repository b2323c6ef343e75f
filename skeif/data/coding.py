"""Step two: code each role's columns as numbers, levels or labels."""

import itertools
from collections.abc import Sequence
from datetime import date, timedelta
from numbers import Number, Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import words
from skeif.data.sample import Role
from skeif.data.variables import MAX_LEVELS, Variable, as_numbers, is_missing, position_of, shown
from skeif.exceptions import NotPathwiseDifferentiableError, warn
from skeif.utils import tables
from skeif.utils.arrays import Array, Mask

SELF_ORDERED = (Number, date, timedelta, pd.Interval, pd.Period)
CATEGORICAL_HINT = (
    'If these levels are meant, say so with a categorical dtype: .astype("category").'
)

Levels = tuple[Any, ...]


def code_role(
    columns: list[pd.Series], name: str, role: Role, known: Sequence[Levels] | None = None
) -> tuple[Variable, ...]:
    """A role's columns as variables. `known` holds the levels that an earlier fit found in each."""
    variables: list[Variable] = []
    for position, series in enumerate(columns):
        fallback = f"{name}_{position}" if len(columns) > 1 else name
        title = tables.unused_name(_title(series, fallback), [each.name for each in variables])
        code = _code_labels if role.kind == "labels" else _code_values
        variables.append(code(series, title, name, role, known[position] if known else ()))
    return tuple(variables)


def _code_values(series: pd.Series, title: str, name: str, role: Role, known: Levels) -> Variable:
    missing = is_missing(series)
    if not role.may_have_gaps:
        refuse_missing(missing, name)
    categories = role.kind == "columns" and series.dtype == "category"
    numbers = None if known or categories or role.kind == "levels" else as_numbers(series, name)
    if numbers is not None:
        return Variable(title, _finite(numbers, name, role.may_have_gaps))
    levels = known or tuple(_levels(series[~missing] if missing.any() else series, name, role))
    if role.two_levels and len(levels) > 2:
        raise ValueError(
            f"{name} has {len(levels)} levels, {list(levels)}, and this estimand needs two. Keep "
            "the rows of two levels, or merge levels."
        )
    codes = _codes(series, missing, levels, name)
    if role.kind == "number":
        return Variable(title, np.where(missing, np.nan, codes), levels)
    chosen = 0 if role.reference is None else position_of(levels, role.reference, "reference")
    return Variable(title, codes, levels, chosen)


def _code_labels(series: pd.Series, title: str, name: str, role: Role, known: Levels) -> Variable:
    """Identifiers, numbered as they first appear, after those that are `known`."""
    try:
        codes, found = pd.factorize(series)
    except TypeError:
        is_missing(series)  # says which cell is no label
        raise
    gaps, labels = is_missing(pd.Series(found)), found.tolist()
    if series.dtype.kind in "OU" and not isinstance(series.dtype, pd.CategoricalDtype):
        _refuse_twins([*known, *itertools.compress(labels, ~gaps)], name)
    if known or gaps.any():
        positions = {label: position for position, label in enumerate(known)}
        renumbered = [
            -1 if gap else positions.setdefault(label, len(positions))
            for label, gap in zip(labels, gaps, strict=True)
        ]
        codes, labels = np.array([*renumbered, -1])[codes], list(positions)
    if not role.may_have_gaps:
        refuse_missing(codes < 0, name)
    return Variable(title, codes, tuple(labels))


def _refuse_twins(labels: list[Any], name: str) -> None:
    first: dict[str, Any] = {}
    for label in labels:
        if (twin := first.setdefault(str(label).strip(), label)) != label:
            raise ValueError(
                f"{name} has labels that differ only by spaces or by type: {[twin, label]}. They "
                "would count as different groups. Clean them with .astype(str).str.strip()."
            )


def _levels(series: pd.Series, name: str, role: Role) -> list[Any]:
    levels = _sorted_levels(series)
    if role.kind != "number":
        _refuse_continuous(series, levels, name, role)
    _refuse_near_copies(series, levels, name)
    if role.kind == "number" and len(levels) > 2:
        raise ValueError(
            f"{name} must hold numbers or two levels, but holds {shown(levels)}. "
            "Convert it with pd.to_numeric, or compare the levels with AverageTreatmentEffect."
        )
    if _is_ordered(series) or all(isinstance(each, SELF_ORDERED) for each in levels):
        return levels
    if all(words.numeral(level) is not None for level in levels):
        return sorted(levels, key=words.numeral)  # type: ignore[arg-type]
    first = words.baseline(levels)
    if role.reference is not None:
        first = position_of(levels, role.reference, "reference")
    if first is not None:
        return [levels[first], *levels[:first], *levels[first + 1 :]]
    if role.signed and role.kind != "columns" and len(levels) > 1:
        way_out = "pass reference=" if role.kind == "levels" else "use an ordered categorical"
        warn(
            f"Among the {name}'s levels {shown(levels)} there is no plain baseline, so the "
            f"reference is {levels[0]!r}, the first in sort order. The sign of the effect "
            f"depends on it: {way_out} to choose."
        )
    return levels


def code_outcome(series: pd.Series, known: Levels = ()) -> Variable:
    """The outcome as floats. Its `levels` are set only where one of two is "the event"."""
    numbers = None if known else as_numbers(series, "y")
    if numbers is not None:
        _refuse_infinite(numbers, "y")
        boolean = pd.api.types.infer_dtype(series, skipna=True) == "boolean"
        return Variable(_title(series, "y"), numbers, (False, True) if boolean else ())
    missing = is_missing(series)
    levels = known or tuple(_event_levels(series[~missing]))
    codes = _codes(series, missing, levels, "y")
    return Variable(_title(series, "y"), np.where(missing, np.nan, codes), levels)


def _event_levels(series: pd.Series) -> list[Any]:
    levels = _sorted_levels(series)
    if _is_ordered(series) and 2 in (len(levels), len(series.cat.categories)):
        return levels if len(levels) == 2 else list(series.cat.categories)
    if (absent := words.absence(levels)) is not None:
        return [levels[absent], levels[1 - absent]]
    texts = [level for level in levels if words.numeral(level) is None]
    if len(levels) > 2 and (len(texts) < len(levels) or len(levels) > MAX_LEVELS):
        raise ValueError(
            f"y must hold numbers, but has values such as {shown(texts[:3])}. Convert it first, "
            "for example with pd.to_numeric, minding decimal commas, units and codes for missing."
        )
    _refuse_near_copies(series, levels, "y")
    examples = " or ".join(f'y == "{level}"' for level in levels[:3])
    raise ValueError(
        f"y holds {shown(levels)}, and which is the event is not plain. Pass {examples}."
    )


def code_weights(series: pd.Series) -> Array:
    weights = _finite(_numbers(series, "sample_weight"), "sample_weight")
    if (weights < 0).any():
        raise ValueError(
            f"sample_weight has {(weights < 0).sum()} negative values, the smallest "
            f"{weights.min():g}. Sampling weights must be zero or more: drop or correct those rows."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for all rows. Give some rows a positive weight.")
    weights = weights / weights.max()  # so that their sum cannot overflow
    return weights / weights.mean()


def code_probabilities(columns: list[pd.Series], name: str, arms: Variable) -> list[Array]:
    """The known probability of each level of `arms`, from columns named after the levels."""
    known: dict[int, Any] = {}
    for series in columns:
        if series.name is None and len(arms.levels) > 2:
            raise ValueError(
                f"With {len(arms.levels)} arms, {name} must map each of the levels "
                f"{list(arms.levels)} to its probability: one number, or one per row."
            )
        values = _numbers(series, name).copy()
        outside = ~((values > 0) & (values < 1))
        if outside.any():
            raise ValueError(
                f"{name} must lie strictly between 0 and 1, but {outside.sum()} values do not, "
                f"such as {values[outside][0]:g}. Give probabilities, not percentages, and drop "
                "rows whose arm was certain or whose probability is missing."
            )
        level = arms.levels[-1 - arms.reference] if series.name is None else series.name
        known[arms.code(level, f"The {name}'s key")] = values
    absent = [code for code in range(len(arms.levels)) if code not in known]
    if len(absent) == 1:
        known[absent[0]] = 1 - sum(known.values())
    elif absent:
        raise ValueError(f"{name} lacks the levels {[arms.levels[code] for code in absent]}.")
    if np.abs(sum(known.values()) - 1).max() > 1e-6 or min(map(np.min, known.values())) <= 0:
        raise ValueError(
            f"The propensities of the levels {list(arms.levels)} must be positive and sum to 1 in "
            "every row. Check them against the design, and give them unrounded."
        )
    return [known[code] for code in range(len(arms.levels))]


def _numbers(series: pd.Series, argument: str) -> Array:
    if (values := as_numbers(series, argument)) is None:
        raise TypeError(f"{argument} must hold numbers, got values such as {series.iloc[0]!r}.")
    return values


def _finite(values: Array, argument: str, may_have_gaps: bool = False) -> Array:
    if not may_have_gaps:
        refuse_missing(np.isnan(values), argument)
    _refuse_infinite(values, argument)
    return values


def refuse_missing(missing: Mask, argument: str, way_out: str = "") -> None:
    if missing.any():
        raise ValueError(
            f"{argument} has {missing.sum()} missing (NaN, blank or N/A) of {len(missing)} values, the "
            f"first at position {missing.argmax()}. Drop those rows or fill them in{way_out}."
        )


def _refuse_infinite(values: Array, argument: str) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{argument} has {infinite.sum()} infinite of {len(values)} values, the first at "
            f"position {infinite.argmax()}. Drop those rows or replace the values."
        )


def _sorted_levels(series: pd.Series) -> list[Any]:
    if _is_ordered(series):
        return list(series.cat.remove_unused_categories().cat.categories.tolist())
    levels = [each.item() if isinstance(each, np.generic) else each for each in series.unique()]
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def _codes(series: pd.Series, missing: Mask, levels: Levels, name: str) -> np.ndarray:
    seen = ~missing if missing.any() else slice(None)
    order, found = pd.factorize(series.iloc[seen])
    positions = [position_of(levels, level, f"{name} value") for level in found.tolist()]
    codes = np.full(len(series), -1, dtype=np.min_scalar_type(-len(levels) - 1))
    codes[seen] = np.array(positions, dtype=codes.dtype)[order]
    return codes


def _refuse_continuous(series: pd.Series, levels: list[Any], name: str, role: Role) -> None:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return
    numeric = all(isinstance(level, Real) for level in levels)
    if numeric and not np.isfinite(np.array(levels, dtype=float)).all():
        _refuse_infinite(series.to_numpy(dtype=float), name)
    found = f"{name} has {len(levels)} distinct values in {len(series)} rows"
    if numeric and len(levels) > min(MAX_LEVELS, max(len(series) / 2, 5)):
        doses = "PartiallyLinearEffect, AverageDerivative, ShiftEffect or DoseResponseCurve"
        instead = "EffectModification" if role.covariate else doses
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


def _refuse_near_copies(series: pd.Series, levels: list[Any], name: str) -> None:
    if not isinstance(series.dtype, pd.CategoricalDtype) and (group := words.near_copies(levels)):
        raise ValueError(
            f"{name} has levels that differ only by case or spaces, or in how a number is written: "
            f"{shown(group)}. Clean them, for example with .str.strip().str.lower() or "
            f"pd.to_numeric. {CATEGORICAL_HINT}"
        )


def _is_ordered(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)


def _title(series: pd.Series, fallback: str) -> str:
    return fallback if series.name in (None, "") else str(series.name)
