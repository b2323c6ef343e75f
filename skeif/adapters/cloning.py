"""Fresh copies of a user's learner, with a seed for whatever shuffles."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy, deepcopy
from functools import partial
from itertools import count
from numbers import Integral
from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.multiclass import type_of_target

from skeif.adapters import bare
from skeif.adapters.estimators import libraries, parts, shuffles_unseeded


class NamedByState:
    """A base for each dataclass that is fitted.

    Dask names a dataclass by its fields alone, and so would take one fit for a copy of another.
    """

    def __dask_tokenize__(self) -> Any:
        from dask.base import normalize_token

        return normalize_token((type(self), self.__getstate__()))


def clone_learner(learner: Any) -> Any:
    """scikit-learn's `clone`, which by itself fails on a Dask client and on CatBoost's lists."""
    if (client := own_client(learner)) is not None:
        fresh = clone(copy(learner))  # a copy leaves the client behind
        fresh.client = client
        return fresh
    if any("catboost" in libraries(part) for part in parts(learner)):
        learner = deepcopy(learner)
        for part in parts(learner):
            if "catboost" in libraries(part):
                part.__sklearn_clone__ = partial(_clone_catboost, part)
    return clone(learner)


def own_client(learner: Any) -> Any:
    """The Dask client that was given to a learner of `lightgbm.dask` or `xgboost.dask`, if any."""
    if not libraries(learner) & {"lightgbm", "xgboost"}:
        return None
    return vars(learner).get("client") or vars(learner).get("_client")


def clones_plainly(learner: Any) -> bool:
    """Whether scikit-learn's `clone` does all that `clone_learner` does."""
    has_catboost = any("catboost" in libraries(part) for part in parts(learner))
    return not has_catboost and own_client(learner) is None


def _clone_catboost(model: Any) -> Any:
    # Its get_params returns copies, which `clone` takes for a constructor that alters them.
    fresh = type(model)().set_params(**model.get_params())
    fresh.__sklearn_clone__ = partial(_clone_catboost, fresh)
    return fresh


def seeded(learner: Any, seed: int) -> Any:
    """A clone in which everything left unseeded, however deep, has a seed made from `seed`."""
    learner = clone_learner(learner)
    # One seed for all would make twins of like members of an ensemble.
    seeds = ((seed + number) % 2**32 for number in count())
    for part in parts(learner):
        if hasattr(part, "get_params"):
            if changes := _seed_parameters(part, seeds):
                part.set_params(**changes)
        elif shuffles_unseeded(part):
            part.random_state = next(seeds)
    return learner


def _seed_parameters(part: Any, seeds: Iterator[int]) -> dict[str, Any]:
    given = part.get_params(deep=False)
    if libraries(part) & {"catboost", "lightgbm", "xgboost"}:  # they have several names for it
        if any(given.get(name) is not None for name in ("random_state", "random_seed", "seed")):
            return {}
        return {"random_seed" if "catboost" in libraries(part) else "random_state": next(seeds)}
    if given.get("random_state", 0) is None:
        return {"random_state": next(seeds)}
    # From scikit-learn 1.9, it shuffles unless it is given a splitter, and warns of a seed.
    if isinstance(part, TargetEncoder) and given.get("random_state", "deprecated") == "deprecated":
        if given.get("shuffle", True) and isinstance(part.cv, Integral):
            kind = KFold if part.target_type == "continuous" else _StratifiedIfClasses
            return {"cv": kind(part.cv, shuffle=True, random_state=next(seeds))}
    elif inspect.isfunction(score := given.get("score_func")):  # mutual information adds noise
        own = inspect.signature(score).parameters.get("random_state")
        if own is not None and own.default is None:
            return {"score_func": partial(score, random_state=next(seeds))}
    return {}


class _StratifiedIfClasses(KFold):
    """The folds that a TargetEncoder would make for itself."""

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[Any]:
        kind = StratifiedKFold if type_of_target(y) in ("binary", "multiclass") else KFold
        return kind(self.n_splits, shuffle=True, random_state=self.random_state).split(X, y)


def copier(unfitted: Any) -> Callable[[Any], Any]:
    """How to get more of a fresh clone. `clone` can take a sixth of a small XGBoost fit's time."""

    def is_plain(part: Any) -> bool:
        own_way = (
            getattr(type(part), "__sklearn_clone__", None) is not BaseEstimator.__sklearn_clone__
        )
        private = any(name.startswith("_") for name in vars(part)) and not bare.is_lightgbm(part)
        return not (own_way or private)

    with suppress(Exception):  # something made in its constructor may refuse to be copied
        if all(map(is_plain, parts(unfitted))):
            deepcopy(unfitted)
            return deepcopy
    return clone_learner
