"""Step two: code each role's columns as numbers, levels or labels."""

import itertools
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data import gaps, meanings, ordering
from skeif.data.sample import Role
from skeif.data.variables import MAX_LEVELS, Variable, as_numbers, position_of, shown
from skeif.exceptions import NotPathwiseDifferentiableError
from skeif.utils.arrays import Array, Mask

CATEGORICAL_HINT = (
    'If these levels are meant, say so with a categorical dtype: .astype("category").'
)

MANY_LEVELS = 1000

Levels = tuple[Any, ...]


def code_role(
    columns: list[pd.Series], name: str, role: Role, known: Sequence[Levels] | None = None
) -> tuple[Variable, ...]:
    """A role's columns as variables. `known` holds the levels that an earlier fit found in each."""
    variables: list[Variable] = []
    for position, series in enumerate(columns):
        fallback = f"{name}_{position}" if len(columns) > 1 else name
        title = tables.unused_name(_title(series, fallback), [each.name for each in variables])
        if not known:
            gaps.warn_of_small_codes(series, name)
        code = _code_labels if role.kind == "labels" else _code_values
        variables.append(code(series, title, name, role, known[position] if known else ()))
    return tuple(variables)


def _code_values(given: pd.Series, title: str, name: str, role: Role, known: Levels) -> Variable:
    series, missing = gaps.find_gaps(given)
    if role.kind == "number":
        series, missing = gaps.drop_no_answers(series, missing, known)
    if not role.may_have_gaps:
        gaps.refuse_missing(given, missing, name)
    categories = role.kind == "columns" and series.dtype == "category"
    values = None if known or categories or role.kind == "levels" else as_numbers(series, name)
    if values is not None:
        return Variable(title, _finite(given, values, name, role.may_have_gaps))
    levels = known or tuple(_levels(series[~missing] if missing.any() else series, name, role))
    codes = _codes(series, missing, levels, name)
    if role.kind == "number":
        return Variable(title, np.where(missing, np.nan, codes), levels)
    return Variable(title, codes, levels, ordering.find_reference(levels, role))


def _code_labels(series: pd.Series, title: str, name: str, role: Role, known: Levels) -> Variable:
    """Identifiers, numbered as they first appear, after those that are `known`."""
    try:
        codes, found = pd.factorize(series)
    except TypeError:  # Stata's missing values cannot be hashed; any other such cell is refused
        codes, found = pd.factorize(gaps.find_gaps(series)[0])
    blank, labels = gaps.find_gaps(pd.Series(found))[1], found.tolist()
    if series.dtype.kind in "OU" and not isinstance(series.dtype, pd.CategoricalDtype):
        _refuse_twins([*known, *itertools.compress(labels, ~blank)], name)
    if series.dtype.kind in "OU" and not known:
        # Such a label does harm by lumping many rows together.
        commonest = np.argsort(-np.bincount(codes + 1)[1:])[:MAX_LEVELS]
        gaps.warn_of_no_answers([labels[j] for j in commonest if not blank[j]], name)
    if known or blank.any():
        positions = {label: position for position, label in enumerate(known)}
        renumbered = [
            -1 if gap else positions.setdefault(label, len(positions))
            for label, gap in zip(labels, blank, strict=True)
        ]
        codes, labels = np.array([*renumbered, -1])[codes], list(positions)
    if not role.may_have_gaps:
        gaps.refuse_missing(series, codes < 0, name)
    return Variable(title, codes, tuple(labels))


def _refuse_twins(labels: list[Any], name: str) -> None:
    first: dict[str, Any] = {}
    for label in labels:
        if (twin := first.setdefault(meanings.as_seen(label), label)) != label:
            raise ValueError(
                f"{name} has labels that differ only by spaces or by type: {[twin, label]}. They "
                "would count as different groups. Clean them with .astype(str).str.strip()."
            )


def _levels(series: pd.Series, name: str, role: Role) -> list[Any]:
    levels = ordering.stored_levels(series)
    if role.kind != "number":
        _refuse_continuous(series, levels, name, role)
    _refuse_near_copies(series, levels, name)
    if role.kind == "number" and len(levels) > 2:
        ways_out = {
            "treatment": ", or compare the levels with AverageTreatmentEffect",
            "instrument": ", or pass pd.get_dummies(..., drop_first=True) of it" * role.several,
        }
        raise ValueError(
            f"{name} must hold numbers or two levels, but {_title(series, 'it')} holds "
            f"{shown(levels)}. Convert it with pd.to_numeric{ways_out.get(name, '')}."
        )
    if role.two_levels and len(levels) > 2:
        raise ValueError(
            f"{name} has {len(levels)} levels, {levels}, and this estimand needs two. Keep "
            "the rows of two levels, or merge levels."
        )
    gaps.warn_of_no_answers(levels, name, describes=role.covariate or not role.signed)
    levels = ordering.order_role(series, levels, name, role)
    if role.kind == "number" and role.may_be_constant and len(levels) == 1:
        raise ValueError(
            f"{name} holds only {levels[0]!r}, which could count as 0 or as 1. Pass it as True "
            "or False."
        )
    return levels


def code_outcome(given: pd.Series, known: Levels = (), *, missing: str | None) -> Variable:
    """The outcome as floats. Its `levels` are `known`, or two of which one is "the event".

    `missing` is the estimand's parameter of that name, if it has one.
    """
    gaps.warn_of_small_codes(given, "y")
    series, absent = gaps.drop_no_answers(*gaps.find_gaps(given), known)
    values = None if known else as_numbers(series, "y")
    if values is not None:
        _refuse_infinite(values, "y")
        boolean = pd.api.types.infer_dtype(series, skipna=True) == "boolean"
        levels: Levels = (False, True) if boolean else ()
    else:
        levels = known or tuple(_event_levels(series[~absent]))
        values = np.where(absent, np.nan, _codes(series, absent, levels, "y"))
    if missing != "adjust":
        way_out = ', or set missing="adjust" if they are missing at random' if missing else ""
        gaps.refuse_missing(given, np.isnan(values), "The outcome y", way_out)
    return Variable(_title(given, "y"), values, levels)


