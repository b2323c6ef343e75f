"""Read how the study was designed: sampling weights, clusters and known chances of treatment."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skeif.data.inputs import Inputs
from skeif.data.variables import Variable, as_numbers, is_missing, refuse_infinite, refuse_missing
from skeif.exceptions import warn
from skeif.inference.rows import Rows
from skeif.utils.arrays import Array, Positions

# In standard errors. A true design strays this far less than once in a million studies.
CONTRADICTION = 6
FEW_EFFECTIVE_UNITS = 10


def _finite_numbers(series: pd.Series, argument: str) -> Array:
    values = as_numbers(series, argument)
    if values is None:
        raise TypeError(f"{argument} must hold numbers, got values such as {series.iloc[0]!r}.")
    refuse_missing(np.isnan(values), argument)
    refuse_infinite(values, argument)
    return values


def read_weights(inputs: Inputs, value: Any) -> Array:
    weights = _finite_numbers(inputs.column("sample_weight", value), "sample_weight")
    if (weights < 0).any():
        raise ValueError(
            f"sample_weight has {(weights < 0).sum()} negative values, the smallest "
            f"{weights.min():g}. Sampling weights must be zero or more: drop or correct those rows."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for all rows. Give some rows a positive weight.")
    weights = weights / weights.max()  # so that their sum cannot overflow
    return weights / weights.mean()


def read_clusters(inputs: Inputs, value: Any) -> Positions:
    series = inputs.column("clusters", value)
    refuse_missing(is_missing(series), "clusters")
    codes, labels = pd.factorize(series)
    if series.dtype.kind in "OU" and not isinstance(series.dtype, pd.CategoricalDtype):
        texts = pd.Index([str(label).strip() for label in labels.tolist()])
        if texts.has_duplicates:
            twins = labels[texts == texts[texts.duplicated()][0]].tolist()
            raise ValueError(
                f"clusters has labels that differ only by spaces or by type: {twins}. They would "
                "count as independent. Clean them with .astype(str).str.strip()."
            )
    return codes


def warn_if_dominated(weights: Array | None, rows: Rows) -> None:
    """Warn if a few units hold nearly all the weight: they pull the estimate, and hide their noise."""
    if weights is None and rows.clusters is None:
        return
    totals = rows.totals(np.ones(rows.count) if weights is None else weights)
    effective, count = totals.sum() ** 2 / (totals**2).sum(), np.count_nonzero(totals)
    if effective < min(FEW_EFFECTIVE_UNITS, count / 3):
        unit = "row" if rows.clusters is None else "cluster"
        warn(
            f"One {unit} holds {totals.max() / totals.sum():.0%} of the weight, and the {count} "
            f"{unit}s are worth about {effective:.1f} equal ones. The standard error is then too "
            "small. Trim the weights, or check for a code that lumps unrelated rows into one cluster."
        )


def read_chances(inputs: Inputs, value: Any, arms: Variable) -> list[Array]:
    """The known chance of each level, from one number, one per row, or a mapping by level."""
    if not isinstance(value, Mapping):
        if len(arms.levels) > 2:
            raise ValueError(
                f"With {len(arms.levels)} arms, propensity must map each of the levels "
                f"{list(arms.levels)} to its chance: one number, or one per row."
            )
        value, arguments = {arms.levels[-1 - arms.reference]: value}, ["propensity"]
    else:
        arguments = [f"propensity[{level!r}]" for level in value]
    chances: dict[int, Any] = {}
    for argument, (level, chance) in zip(arguments, value.items(), strict=True):
        if isinstance(chance, Real) or getattr(chance, "ndim", None) == 0:
            values = np.full(len(arms.values), float(chance))
        else:
            values = _finite_numbers(inputs.column(argument, chance), argument).copy()
        outside = ~((values > 0) & (values < 1))
        if outside.any():
            raise ValueError(
                f"{argument} must lie strictly between 0 and 1, but {outside.sum()} values do not, "
                f"such as {values[outside][0]:g}. Give probabilities, not percentages, and drop "
                "rows whose arm was certain."
            )
        chances[arms.code(level, "The propensity's key")] = values
    absent = [code for code in range(len(arms.levels)) if code not in chances]
    if len(absent) == 1:
        chances[absent[0]] = 1 - sum(chances.values())
    elif absent:
        raise ValueError(f"propensity lacks the levels {[arms.levels[code] for code in absent]}.")
    if np.abs(sum(chances.values()) - 1).max() > 1e-6 or min(map(np.min, chances.values())) <= 0:
        raise ValueError(
            f"The propensities of the levels {list(arms.levels)} must be positive and sum to 1 in "
            "every row. Check them against the design, and give them unrounded."
        )
    return [chances[code] for code in range(len(arms.levels))]


def warn_if_contradicted(
    chances: Sequence[Array], arms: Variable, weights: Array | None, rows: Rows
) -> None:
    """Warn if an arm is far from the size that its chances imply, as when two are swapped."""
    for code in arms.others:
        chance, mask = chances[code], arms.masks[code]
        weight = np.ones(rows.count) if weights is None else weights
        # The variance if whole clusters were assigned together, which is the most it can be.
        spread = np.linalg.norm(rows.totals(weight * np.sqrt(chance * (1 - chance))))
        expected, found = weight @ chance, weight @ mask
        if abs(found - expected) > CONTRADICTION * (spread + 1):
            warn(
                f"propensity gives {arms.name} = {arms.levels[code]!r} a chance of "
                f"{expected / rows.count:.1%} on average, but {found / rows.count:.1%} of the rows "
                "have it, which the design cannot explain. One number or column is the chance of "
                "the level that is not the reference; a mapping from level to chance leaves no doubt."
            )
            return
