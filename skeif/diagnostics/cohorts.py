"""Each cohort of a difference in differences, as the two arms that other diagnostics read."""

from collections.abc import Callable, Hashable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data.carried import with_column_from


def has_cohorts(fit: Any) -> bool:
    return hasattr(fit, "cohort_weighting_")


def cohorts_of(fit: Any) -> dict[Hashable, Any]:
    """For each cohort, a stand-in for a fit that weighted its controls to match it."""
    names = ("result_", "named_columns_", "n_features_in_", "feature_names_in_")
    shared = {name: getattr(fit, name) for name in names if hasattr(fit, name)}
    frame = fit.cohort_weighting_
    return {
        cohort: SimpleNamespace(weighting_=frame[rows], reference_="controls", **shared)
        for code, cohort in enumerate(frame.index.levels[0].tolist())
        if (rows := frame.index.codes[0] == code).any()
    }


def by_cohort(fit: Any, diagnose: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """The cohorts' tables, one above the other."""
    found = {cohort: diagnose(each) for cohort, each in cohorts_of(fit).items()}
    return pd.concat(found, names=["cohort"])


def base_rows(cohort: Any, X: Any) -> tables.Table:
    """The rows of the long table `X` whose covariates this cohort's comparison read."""
    frame, table = cohort.weighting_, tables.as_table(X)
    if table is None:
        return None
    advice = "Pass the rows that fit got, in the same order."
    if table.shape[0] != frame.attrs["rows"]:
        raise ValueError(
            f"X has {table.shape[0]} rows, but fit got {frame.attrs['rows']}. {advice}"
        )
    whole, table = table, tables.take_rows(table, frame["row"].to_numpy())
    names = tables.column_names(table) or []
    fitted = list(getattr(cohort, "feature_names_in_", ()))
    for column, position in frame.attrs["carried"].items():
        if fitted and fitted[position] in names:
            position = names.index(fitted[position])
        elif whole.shape[1] != cohort.n_features_in_ or (fitted and names):
            continue
        table = with_column_from(table, whole, position, frame[column].to_numpy())
    unit, time = (frame.attrs.get(role) for role in ("unit", "time"))
    if unit in names and unit in cohort.named_columns_:
        found = tables.get_column(table, names.index(unit)).to_numpy(dtype=object)
        moved = not np.array_equal(found, frame.index.get_level_values(1).to_numpy(dtype=object))
        if moved or (time in names and tables.get_column(table, names.index(time)).nunique() > 1):
            raise ValueError(f"The units and periods of X are not where fit found them. {advice}")
    return table.set_axis(frame.index) if isinstance(table, pd.DataFrame) else table
