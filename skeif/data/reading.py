"""Check the arguments of `fit` and build the `Sample`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skeif.data import design
from skeif.data.identity import identify_rows
from skeif.data.inputs import Inputs, find_column
from skeif.data.sample import Role, Sample, Schema
from skeif.data.variables import (
    Variable,
    as_numbers,
    read_levels,
    read_number,
    read_outcome,
    refuse_missing,
)
from skeif.inference.rows import Rows
from skeif.utils import tables
from skeif.utils.arrays import Array


def read_sample(
    X: Any,
    arguments: Mapping[str, Any],
    roles: Mapping[str, Role],
    *,
    reference: Any = None,
    missing: str | None = None,
    like: Schema | None = None,
) -> Sample:
    """Read `X` and the other `arguments` (y, the roles, sample_weight, clusters).

    `missing` is the estimand's parameter of that name, if it has one. With `like`, these are new
    rows for an earlier fit: they are coded as its rows were, and need not be enough to fit on.
    """
    inputs = Inputs(X)
    given = {name: value for name, value in arguments.items() if value is not None}
    known = like.levels if like else {}
    outcome = _outcome(inputs, given.get("y"), missing, known.get("y", [None])[0])
    variables = {}
    for name, role in roles.items():
        if name not in given and role.required:
            raise ValueError(
                f"{name} is required. Pass {name}= as an array or as the name of a column of X; "
                f"in a Pipeline without metadata routing, as <step name>__{name}=."
            )
        if name in given and role.kind != "chance":
            chosen = reference if name == "treatment" else None
            variables[name] = _role(inputs, name, role, given[name], chosen, known.get(name))
    weights = (
        design.read_weights(inputs, given["sample_weight"]) if "sample_weight" in given else None
    )
    clusters = design.read_clusters(inputs, given["clusters"]) if "clusters" in given else None
    chances = None
    if "propensity" in given:
        arms = variables[roles["propensity"].of][0]
        chances = design.read_chances(inputs, given["propensity"], arms)
    if isinstance(given.get("predictions"), pd.DataFrame):
        frame = given["predictions"]
        # A frame made from arrays has a plain range, which says nothing about its rows.
        plain = frame.index.equals(pd.RangeIndex(len(frame))) and inputs.index is None
        inputs.align("predictions", np.empty(len(frame), dtype=bool) if plain else frame)

    schema = like or _schema(inputs, roles, {"y": (outcome,), **variables})
    covariates = covariates_like(inputs.table, schema, variables)
    rows = Rows(len(outcome.values), clusters)
    if like is None:
        _refuse_too_little(rows, weights, outcome, variables, roles)
        design.warn_if_dominated(weights, rows)
        if chances is not None:
            design.warn_if_contradicted(chances, arms, weights, rows)
        rows = identify_rows(inputs.table, outcome.values, variables, clusters, inputs.index)
    return Sample(covariates, outcome, variables, weights, chances, rows, inputs.index, schema)


def covariates_like(
    table: tables.Table, schema: Schema, variables: Mapping[str, tuple[Variable, ...]]
) -> tables.Table:
    """The covariates of `table`, laid out as the learners saw them in `fit`."""
    names, positions = tables.column_names(table), schema.covariates
    width = 0 if table is None else table.shape[1]
    if schema.names and names and names != schema.names:
        positions = [find_column(names, schema.names[j], "The covariate") for j in positions]
    elif schema.names and not names and width == len(positions):
        positions = list(range(width))
    elif width != schema.width:
        raise ValueError(
            f"X has {width} features, but {schema.owner} is expecting {schema.width} features as "
            "input. Pass the columns that it was fitted on."
            + " Reshape your data with .reshape(1, -1) if it is a single row."
            * (width == 1)
        )
    added = {
        name: values
        for role, columns in schema.added.items()
        for column in columns
        for name, values in variables[role][column].features().items()
    }
    return tables.append_columns(tables.take_columns(table, positions), added)


def _schema(
    inputs: Inputs, roles: Mapping[str, Role], variables: Mapping[str, tuple[Variable, ...]]
) -> Schema:
    staying = {name for name, role in roles.items() if role.covariate}
    used: dict[int, str] = {}
    for argument, positions in inputs.positions.items():
        for position in positions:
            other = used.setdefault(position, argument)
            if other != argument and {other, argument} <= set(variables):
                name = (inputs.names or [])[position]
                raise ValueError(f"{other} and {argument} both name {name!r}. Give each its own.")
    kept = {j for name in staying for j in inputs.positions.get(name, ())}
    width = 0 if inputs.table is None else inputs.table.shape[1]
    covariates = [j for j in range(width) if j not in used or j in kept]
    added = {
        name: [j for j, each in enumerate(variables[name]) if not _is_covariate(inputs, each)]
        for name in roles
        if name in staying and name in variables and name not in inputs.named
    }
    levels = {name: [each.levels for each in columns] for name, columns in variables.items()}
    return Schema(inputs.names, width, covariates, inputs.named, added, levels)


def _is_covariate(inputs: Inputs, variable: Variable) -> bool:
    """Whether a role given as an array is already in X, under the same name."""
    if variable.name not in (inputs.names or ()):
        return False
    column = tables.get_column(inputs.table, (inputs.names or []).index(variable.name))
    values = variable.values
    if variable.levels:
        values = np.array(variable.levels, dtype=object)[values]
    return not column.isna().any() and bool((column.to_numpy() == values).all())


def _outcome(inputs: Inputs, y: Any, missing: str | None, known: Any) -> Variable:
    if y is None:
        raise ValueError(
            "This estimand requires y to be passed, but the target y is None. Pass the outcome as "
            "an array or as the name of a column of X."
        )
    series = inputs.column("y", y)
    if not len(series):
        raise ValueError("Found 0 sample(s): the table has no rows. Check how rows were chosen.")
    outcome = read_outcome(series, known)
    if missing != "adjust":
        way_out = ', or set missing="adjust" if they are missing at random' if missing else ""
        refuse_missing(np.isnan(outcome.values), "The outcome y", way_out)
    return outcome


def _role(
    inputs: Inputs, name: str, role: Role, value: Any, reference: Any, known: Any
) -> tuple[Variable, ...]:
    if role.kind == "columns":
        return _columns(inputs.columns(name, value), name, known)
    series, levels = inputs.column(name, value), known[0] if known else None
    if role.kind == "number":
        return (read_number(series, name, levels),)
    way_out = "pass reference=" if role.signed else None
    variable = read_levels(series, name, reference=reference, known=levels, way_out=way_out)
    if role.two_levels and len(variable.levels) > 2:
        raise ValueError(
            f"{name} has {len(variable.levels)} levels, {list(variable.levels)}, and this estimand "
            "needs two. Keep the rows of two levels, or merge levels."
        )
    return (variable,)


def _columns(columns: list[pd.Series], role: str, known: Any) -> tuple[Variable, ...]:
    """Numbers stay numbers; words and categoricals become levels."""
    variables: list[Variable] = []
    for position, series in enumerate(columns):
        unnamed = series.name is None and len(columns) > 1
        name = (
            f"{role}_{position}" if unnamed else str(role if series.name is None else series.name)
        )
        series = series.rename(tables.unused_name(name, [each.name for each in variables]))
        levels = known[position] if known else None
        if levels or series.dtype == "category" or as_numbers(series, role) is None:
            variables.append(read_levels(series, role, known=levels, way_out=None))
        else:
            variables.append(read_number(series, role))
    return tuple(variables)


def _refuse_too_little(
    rows: Rows,
    weights: Array | None,
    outcome: Variable,
    variables: Mapping[str, tuple[Variable, ...]],
    roles: Mapping[str, Role],
) -> None:
    counted = ~np.isnan(outcome.values)
    if weights is not None:
        counted &= weights > 0
    usable = "" if counted.all() else " with an outcome and a positive weight"
    if counted.sum() < 2:
        raise ValueError(
            f"Found {counted.sum()} sample(s){usable}; a standard error needs at least 2 rows."
        )
    if rows.clusters is not None and np.ptp(rows.clusters[counted]) == 0:
        raise ValueError("clusters holds one cluster; a standard error needs at least 2.")
    for name, columns in variables.items():
        for variable in columns:
            values = variable.values if counted.all() else variable.values[counted]
            if values.min() == values.max():
                only = variable.levels[int(values[0])] if variable.levels else values[0].item()
                raise ValueError(
                    f"{name} has only one level, {only!r}, in the rows{usable}, so there is nothing "
                    "to compare. It needs at least two arms or values: check how rows were chosen."
                )
        if roles[name].kind != "levels":
            continue
        for level, mask in zip(columns[0].levels, columns[0].masks, strict=True):
            if (size := np.count_nonzero(mask & counted)) < 2:
                raise ValueError(
                    f"Level {level!r} of {name} has {size} row(s){usable}: too few for folds or "
                    "a standard error. Merge it with another level, or drop its rows."
                )
            if rows.clusters is not None and np.ptp(rows.clusters[mask & counted]) == 0:
                raise ValueError(
                    f"Level {level!r} of {name} lies in one cluster, so nothing shows how its "
                    "clusters vary, and there is no standard error. Merge it with another level, "
                    "drop its rows, or cluster more finely."
                )
