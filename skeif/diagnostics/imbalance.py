"""How alike the arms' covariates are, before and after weighting."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data.numeric import blocks
from skeif.data.panel import with_column_from
from skeif.diagnostics.weights import Weighting, arm_weighting, cohort_weightings
from skeif.utils.arrays import Array

SAME_ROWS = "Pass the rows that fit got, in the same order."


def balance(fit: Any, X: Any) -> pd.DataFrame:
    """Standardised mean differences of the covariates, before and after weighting.

    Each is the other arm's mean minus the reference's, over the root of the arms' mean variance
    before weighting. With three arms or more it is the largest gap between any two, unsigned.
    A common rule of thumb takes less than 0.1 as balanced.

    Parameters
    ----------
    fit : fitted estimand
        One that weights the arms of a discrete treatment, or of an instrument.
    X : array, sparse matrix or data frame
        The rows that `fit` got, in the same order. Columns that were named as the outcome or
        another role are left out. Columns that the fit never saw, such as squares, may be added.

    Returns
    -------
    DataFrame
        The columns `before`, under the sampling weights alone, and `after`. There is a row per
        number or date, and one per level of a text or categorical column. Missing values are
        left out of a mean, and compared in a row of their own. A covariate that an arm never
        records gives NaN, and one that tells the arms apart exactly gives infinity. A difference in
        differences has these rows for each cohort against its controls, in its base period.
    """
    table = tables.as_table(X)
    if cohorts := cohort_weightings(fit):
        found = {name: _balance(each, _base_rows(each, table)) for name, each in cohorts.items()}
        return pd.concat(found, names=["cohort"])
    return _balance(arm_weighting(fit, "balance"), table)


def _balance(weighting: Weighting, table: tables.Table) -> pd.DataFrame:
    names = _covariates(weighting, table)
    masks = np.column_stack(weighting.masks)
    before, after = (
        np.where(masks, weighting[column][:, None], 0.0) for column in ("sample_weight", "weight")
    )
    labels: list[Hashable] = []
    differences = []
    for block_labels, block in blocks(table, names):
        labels += block_labels
        differences.append(_differences(block, before, after, weighting.arms.reference))
    index = pd.Index(labels, name="covariate", tupleize_cols=False)
    return pd.DataFrame(np.vstack(differences), index=index, columns=["before", "after"])


def _base_rows(cohort: Weighting, whole: tables.Table) -> tables.Table:
    """The rows of a long table whose covariates this cohort's comparison read."""
    if whole is None:
        return None
    fit, frame = cohort.fit, cohort.frame
    if whole.shape[0] != (count := frame.attrs["rows"]):
        raise ValueError(f"X has {whole.shape[0]} rows, but fit got {count}. {SAME_ROWS}")
    table = tables.take_rows(whole, frame["row"].to_numpy())
    names, fitted = tables.column_names(table) or [], list(getattr(fit, "feature_names_in_", ()))
    for column, position in frame.attrs["carried"].items():
        if fitted and fitted[position] in names:
            position = names.index(fitted[position])
        elif whole.shape[1] != fit.n_features_in_ or (fitted and names):
            continue
        table = with_column_from(table, whole, position, frame[column].to_numpy())
    unit, time = (frame.attrs.get(role) for role in ("unit", "time"))
    if unit in names and unit in fit.named_columns_:
        found = tables.get_column(table, names.index(unit)).to_numpy(dtype=object)
        moved = not np.array_equal(found, frame.index.get_level_values(1).to_numpy(dtype=object))
        if moved or (time in names and tables.get_column(table, names.index(time)).nunique() > 1):
            raise ValueError(
                f"The units and periods of X are not where fit found them. {SAME_ROWS}"
            )
    return table.set_axis(frame.index) if isinstance(table, pd.DataFrame) else table


def _covariates(weighting: Weighting, table: tables.Table) -> dict[int, Hashable]:
    """The names of the columns to compare, by position."""
    fit, covariates = weighting.fit, {}
    if table is not None:
        names: Any = tables.column_names(table)
        if names is None and table.shape[1] == fit.n_features_in_:
            names = getattr(fit, "feature_names_in_", None)
        names = [f"x{j}" for j in range(table.shape[1])] if names is None else list(names)
        _check_rows(weighting, table, names)
        covariates = {j: name for j, name in enumerate(names) if name not in fit.named_columns_}
    if not covariates:
        raise ValueError("X holds no covariates to compare. Pass the table that fit got.")
    return covariates


def _check_rows(weighting: Weighting, table: tables.Table, names: list[Hashable]) -> None:
    index, arms = weighting.frame.index, weighting.arms
    if table.shape[0] != len(index):
        raise ValueError(f"X has {table.shape[0]} rows, but the fit has {len(index)}. {SAME_ROWS}")
    if isinstance(table, pd.DataFrame) and not table.index.equals(index):
        # A plain range says nothing about the rows, unless the other index is a shuffle of it.
        plain = any(each.equals(pd.RangeIndex(len(index))) for each in (index, table.index))
        if not plain or set(index) == set(table.index):
            raise ValueError(
                f"The index of X differs from the fit's, and rows are matched by position. {SAME_ROWS} "
                "If they are already, pass X.set_axis(fit.weighting_.index)."
            )
    if arms.name in weighting.fit.named_columns_ and arms.name in names:
        found = pd.factorize(tables.get_column(table, names.index(arms.name)))[0]
        if not np.array_equal(found, pd.factorize(arms.values)[0]):
            raise ValueError(
                f"Column {arms.name!r} of X does not match the fit's arms. {SAME_ROWS}"
            )


def _differences(block: sparse.csc_array, before: Array, after: Array, reference: int) -> Array:
    """For each column, the standardised difference under each of two (rows, arms) weights."""
    values, gaps = _centred(block)
    with np.errstate(divide="ignore", invalid="ignore"):
        totals = [_observed(gaps, weights) for weights in (before, after)]
        means = np.stack([values.T @ before / totals[0], values.T @ after / totals[1]], axis=1)
        squares = values.power(2).T @ before / totals[0]
        variances = squares - means[:, 0] ** 2
        size = totals[0] ** 2 / _observed(gaps, before**2)
        varies = variances > 1e-11 * squares  # what is left of a constant is rounding
        spread = np.sqrt(np.where(varies, variances * size / (size - 1), 0).mean(axis=1))
        if before.shape[1] == 2:
            gap = means[..., 1 - reference] - means[..., reference]
        else:
            gap = np.ptp(means, axis=-1)
        return np.where(np.abs(gap) <= 1e-11 * np.abs(means).max(axis=-1), 0, gap / spread[:, None])


def _centred(block: sparse.csc_array) -> tuple[sparse.csc_array, sparse.csc_array]:
    """The values with zero in the gaps, and the gaps. A full column loses its offset."""
    missing, counts = np.isnan(block.data), np.diff(block.indptr)
    values = block.copy()
    for j in np.flatnonzero(counts == block.shape[0]):
        column = values.data[block.indptr[j] : block.indptr[j + 1]]
        column -= column[np.isfinite(column).argmax()]
    values.data[missing] = 0
    return values, sparse.csc_array((1.0 * missing, block.indices, block.indptr), block.shape)


def _observed(gaps: sparse.csc_array, weights: Array) -> Array:
    """Each arm's weight on the rows where a column is observed, or NaN if there are none."""
    whole = weights.sum(axis=0)
    left = whole - gaps.T @ weights
    return np.where(left > 1e-10 * whole, left, np.nan)
