"""Which names of columns a learner accepts, and which columns its transformers drop."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from skeif import tables
from skeif.adapters.estimators import is_frozen, libraries, members, parts, wrapped

REJECTED_IN_NAMES = {"xgboost": r"[\[\]<]", "lightgbm": r'[\[\]{}:,"\n\r]'}


def accepted_names(learner: Any, names: list[Hashable]) -> list[str] | None:
    """New column names if the learner would reject these, and otherwise None."""
    kinds = {isinstance(name, str) for name in names}
    inside = list(parts(learner))
    used = set().union(*map(libraries, inside))
    rejected = [pattern for library, pattern in REJECTED_IN_NAMES.items() if library in used]
    # LightGBM writes spaces as underscores, which matters only if it makes two names the same.
    merged = {re.sub("|".join([*rejected, r"\s"]), "_", str(name)) for name in names}
    if "lightgbm" in used and len(merged) < len(names):
        rejected.append(r"\s")
    if any(isinstance(part, ColumnTransformer) for part in inside):
        rejected = []  # it selects by these names, and hands on an array
    if kinds == {False} and not rejected and len(set(names)) == len(names):
        return None
    accepted: dict[str, None] = {}
    for name in names:
        text = re.sub("|".join(rejected), "_", str(name)) if rejected else str(name)
        accepted[tables.unused_name(text, accepted)] = None
    return None if list(accepted) == names else list(accepted)


def drops_column(learner: Any, table: tables.Table, position: int) -> bool:
    """Whether a column transformer in the learner throws away that column of `table`."""
    return any(True for _ in dropping(learner, table, position))


def dropping(learner: Any, table: tables.Table, position: int) -> Iterator[ColumnTransformer]:
    """The column transformers that would have to keep that column, those in a search's grid too."""
    if isinstance(learner, ColumnTransformer):
        yield from [learner] * _unselected(learner, table, position)
    elif isinstance(learner, FeatureUnion):
        branches = [each for _, each in learner.transformer_list if each != "drop"]
        found = [list(dropping(each, table, position)) for each in branches]
        yield from found[0] if found and all(found) else ()
    elif isinstance(learner, Pipeline):
        for _, step in learner.steps:
            yield from dropping(step, table, position)
            if any(isinstance(part, ColumnTransformer) for part in parts(step)):
                return  # later steps see other columns
    elif hasattr(learner, "get_params") and not is_frozen(learner):
        for each in [wrapped(learner), *members(learner), *_swapped_in(learner)]:
            yield from dropping(each, table, position)


def _swapped_in(search: Any) -> list[Any]:
    grids = getattr(search, "param_grid", getattr(search, "param_distributions", None)) or []
    lists = (
        v for grid in ([grids] if isinstance(grids, Mapping) else grids) for v in grid.values()
    )
    return [each for values in lists if isinstance(values, list | tuple) for each in values]


def loses_change(learner: Any, before: tables.Table, after: tables.Table) -> bool:
    """Whether a column transformer in a fitted pipeline makes two different tables the same."""
    step = losing_step(learner, before, after)
    return any(isinstance(part, ColumnTransformer) for part in parts(step))


def losing_step(learner: Any, before: tables.Table, after: tables.Table) -> Any:
    """The step of a fitted pipeline, however wrapped, that makes two tables the same, or None."""
    if not isinstance(learner, Pipeline):
        held = getattr(learner, "__dict__", {})
        inner = [held[name] for name in ("best_estimator_", "regressor_") if name in held]
        inner += held.get("named_estimators_", {}).values()
        inner += [each.estimator for each in held.get("calibrated_classifiers_", ())]
        found = (losing_step(each, before, after) for each in inner)
        return next((step for step in found if step is not None), None)
    *steps, last = (step for _, step in learner.steps)
    for step in (step for step in steps if hasattr(step, "transform")):
        before, after = step.transform(before), step.transform(after)
        if _same(before, after):
            return step
    return losing_step(last, before, after)


def _same(one: Any, other: Any) -> bool:
    first, second = (
        pd.DataFrame(each.toarray() if sparse.issparse(each) else np.asarray(each))
        for each in (one, other)
    )
    return first.equals(second)


def _unselected(transformer: ColumnTransformer, table: tables.Table, position: int) -> bool:
    """Let the transformer resolve its own selectors, with every step replaced by a pass-through."""
    steps = [
        (name, "drop" if step == "drop" else "passthrough", [columns] if _one(columns) else columns)
        for name, step, columns in transformer.transformers
    ]
    remainder = "drop" if transformer.remainder == "drop" else "passthrough"
    probe = ColumnTransformer(steps, remainder=remainder).set_output(transform="default")
    names = tables.column_names(table)
    wanted = f"x{position}" if names is None else str(names[position])
    try:
        kept = probe.fit(table).get_feature_names_out()
    except (ValueError, TypeError, KeyError, IndexError):
        return False  # it reads an earlier step's columns, or the real fit will say what is wrong
    return not any(name.split("__", 1)[1] == wanted for name in kept)


def _one(columns: Any) -> bool:
    return isinstance(columns, str | int | np.integer)
