"""From the arguments of `fit` to a `Sample`, in one pass: take the roles, and code them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data import coding, ordering, subpopulation
from skeif.data.collection import is_survey, read_design
from skeif.data.identity import identify_rows
from skeif.data.large import keep_rows
from skeif.data.sample import Role, Sample, Schema
from skeif.data.taking import Inputs, find_column
from skeif.data.variables import Variable
from skeif.design.sampling import Design
from skeif.exceptions import silenced
from skeif.partitions.partitioned import Partitioned
from skeif.utils.arrays import Mask, Positions
from skeif.utils.sharing import UNSHARED, Shared


def read_sample(
    X: Any,
    arguments: Mapping[str, Any],
    roles: Mapping[str, Role],
    *,
    missing: str | None = None,
    ordinal: bool = False,
    like: Schema | None = None,
    unit: str | None = None,
    shared: Shared = UNSHARED,
) -> Sample:
    """Read `X` and the other `arguments` (y, the roles, and those of the design).

    `missing` is the estimand's parameter of that name, if it has one. With `like`, these are new
    rows for an earlier fit: they are coded as its rows were, and need not be enough to fit on.
    In a long table, `unit` is the role that says which rows were sampled together. Fits of several
    outcomes have the rest of the table `shared`.
    """
    inputs = Inputs(X)
    given = taken = _take(inputs, arguments, roles)
    units = None
    if unit in taken and (is_survey(arguments) or arguments.get("sample_weight") is not None):
        with silenced():  # it is coded again with the other roles
            units = coding.code_role(taken[unit], unit, roles[unit])[0].values
    design, named, positions = shared.once(
        "design", [X, units], partial(_design, inputs, arguments, units)
    )
    inputs.named, inputs.positions = inputs.named | named, inputs.positions | positions

    stand_ins = None
    if design.counted is not None:
        may_lack = {name for name, role in roles.items() if role.may_have_gaps}
        may_lack |= {"y"} if missing == "adjust" else set()
        strict = (each for name in taken.keys() - may_lack for each in taken[name])
        asked = is_survey(arguments) or (like is not None and like.has_stand_ins)
        if asked or subpopulation.has_gaps(strict, ~design.counted):
            subpopulation.refuse_cut_units(design.counted, units)
            stand_ins = subpopulation.choose_stand_ins(design.counted, design.clusters)
            design = replace(design, stand_ins=stand_ins)
            taken = {
                name: [subpopulation.standing_in(each, stand_ins) for each in columns]
                for name, columns in given.items()
            }

    known = like.levels if like else {}
    if ordinal and not like:  # only its order counts, so it may be an ordered categorical
        known = {"y": [ordering.ordinal_levels(taken["y"][0])]}
    outcome = coding.code_outcome(taken["y"][0], known.get("y", [()])[0], missing=missing)

    def code(name: str, function: Any, *further: Any) -> Any:
        compute = partial(function, taken[name], name, *further)
        return shared.once(("role", name), [X, arguments[name], stand_ins], compute)

    variables = {
        name: code(name, coding.code_role, role, known.get(name))
        for name, role in roles.items()
        if name in taken and role.kind not in ("chance", "own")
    }
    probabilities = {
        of: code(name, coding.code_probabilities, variables[of][0])
        for name, role in roles.items()
        if name in taken and role.kind == "chance"
        for of in (
            [role.of] if isinstance(role.of, str) else [r for r in role.of if r in taken][:1]
        )
    }
    coded = {"y": (outcome,), **variables}
    schema = replace(like, is_new=True) if like else _schema(inputs, roles, coded, design.inside)

    def take_covariates() -> tables.Table:
        table = covariates_like(inputs.table, schema, variables)
        return table if stand_ins is None else subpopulation.standing_in(table, stand_ins)

    covariates = shared.once("covariates", [X, schema.covariates, stand_ins], take_covariates)
    if like is None:
        columns = [each for many in variables.values() for each in many]
        keep_rows(inputs.table, outcome, columns)
        y = outcome
        if stand_ins is not None:
            y, *columns = (subpopulation.as_given(each) for name in coded for each in given[name])
        identity = identify_rows(inputs.table, y.values, columns, inputs.index)
        design = replace(design, identity=identity)
    first = next(iter(probabilities.values()), None)
    source = inputs.table.source if isinstance(inputs.table, Partitioned) else None
    return Sample(
        covariates,
        outcome,
        variables,
        first,
        design,
        inputs.index,
        schema,
        probabilities,
        source,
        shared=shared,
        own={name: taken[name] for name in roles if name in taken and roles[name].kind == "own"},
    )


def _design(
    inputs: Inputs, arguments: Mapping[str, Any], units: Positions | None
) -> tuple[Design, dict[str, Any], dict[str, list[int]]]:
    """The design, and the names and positions of the columns of X that it was read from."""
    before = set(inputs.named)
    design = read_design(inputs, arguments, units)
    named = {name: value for name, value in inputs.named.items() if name not in before}
    return design, named, {name: inputs.positions[name] for name in named}


def refuse_absent(arguments: Mapping[str, Any], roles: Mapping[str, Role]) -> None:
    """Raise if the outcome or a required role was not given."""
    if arguments.get("y") is None:
        raise ValueError(
            "This estimand requires y to be passed, but the target y is None. Pass the outcome as "
            "an array or as the name of a column of X."
        )
    for name, role in roles.items():
        if role.required and arguments.get(name) is None:
            raise ValueError(
                f"{name} is required. Pass {name}= as an array or as the name of a column of X; "
                f"in a Pipeline without metadata routing, as <step name>__{name}=."
            )


def _take(
    inputs: Inputs, arguments: Mapping[str, Any], roles: Mapping[str, Role]
) -> dict[str, list[pd.Series]]:
    refuse_absent(arguments, roles)
    taken = {}
    for name, role in {"y": Role("number"), **roles}.items():
        if arguments.get(name) is not None:
            taken[name] = inputs.take(name, role, arguments[name])
    if not inputs.count:
        raise ValueError("Found 0 sample(s): the table has no rows. Check how rows were chosen.")
    if isinstance(frame := arguments.get("predictions"), pd.DataFrame):
        # A frame made from arrays has a plain range, which says nothing about its rows.
        plain = frame.index.equals(pd.RangeIndex(len(frame))) and inputs.index is None
        inputs.align("predictions", np.empty(len(frame), dtype=bool) if plain else frame)
    return taken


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
    inputs: Inputs,
    roles: Mapping[str, Role],
    variables: Mapping[str, tuple[Variable, ...]],
    inside: Mask | None,
) -> Schema:
    staying = {name for name, role in roles.items() if role.covariate}
    used: dict[int, str] = {}
    for argument, positions in inputs.positions.items():
        for position in positions:
            other = used.setdefault(position, argument)
            if other != argument and {other, argument} <= set(variables):
                name = (inputs.names or [])[position]
                raise ValueError(f"{other} and {argument} both name {name!r}. Give each its own.")
    leaving = set(used).difference(*(inputs.positions.get(name, ()) for name in staying))
    width = 0 if inputs.table is None else inputs.table.shape[1]
    covariates = [j for j in range(width) if j not in leaving]
    added = {
        name: [
            j for j, each in enumerate(variables[name]) if not _is_covariate(inputs, each, inside)
        ]
        for name in roles
        if name in staying and name in variables and name not in inputs.named
    }
    levels = {name: [each.levels for each in columns] for name, columns in variables.items()}
    schema = Schema(inputs.names, width, covariates, inputs.named, added, levels)
    return replace(schema, has_stand_ins=inside is not None)


def _is_covariate(inputs: Inputs, variable: Variable, inside: Mask | None) -> bool:
    """Whether a role given as an array is already in X, under the same name."""
    if not inputs.names or variable.name not in inputs.names:
        return False
    column = tables.get_column(inputs.table, inputs.names.index(variable.name))
    levels = np.array(variable.levels, dtype=object)
    values = levels[variable.values.astype(int)] if variable.levels else variable.values
    if inside is not None:
        column, values = column[inside], values[inside]
    return not column.isna().any() and bool((column.to_numpy() == values).all())
