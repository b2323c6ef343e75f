"""Look inside a user's learner: its parts, what it predicts, and how to copy and seed it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from itertools import count
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.pipeline import Pipeline

from skeif.utils.arrays import Array


def classifies(learner: Any) -> bool:
    if hasattr(learner, "__sklearn_tags__") and is_classifier(learner):
        return True
    return hasattr(learner, "predict_proba")


def gives_probabilities(learner: Any) -> bool:
    if hasattr(learner, "predict_proba"):
        return True
    inner = learner.steps[-1][1] if isinstance(learner, Pipeline) else wrapped(learner)
    if inner is not None:
        return gives_probabilities(inner)
    # An unfitted stack hides predict_proba while its final estimator is left at the default.
    return classifies(learner) and getattr(learner, "final_estimator", "absent") is None


def wrapped(learner: Any) -> Any:
    """The one estimator inside a search or a target transformer."""
    parameters = learner.get_params(deep=False)
    inner = parameters.get("estimator", parameters.get("regressor"))
    return inner if hasattr(inner, "fit") else None


def members(learner: Any) -> list[Any]:
    """The estimators of a stack or a vote, which all see its input."""
    named = learner.get_params(deep=False).get("estimators") or []
    return [member for _, member in named if hasattr(member, "fit")]


def parts(value: Any) -> Iterator[Any]:
    """An estimator and all the estimators and splitters in it, those in a search's grid too."""
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from parts(each)
    elif hasattr(value, "get_params") and not isinstance(value, type):
        yield value
        if not is_frozen(value):
            yield from parts(value.get_params(deep=False))
    elif hasattr(value, "get_n_splits"):
        yield value


def is_frozen(learner: Any) -> bool:
    return type(learner).__name__ == "FrozenEstimator"


def takes_groups(splitter: Any) -> bool:
    """Whether `split` uses its groups. scikit-learn's other splitters warn when given any."""
    if not hasattr(splitter, "get_metadata_routing"):
        return hasattr(splitter, "split")
    own = not type(splitter).__module__.startswith("sklearn.")
    return own or bool(splitter.get_metadata_routing().consumes("split", ["groups"]))


def shuffles_unseeded(splitter: Any) -> bool:
    return getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True)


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


def class_probabilities(learner: Any, X: Any, n_classes: int) -> Array:
    """One column for each of the classes 0, 1, ..., whatever the learner's own order."""
    found = np.asarray(learner.predict_proba(X), dtype=float)
    codes = np.asarray(getattr(learner, "classes_", range(found.shape[1]))).tolist()
    wanted = list(range(n_classes))
    if not all(code in wanted for code in codes):  # as when it was frozen after another fit
        raise ValueError(
            f"its classes_ are {codes}, but it was given the classes {wanted}, which number the "
            "levels in order. Pass an unfitted learner, or its predictions as predictions=."
        )
    if not (found.min() >= -1e-6 and found.max() <= 1 + 1e-6) and np.isfinite(found).all():
        raise ValueError(
            f"its predict_proba gave values from {found.min():g} to {found.max():g}, outside "
            "0 to 1. Use a classifier that gives probabilities."
        )
    if codes == wanted:
        return found
    ordered = np.zeros((len(found), len(wanted)))
    ordered[:, np.array(codes, dtype=int)] = found
    return ordered
