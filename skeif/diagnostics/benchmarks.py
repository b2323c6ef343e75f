"""How strong a confounder each known covariate is, on the scale of `sensitivity`."""

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skeif import tables
from skeif.data.taking import column_sets
from skeif.diagnostics.confounding import check_terms
from skeif.exceptions import silenced

SHARES = ["outcome_share", "treatment_share"]
SAME_DATA = "Pass the table, the outcome and the roles that fit got, with its weights and clusters."


def benchmark(
    fit: Any, X: Any, y: Any = None, treatment: Any = None, *, columns: Any = None, **roles: Any
) -> pd.DataFrame:
    """How strong a confounder each covariate would be, if it were missing.

    The estimand is fitted again without each column or set, on the same folds and with the same
    seed. The shares can be passed to `sensitivity`, to ask what a hidden confounder "as strong as
    income" could do. They are estimates, and one that comes out below zero is given as zero.

    Parameters
    ----------
    fit : fitted estimand
        One that `sensitivity` applies to. It is not changed.
    X, y, treatment, **roles
        As `fit` got them. Those that it got as column names may be left out.
    columns : list or mapping, optional
        Covariates, by name or position, or a mapping from a label to a set of them. Leave out
        together the columns that stand in for each other. By default each covariate in turn.

    Returns
    -------
    DataFrame
        A row for each column or set (for a vector estimand, for each of those and each label), with

        - `outcome_share`: its share of the outcome's variance that the other covariates and the
          treatment leave unexplained, a partial R²;
        - `treatment_share`: its share of the mean square of the Riesz representer;
        - `change`: the estimate without it, minus the estimate with it.
    """
    check_terms(fit, "benchmark")
    if "predictions" in roles:
        raise TypeError("benchmark fits every learner again, so leave out predictions=.")
    given = {"y": y, "treatment": treatment, **roles}
    arguments = {**fit.description_.named, **{k: v for k, v in given.items() if v is not None}}
    table, estimand = tables.as_table(X), _unfitted(fit)
    with silenced():  # the fit has warned of these data already
        full = _checked(fit, estimand, table, arguments)
        found = {}
        for label, hidden in _sets(fit, table, columns).items():
            kept = [j for j in range(table.shape[1]) if j not in hidden]
            try:
                reduced = clone(estimand).fit(tables.take_columns(table, kept), **arguments)
                check_terms(reduced, "benchmark")
            except Exception as error:
                error.add_note(
                    f"This happened in benchmark's fit without {label!r}. A learner must not ask for "
                    "that column: choose columns by type, as make_column_selector does."
                )
                raise
            found[label] = _shares(full, reduced)
    if fit.labels_ is None:
        index = pd.Index(list(found), name="covariate", tupleize_cols=False)
    else:
        pairs = [(label, entry) for label in found for entry in fit.labels_]
        index = pd.MultiIndex.from_tuples(pairs, names=["covariate", "label"])
    return pd.DataFrame(np.vstack(list(found.values())), index, [*SHARES, "change"])


def _unfitted(fit: Any) -> Any:
    """A clone with the parameters, the seed and the folds that `fit` had when it was fitted."""
    description = fit.description_
    own = {name: description.parameters[name] for name in fit.get_params(deep=False)}
    own |= {"random_state": description.seed, "keep_models": False}
    if not isinstance(own["cv"], Integral):
        own |= {"cv": fit.folds_, "n_repeats": 1}
    return clone(type(fit)(**own))


def _checked(fit: Any, estimand: Any, table: tables.Table, arguments: Mapping[str, Any]) -> Any:
    """The fit with every covariate. Other data would give shares that mean nothing, in silence."""
    rows = len(fit.predictions_)
    if table is None or not fit.description_.covariates:
        raise ValueError(f"There are no covariates to leave out. {SAME_DATA}")
    if table.shape[0] != rows:
        raise ValueError(f"X has {table.shape[0]} rows, but the fit has {rows}. {SAME_DATA}")
    held = fit.predictions_
    if isinstance(table, pd.DataFrame):
        held = held.set_axis(table.index)
    again = clone(estimand).fit(table, **arguments, predictions=held)
    if list(again.description_.covariates) != list(fit.description_.covariates):
        raise ValueError(
            f"The covariates in X are {again.description_.covariates}, but the fit's were "
            f"{fit.description_.covariates}. {SAME_DATA}"
        )
    same = np.allclose(again.influence_, fit.influence_, rtol=1e-6, atol=1e-6 * np.max(fit.stderr_))
    if not same or again.description_.design["clusters"] != fit.description_.design["clusters"]:
        raise ValueError(f"These data do not give the fit's own result. {SAME_DATA}")
    # Predictions that were passed in came from other learners, which are no fair comparison.
    return clone(estimand).fit(table, **arguments) if fit.description_.design["supplied"] else fit


def _sets(fit: Any, table: tables.Table, columns: Any) -> dict[Hashable, list[int]]:
    """Each label's columns, as positions in `table`."""
    names: list[Hashable] = tables.column_names(table) or [f"x{j}" for j in range(table.shape[1])]
    covariates = [name for name in names if name not in fit.named_columns_]
    sets = column_sets(covariates if columns is None else columns, names, "columns")
    for j in (j for positions in sets.values() for j in positions):
        if names[j] in fit.named_columns_:
            raise ValueError(
                f"columns names {names[j]!r}, which is the outcome or another role of the fit. "
                f"Choose among the covariates, which begin {covariates[:10]}."
            )
    return sets


def _shares(full: Any, reduced: Any) -> np.ndarray:
    outcome = 1 - full.residual_variance_.value / reduced.residual_variance_.value
    whole = np.atleast_1d(full.riesz_variance_.value)  # zero for a shift of zero
    treatment = (whole - reduced.riesz_variance_.value) / np.where(whole, whole, 1)
    shares = np.broadcast_arrays(max(outcome, 0.0), np.maximum(treatment, 0))
    return np.column_stack([*shares, np.atleast_1d(reduced.estimate_ - full.estimate_)])


def read_benchmarks(benchmarks: Any, fit: Any, label: Any) -> pd.DataFrame:
    """The rows of a table from `benchmark` that are about one entry of the fit."""
    if not isinstance(benchmarks, pd.DataFrame) or not set(SHARES) <= set(benchmarks.columns):
        raise TypeError(
            "benchmarks must be the table that diagnostics.benchmark returns, with the columns "
            f"outcome_share and treatment_share; got a {type(benchmarks).__name__}."
        )
    if not ((benchmarks[SHARES] >= 0) & (benchmarks[SHARES] < 1)).all(axis=None):
        raise ValueError(
            "The shares in benchmarks must be at least 0 and below 1. For 3%, use 0.03."
        )
    if benchmarks.index.names != ["covariate", "label"]:
        return benchmarks
    if label not in benchmarks.index.get_level_values("label"):
        raise ValueError(
            f"benchmarks has no rows for the labels of this fit, {fit.labels_}. Pass the table that "
            "diagnostics.benchmark returned for it."
        )
    return benchmarks.xs(label, level="label")
