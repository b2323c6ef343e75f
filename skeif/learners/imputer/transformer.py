"""Have a user's scikit-learn transformer draw the gaps, from a table of numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skeif import tables
from skeif.adapters.cloning import clone_learner
from skeif.learners.imputer.columns import Column, group_means
from skeif.learners.imputer.tilt import members
from skeif.utils.arrays import Array, Positions


def draw_with(
    imputer: Any,
    columns: Sequence[Column],
    groupings: Sequence[Positions],
    rng: np.random.Generator,
) -> dict[int, Array]:
    """The values of each column that is `drawn`, with its gaps filled.

    A discrete column goes in as indicators, and takes the label whose indicator comes out largest.
    """
    blocks = [_numbers(each) for each in columns]
    named = [
        {each.name + f"_{k + 1}" * each.discrete: values for k, values in enumerate(block.T)}
        for each, block in zip(columns, blocks, strict=True)
    ]
    for groups in groupings:
        for each in (each for each in columns if each.role):
            means = group_means(each.lines, groups)[groups]
            named += [{f"{each.name}_group_mean": mean} for mean in means.T if np.ptp(mean)]
    table = pd.DataFrame(tables.merged(*named))
    imputer = clone_learner(imputer)
    # A seed of the imputer's own would make every imputation the same.
    seeds = [name for name in imputer.get_params() if name.split("__")[-1] == "random_state"]
    imputer.set_params(**{name: int(rng.integers(2**31 - 1)) for name in seeds})
    filled = _checked(imputer.fit_transform(table.copy()), table.to_numpy())
    parts = np.split(filled, np.cumsum([each.shape[1] for each in blocks]), axis=1)
    return {j: _values(each, parts[j], rng) for j, each in enumerate(columns) if each.drawn}


def _numbers(column: Column) -> Array:
    if not column.discrete:
        return column.values[:, None]
    indicators = np.full((len(column.values), column.classes.max()), np.nan)
    indicators[column.observed] = column.classes[:, None] == 1 + np.arange(column.classes.max())
    return indicators


def _checked(filled: Any, given: Array) -> Array:
    """The imputer's table, without any indicators that it added at the end."""
    filled, known = np.asarray(filled, dtype=float)[:, : given.shape[1]], ~np.isnan(given)
    if filled.shape != given.shape or not np.allclose(filled[known], given[known], 1e-5, 1e-6):
        raise ValueError(
            "imputer must return the table that it was given, with only the gaps filled, but it "
            "changed, dropped or moved other cells. Put any scaling inside its estimator."
        )
    if not np.isfinite(filled).all():
        raise ValueError("imputer left gaps or infinite values. It must fill every NaN.")
    return filled


def _values(column: Column, filled: Array, rng: np.random.Generator) -> Array:
    values, gaps = column.values.copy(), ~column.observed
    if column.discrete:
        drawn = np.column_stack([1 - filled[gaps].sum(axis=1), filled[gaps]]).argmax(axis=1)
        values[gaps] = values[~gaps][members(column.classes, drawn, np.ones((~gaps).sum()), rng)]
    else:
        values[gaps] = filled[gaps, 0]
    return values
