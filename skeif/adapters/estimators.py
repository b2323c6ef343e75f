"""Look inside a user's learner: what it is made of, and what it predicts."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy, deepcopy
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

from skeif.utils.arrays import Array


def classifies(learner: Any) -> bool:
    if options := _predictors(learner):
        return all(map(classifies, options))
    if hasattr(learner, "__sklearn_tags__") and is_classifier(learner):
        return True
    return hasattr(learner, "predict_proba")


def gives_probabilities(learner: Any) -> bool:
    if options := _predictors(learner):
        return all(map(gives_probabilities, options))
    if hasattr(learner, "predict_proba"):
        return True
    if hasattr(learner, "get_params") and (inner := wrapped(learner)) is not None:
        return gives_probabilities(inner)
    # An unfitted stack hides predict_proba while its final estimator is left at the default.
    return classifies(learner) and getattr(learner, "final_estimator", "absent") is None


def predicts(learner: Any) -> bool:
    if options := _predictors(learner):
        return all(map(predicts, options))
    return hasattr(learner, "predict") or hasattr(type(learner), "predict")


def _predictors(learner: Any) -> list[Any]:
    """What a pipeline or a search leaves its predictions to."""
    return [learner.steps[-1][1]] if isinstance(learner, Pipeline) else candidates(learner)


def candidates(learner: Any) -> list[Any]:
    """A search's estimator, once for each way in which its grid swaps parts. Empty for others."""
    return [
        deepcopy(learner.estimator).set_params(**deepcopy(swap)) if swap else learner.estimator
        for swap in ParameterGrid(swaps(learner))
    ]


def swaps(learner: Any) -> list[dict[str, Any]]:
    """Of each grid of a search, the entries that list estimators. Empty for other learners."""
    grids = getattr(learner, "param_grid", getattr(learner, "param_distributions", None))
    if grids is None or is_frozen(learner) or not hasattr(learner, "estimator"):
        return []
    return [
        {
            key: values
            for key, values in grid.items()
            if isinstance(values, list | tuple) and any(hasattr(each, "fit") for each in values)
        }
        for grid in ([grids] if isinstance(grids, Mapping) else grids)
    ]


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
        if is_linear_model(value):  # get_params takes a tenth as long as a small fit
            yield from parts(getattr(value, "cv", None))
        elif not is_frozen(value):
            yield from parts(value.get_params(deep=False))
    elif hasattr(value, "get_n_splits"):
        yield value


def holds(learner: Any, kind: type) -> bool:
    return any(isinstance(part, kind) for part in parts(learner))


def is_frozen(learner: Any) -> bool:
    return type(learner).__name__ == "FrozenEstimator"


def takes_groups(splitter: Any) -> bool:
    """Whether `split` uses its groups. scikit-learn's other splitters warn when given any."""
    if not hasattr(splitter, "get_metadata_routing"):
        return hasattr(splitter, "split") and not isinstance(splitter, str)
    own = not type(splitter).__module__.startswith(("sklearn.", "skeif."))
    return own or bool(splitter.get_metadata_routing().consumes("split", ["groups"]))


def shuffles_unseeded(splitter: Any) -> bool:
    return getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True)


def libraries(part: Any) -> set[str]:
    """The packages that its class and that class's ancestors come from."""
    return {base.__module__.split(".")[0] for base in type(part).__mro__}


def is_linear_model(learner: Any) -> bool:
    """Whether it is one of scikit-learn's or our own, to which a frame is only its numbers."""
    known = type(learner).__module__.startswith(("sklearn.linear_model.", "skeif.learners.linear."))
    return known and getattr(learner, "estimator", None) is None


def reads_frames_slowly(learner: Any) -> bool:
    """Whether it is a linear model of scikit-learn's, whose check of a frame outlasts a small fit."""
    return type(learner).__module__.startswith("sklearn.") and leaves_input_alone(learner)


def with_names(learner: Any, names: Sequence[Any]) -> Any:
    """A copy of a model that was fitted on a frame's numbers, as if it had been given the frame."""
    if not all(type(name) is str for name in names):  # scikit-learn keeps no others
        return learner
    named = copy(learner)
    named.feature_names_in_ = np.array(names, dtype=object)
    return named


def leaves_input_alone(learner: Any) -> bool:
    """Whether it is known never to write into its table. Any other learner needs its own copy."""
    copies = getattr(learner, "copy_X", True) and getattr(learner, "copy", True)
    return bool(copies and is_linear_model(learner))


def class_probabilities(learner: Any, X: Any, n_classes: int) -> Array:
    """One column for each of the classes 0, 1, ..., whatever the learner's own order."""
    found = np.array(learner.predict_proba(X), dtype=float)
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
