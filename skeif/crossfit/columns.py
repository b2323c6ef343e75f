"""Which names of columns a learner accepts, and which columns its transformers drop."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from skeif.utils import tables
from skeif.utils.estimators import is_frozen, libraries, members, parts, wrapped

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
    if isinstance(learner, ColumnTransformer):
        return _unselected(learner, table, position)
    if isinstance(learner, FeatureUnion):
        branches = [each for _, each in learner.transformer_list if each != "drop"]
        return all(drops_column(each, table, position) for each in branches)
    if isinstance(learner, Pipeline):
        for _, step in learner.steps:
            if drops_column(step, table, position):
                return True
            if any(isinstance(part, ColumnTransformer) for part in parts(step)):
                return False  # later steps see other columns
        return False
    if not hasattr(learner, "get_params") or is_frozen(learner):
        return False
    inner = [wrapped(learner), *members(learner)]
    return any(drops_column(each, table, position) for each in inner if each is not None)


def loses_change(learner: Any, before: tables.Table, after: tables.Table) -> bool:
    """Whether a column transformer in a fitted pipeline makes two different tables the same."""
    learner = getattr(learner, "best_estimator_", learner)
    if not isinstance(learner, Pipeline):
        return False
    *steps, last = (step for _, step in learner.steps)
    for step in (step for step in steps if hasattr(step, "transform")):
        before, after = step.transform(before), step.transform(after)
        if _same(before, after):
            return any(isinstance(part, ColumnTransformer) for part in parts(step))
    return loses_change(last, before, after)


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
