"""Look inside a user's learner: what it predicts, what `fit` takes, which columns it keeps."""

import inspect
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from skeif.crossfit.folds import shuffles_unseeded, takes_groups
from skeif.utils import tables

REJECTED_IN_NAMES = {"xgboost": r"[\[\]<]", "lightgbm": r'[\[\]{}:,"]'}


def classifies(learner: Any) -> bool:
    if hasattr(learner, "__sklearn_tags__") and is_classifier(learner):
        return True
    return hasattr(learner, "predict_proba")


def gives_probabilities(learner: Any) -> bool:
    if hasattr(learner, "predict_proba"):
        return True
    inner = learner.steps[-1][1] if isinstance(learner, Pipeline) else _wrapped(learner)
    if inner is not None:
        return gives_probabilities(inner)
    # An unfitted stack hides predict_proba while its final estimator is left at the default.
    return classifies(learner) and getattr(learner, "final_estimator", "absent") is None


def _wrapped(learner: Any) -> Any:
    """The one estimator inside a search or a target transformer."""
    parameters = learner.get_params(deep=False)
    inner = parameters.get("estimator", parameters.get("regressor"))
    return inner if hasattr(inner, "fit") else None


def _members(learner: Any) -> list[Any]:
    """The estimators of a stack or a vote, which all see its input."""
    members = learner.get_params(deep=False).get("estimators") or []
    return [member for _, member in members if hasattr(member, "fit")]


def parts(value: Any) -> Iterator[Any]:
    """An estimator and all the estimators and splitters in it, those in a search's grid too."""
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from parts(each)
    elif hasattr(value, "get_params") and not isinstance(value, type):
        yield value
        if not _is_frozen(value):
            yield from parts(value.get_params(deep=False))
    elif hasattr(value, "get_n_splits"):
        yield value


def _is_frozen(learner: Any) -> bool:
    return type(learner).__name__ == "FrozenEstimator"


def seeded(learner: Any, seed: int) -> Any:
    """A clone in which everything left unseeded, however deep, has a seed made from `seed`."""
    learner = clone(learner)
    # One seed for all would make twins of like members of an ensemble.
    seeds = ((seed + number) % 2**32 for number in count())
    for part in parts(learner):
        if not hasattr(part, "get_params"):
            if shuffles_unseeded(part):
                part.random_state = next(seeds)
        elif part.get_params(deep=False).get("random_state", 0) is None:
            part.set_params(random_state=next(seeds))
    return learner


def copier(unfitted: Any) -> Callable[[Any], Any]:
    """How to get more of a fresh clone. `clone` can take a sixth of a small XGBoost fit's time."""

    def is_plain(part: Any) -> bool:
        own_way = (
            getattr(type(part), "__sklearn_clone__", None) is not BaseEstimator.__sklearn_clone__
        )
        return not own_way and not any(name.startswith("_") for name in vars(part))

    with suppress(Exception):  # something made in its constructor may refuse to be copied
        if all(map(is_plain, parts(unfitted))):
            deepcopy(unfitted)
            return deepcopy
    return clone


def keywords_for(learner: Any, name: str) -> list[str]:
    """The keywords under which `fit`, with metadata routing off, hands `name` to what uses it."""
    if isinstance(learner, Pipeline):
        step, last = learner.steps[-1]
        if name == "focus":  # positions of columns mean nothing after a transformer
            return []
        return [f"{step}__{keyword}" for keyword in keywords_for(last, name)]
    parameters = inspect.signature(learner.fit).parameters
    passes_on = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    inner, members = _wrapped(learner), _members(learner)
    if members:
        final = getattr(learner, "final_estimator", None)
        members += [] if final is None else [final]
        reaches = name == "sample_weight" and all(keywords_for(m, name) == [name] for m in members)
        return [name] if reaches else []
    if name == "groups" and passes_on and inner is not None and hasattr(learner, "refit"):
        # A search keeps `groups` for its own splitter, so only prefixed keywords get past it.
        below = [key for key in keywords_for(inner, name) if key != name]
        return [name, *below] if takes_groups(getattr(learner, "cv", None)) else below
    if name in parameters:
        return [name] if inner is None or name in keywords_for(inner, name) or not passes_on else []
    if not passes_on or inner is None:
        return []
    # Bagging refuses other keywords, and a selector of features moves the columns.
    plain = not hasattr(learner, "n_estimators") and not hasattr(learner, "get_support")
    return keywords_for(inner, name) if plain or name == "sample_weight" else []


def requests(learner: Any, name: str) -> bool:
    """Whether something in the learner requests `name`, as a group splitter does unasked."""
    try:
        with config_context(enable_metadata_routing=True):
            return bool(get_routing_for_object(learner).consumes("fit", [name]))
    except (NotImplementedError, ValueError):
        # AdaBoost has no routing, and that of a subclass breaks if it drops an inherited argument.
        return False


def accepted_names(learner: Any, names: list[Hashable]) -> list[str] | None:
    """New column names if the learner would reject these, and otherwise None."""
    kinds = {isinstance(name, str) for name in names}
    inside = list(parts(learner))
    libraries = {base.__module__.split(".")[0] for part in inside for base in type(part).__mro__}
    rejected = [pattern for library, pattern in REJECTED_IN_NAMES.items() if library in libraries]
    if any(isinstance(part, ColumnTransformer) for part in inside):
        rejected = []  # it selects by these names, and hands on an array
    if kinds == {False} and not rejected and len(set(names)) == len(names):
        return None
    accepted: dict[str, None] = {}
    for name in names:
        text = re.sub("|".join(rejected), "_", str(name)) if rejected else str(name)
        accepted[tables.unused_name(text, accepted)] = None
    return None if list(accepted) == names else list(accepted)


def drops_column(learner: Any, design: tables.Table, position: int) -> bool:
    """Whether a column transformer in the learner throws away that column of `design`."""
    if isinstance(learner, ColumnTransformer):
        return _unselected(learner, design, position)
    if isinstance(learner, FeatureUnion):
        branches = [each for _, each in learner.transformer_list if each != "drop"]
        return all(drops_column(each, design, position) for each in branches)
    if isinstance(learner, Pipeline):
        for _, step in learner.steps:
            if drops_column(step, design, position):
                return True
            if any(isinstance(part, ColumnTransformer) for part in parts(step)):
                return False  # later steps see other columns
        return False
    if not hasattr(learner, "get_params") or _is_frozen(learner):
        return False
    inner = [_wrapped(learner), *_members(learner)]
    return any(drops_column(each, design, position) for each in inner if each is not None)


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


def _unselected(transformer: ColumnTransformer, design: tables.Table, position: int) -> bool:
    """Let the transformer resolve its own selectors, with every step replaced by a pass-through."""
    steps = [
        (name, "drop" if step == "drop" else "passthrough", [columns] if _one(columns) else columns)
        for name, step, columns in transformer.transformers
    ]
    remainder = "drop" if transformer.remainder == "drop" else "passthrough"
    probe = ColumnTransformer(steps, remainder=remainder).set_output(transform="default")
    names = tables.column_names(design)
    wanted = f"x{position}" if names is None else str(names[position])
    try:
        kept = probe.fit(design).get_feature_names_out()
    except (ValueError, TypeError, KeyError, IndexError):
        return False  # it reads an earlier step's columns, or the real fit will say what is wrong
    return not any(name.split("__", 1)[1] == wanted for name in kept)


def _one(columns: Any) -> bool:
    return isinstance(columns, str | int | np.integer)
