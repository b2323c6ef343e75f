"""Which names of columns a learner accepts, and which columns its transformers drop."""

import re
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.pipeline import FeatureUnion, Pipeline

from skeif import tables
from skeif.adapters.estimators import holds, is_frozen, libraries, members, parts, swaps, wrapped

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


def facing(learner: Any) -> Iterator[ColumnTransformer]:
    """The column transformers that select from the learner's table, those in a search's grid too."""
    if isinstance(learner, ColumnTransformer):
        yield learner
    for each in _given_the_table(learner):
        yield from facing(each)


def dropping(learner: Any, table: tables.Table, position: int) -> list[ColumnTransformer]:
    """The column transformers that would have to keep that column of `table`, and do not."""
    if isinstance(learner, ColumnTransformer):
        kept = kept_columns(learner, table)
        return [] if kept is None or position in kept else [learner]
    found = [dropping(each, table, position) for each in _given_the_table(learner)]
    if isinstance(learner, FeatureUnion):  # one branch that keeps it is enough
        return found[0] if found and all(found) else []
    return [transformer for each in found for transformer in each]


def _given_the_table(learner: Any) -> Iterator[Any]:
    """Its parts that see its columns in their places."""
    if isinstance(learner, FeatureUnion):
        yield from (each for _, each in learner.transformer_list if each != "drop")
    elif isinstance(learner, Pipeline):
        for _, step in learner.steps:
            yield step
            if holds(step, ColumnTransformer):
                return  # later steps see other columns
    elif hasattr(learner, "get_params") and not is_frozen(learner):
        yield from [wrapped(learner), *members(learner)]
        for grid in swaps(learner):
            yield from (each for values in grid.values() for each in values)


def hide_columns(transformer: ColumnTransformer, hidden: Sequence[int]) -> None:
    """Have its selectors count as if those columns were not there. A type or pattern may match them."""
    transformer.transformers = [
        (name, step, s if isinstance(s, make_column_selector) else partial(_among_rest, hidden, s))
        for name, step, s in transformer.transformers
    ]


def _among_rest(hidden: Sequence[int], selector: Any, table: tables.Table) -> Any:
    """What a selector picks from the table without the `hidden` columns, as it is in the whole."""
    rest = np.setdiff1d(np.arange(table.shape[1]), hidden)
    table = tables.take_columns(table, rest.tolist())
    selector = selector(table) if callable(selector) else selector
    try:
        if isinstance(selector, slice) and str in (type(selector.start), type(selector.stop)):
            selector = pd.Index(tables.column_names(table)).slice_indexer(
                selector.start, selector.stop
            )
        return rest[selector].tolist()
    except (IndexError, KeyError):  # names, or a selector that was written for the whole table
        return selector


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


def kept_columns(transformer: ColumnTransformer, table: tables.Table) -> set[int] | None:
    """Let the transformer resolve its own selectors, with every step replaced by a pass-through."""
    remainder = "drop" if transformer.remainder == "drop" else "passthrough"
    try:
        steps = [
            (name, "drop" if step == "drop" else "passthrough", _listed(selector, table))
            for name, step, selector in transformer.transformers
        ]
        probe = ColumnTransformer(steps, remainder=remainder).set_output(transform="default")
        kept = {name.split("__", 1)[1] for name in probe.fit(table).get_feature_names_out()}
    except (ValueError, TypeError, KeyError, IndexError, AttributeError):
        return None  # it reads an earlier step's columns, or the real fit will say what is wrong
    names = tables.column_names(table) or [f"x{j}" for j in range(table.shape[1])]
    return {position for position, name in enumerate(names) if str(name) in kept}


def _listed(selector: Any, table: tables.Table) -> Any:
    selector = selector(table) if callable(selector) else selector
    return [selector] if isinstance(selector, str | int | np.integer) else selector