def _event_levels(series: pd.Series) -> list[Any]:
    levels = ordering.stored_levels(series)
    if pair := ordering.order_outcome(series, levels):
        return pair
    texts = [level for level in levels if meanings.numeral(level) is None]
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
    weights = numbers(series, "sample_weight")
    outside = ". In a survey, fill in zero for the rows outside a subsample, and keep them"
    gaps.refuse_missing(series, np.isnan(weights), "sample_weight", outside)
    _refuse_infinite(weights, "sample_weight")
    if (weights < 0).any():
        raise ValueError(
            f"sample_weight has {(weights < 0).sum()} negative values, the smallest "
            f"{weights.min():g}. Sampling weights must be zero or more: drop or correct those rows."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for all rows. Give some rows a positive weight.")
    weights = weights / weights.max()  # so that their sum cannot overflow
    return weights / weights.mean()


def code_probabilities(
    columns: list[pd.Series], name: str, arms: Variable, certain: bool = False
) -> list[Array]:
    """The known probability of each level of `arms`, from columns named after the levels.

    They may be 0 or 1 only if a row's arm may be `certain`.
    """
    known: dict[int, Any] = {}
    for series in columns:
        if series.name is None and len(arms.levels) > 2:
            raise ValueError(
                f"With {len(arms.levels)} arms, {name} must map each of the levels "
                f"{list(arms.levels)} to its probability: one number, or one per row."
            )
        values = numbers(series, name).copy()
        outside = ~((values > 0) & (values < 1) | certain & np.isin(values, (0, 1)))
        if outside.any():
            raise ValueError(
                f"{name} must lie {'strictly ' * (not certain)}between 0 and 1, but {outside.sum()} "
                f"values do not, such as {values[outside][0]:g}. Give probabilities, not percentages, "
                f"and drop rows {'whose arm was certain or ' * (not certain)}whose probability is "
                "missing."
            )
        level = arms.levels[-1 - arms.reference] if series.name is None else series.name
        known[arms.code(level, f"The {name}'s key")] = values
    absent = [code for code in range(len(arms.levels)) if code not in known]
    if len(absent) == 1:
        known[absent[0]] = 1 - sum(known.values())
    elif absent:
        raise ValueError(f"{name} lacks the levels {[arms.levels[code] for code in absent]}.")
    least = -1e-9 if certain else 0
    if np.abs(sum(known.values()) - 1).max() > 1e-6 or min(map(np.min, known.values())) <= least:
        raise ValueError(
            f"The propensities of the levels {list(arms.levels)} must be positive and sum to 1 in "
            "every row. Check them against the design, and give them unrounded."
        )
    return [known[code] for code in range(len(arms.levels))]


def numbers(given: pd.Series, argument: str) -> Array:
    series = gaps.drop_no_answers(*gaps.find_gaps(given), ())[0]
    if (values := as_numbers(series, argument)) is None:
        cells = series.dropna()
        odd = next((cell for cell in cells if meanings.numeral(cell) is None), series.iloc[0])
        raise TypeError(
            f"{argument} must hold numbers, got values such as {odd!r}. Convert it first, for "
            "example with pd.to_numeric."
        )
    return values


def _finite(given: pd.Series, values: Array, argument: str, may_have_gaps: bool = False) -> Array:
    if not may_have_gaps:
        gaps.refuse_missing(given, np.isnan(values), argument)
    _refuse_infinite(values, argument)
    return values


def _refuse_infinite(values: Array, argument: str) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{argument} has {infinite.sum()} infinite of {len(values)} values, the first at "
            f"position {infinite.argmax()}. Drop those rows or replace the values."
        )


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
    are_labels = role.many_levels and not (numeric and any(level % 1 for level in levels))
    most = MANY_LEVELS if are_labels else MAX_LEVELS
    if numeric and len(levels) > min(most, max(len(series) / 2, 5)):
        doses = "PartiallyLinearEffect, AverageDerivative, ShiftEffect or DoseResponseCurve"
        instead = "EffectModification" if role.covariate else doses
        raise NotPathwiseDifferentiableError(
            f"{found}, so it looks continuous, and this estimand needs levels (at most "
            f"{most}). A mean at one exact value of a continuous variable has an influence "
            f"function of infinite variance, and no root-n estimator. Estimate {instead} "
            f"instead, or bin the values with pd.cut. {CATEGORICAL_HINT}"
        )
    if len(levels) > most:
        raise ValueError(
            f"{found}, more than the {most} levels allowed. Group them, or convert numbers "
            f"stored as text. {CATEGORICAL_HINT}"
        )


def _refuse_near_copies(series: pd.Series, levels: list[Any], name: str) -> None:
    if not isinstance(series.dtype, pd.CategoricalDtype) and (
        group := meanings.near_copies(levels)
    ):
        raise ValueError(
            f"{name} has levels that differ only by case or spaces, or in how a number is written: "
            f"{shown(group)}. Clean them, for example with .str.strip().str.lower() or "
            f"pd.to_numeric. {CATEGORICAL_HINT}"
        )


def _title(series: pd.Series, fallback: str) -> str:
    return fallback if series.name in (None, "") else str(series.name)
