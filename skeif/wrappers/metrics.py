"""Take the outcomes of a `MultiOutcome` from the user's table, and leave the rest of it."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data import Role
from skeif.data.taking import Inputs

# The arguments of `fit` that are a metric's own: y, and a ratio metric's denominator.
Metric = dict[str, pd.Series]


def take_metrics(
    X: Any, y: Any, arguments: Mapping[str, Any], roles: Mapping[str, Role]
) -> tuple[tables.Table, dict[Hashable, Metric]]:
    """`X` without the outcomes, and each outcome's columns by its label."""
    inputs = Inputs(X)
    names = inputs.names or []
    metrics: dict[Hashable, Metric] = {}
    for label, value in _labelled(y, inputs).items():
        if (
            isinstance(value, list)
            and len(value) == 2
            and all(isinstance(each, str) and each in names for each in value)
        ):
            raise TypeError(
                f"y[{label!r}] is a list of two columns. For a ratio metric, give them as a tuple: "
                f"{tuple(value)!r}. For two outcomes, give each a label of its own."
            )
        is_pair = isinstance(value, tuple) and len(value) == 2 and not _is_in(value, names)
        if is_pair and "denominator" not in roles:
            raise TypeError(
                f"y[{label!r}] is a pair, which stands for a ratio metric. Those are for "
                "AverageTreatmentEffect and PotentialOutcomeMean. Give one column for each outcome."
            )
        parts = zip(("y", "denominator"), value if is_pair else (value,), strict=False)
        metrics[label] = {role: inputs.column(f"y[{label!r}]", part) for role, part in parts}
        for role, column in metrics[label].items():
            if column.name is None or not (inputs.named or isinstance(column.name, str)):
                metrics[label][role] = column.rename(str(label) if role == "y" else role)

    # An array has no index of its own, and must not seem to contradict that of another argument.
    indexed = (
        each.index for each in arguments.values() if isinstance(each, pd.Series | pd.DataFrame)
    )
    index = next(indexed, None) if inputs.index is None else inputs.index
    outcomes = set()
    for metric in metrics.values():
        for role, column in metric.items():
            if index is not None and len(index) == len(column):
                metric[role] = column.set_axis(index)
            if _is_column_of(inputs, column):
                outcomes.add(column.name)
    for argument, value in arguments.items():
        for name in _names_in(value, inputs):
            if name in outcomes and argument in roles:
                raise ValueError(f"y and {argument} both name {name!r}. Give each its own.")
            outcomes.discard(name)  # such as the weights, which leave the covariates anyway
    if not outcomes:
        return inputs.table, metrics
    kept = [j for j, name in enumerate(names) if name not in outcomes]
    return tables.take_columns(inputs.table, kept), metrics


def _labelled(y: Any, inputs: Inputs) -> Mapping[Hashable, Any]:
    if isinstance(y, Mapping):
        labels, values = list(y), list(y.values())
    elif isinstance(y, list | pd.Index) and all(map(_may_be_name, y)) and inputs.names:
        labels = values = list(y)
    elif len(getattr(y, "shape", ())) == 2:
        values = inputs.columns("y", y)
        labels = tables.column_names(tables.as_table(y, "y")) or list(range(len(values)))
    else:
        raise TypeError(
            "y must be a list of column names of X, a table with a column for each outcome, or a "
            "mapping such as {'revenue': 'revenue', 'ctr': ('clicks', 'views')}; got a "
            f"{type(y).__name__}. For one outcome, fit the estimand itself."
        )
    if not labels:
        raise ValueError("y is empty. Give at least one outcome.")
    if len(found := dict(zip(labels, values, strict=True))) < len(labels):
        twice = next(label for label in found if labels.count(label) > 1)
        raise ValueError(f"y has {twice!r} more than once. Give each outcome a label of its own.")
    return found


def _may_be_name(value: Any) -> bool:
    return np.isscalar(value) or (isinstance(value, tuple) and all(map(np.isscalar, value)))


def _is_in(value: Any, names: list[Hashable]) -> bool:
    return _may_be_name(value) and value in names


def _is_column_of(inputs: Inputs, column: pd.Series) -> bool:
    """Whether X has these values under this name, whether they were given by name or not."""
    names = inputs.names or []
    if column.name not in names:
        return False
    position = names.index(column.name)
    own = tables.get_column(inputs.table, position)
    return bool(own.reset_index(drop=True).equals(column.reset_index(drop=True)))


def _names_in(value: Any, inputs: Inputs) -> Iterator[Hashable]:
    for each in value.values() if isinstance(value, Mapping) else [value]:
        if _is_in(each, inputs.names or []):
            yield each
        elif not _may_be_name(each) and inputs.is_name(each):
            yield from each
