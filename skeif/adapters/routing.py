"""The one place that hands weights and groups to a learner, however it is put together.

The metadata are `sample_weight`, `groups` and `focus`. A part gets those that it requests with
`set_fit_request`. Where it has said nothing, a part that predicts gets those that its `fit` names,
and a transformer gets none. Each level of a composite is dealt with when it is fitted, by which time
a search has chosen its members and a resampler their rows.
"""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.feature_selection import RFE
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeCV
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import WARN, MetadataRequest, MetadataRouter

from skeif.adapters import boosters, estimators, stand_ins
from skeif.adapters.stand_ins import MEMBER_WEIGHT
from skeif.exceptions import LearnerWarning, warn

Metadata = Mapping[str, Any]
NAMES = ("sample_weight", "groups", "focus")
# Members that are left as None, and made only inside `fit`.
IMPLIED = [
    (StackingRegressor, "final_estimator", RidgeCV),
    (StackingClassifier, "final_estimator", LogisticRegression),
    (TransformedTargetRegressor, "regressor", LinearRegression),
]


def fit_learner(learner: Any, X: Any, y: Any, metadata: Metadata) -> Any:
    """Fit in place. Entries of None are left out, and those not in NAMES are passed as they are."""
    _fit(learner, "fit", X, y, metadata)
    return learner


def takes(learner: Any, name: str, on_request: bool = False) -> bool:
    """Whether anything in the learner would be given `name`."""
    if not hasattr(learner, "fit") or estimators.is_frozen(learner):
        return False
    if name == "groups" and (_group_splitters(learner) or boosters.stops_early(learner)):
        return True
    own = bool(keywords_for(learner, name, on_request))
    if not (members := _members(learner)):
        return own
    moves = _resamples(learner) or hasattr(learner, "get_support")
    if name == "focus" and (moves or estimators.wrapped(learner) is None):
        return False  # it has no one member that sees the columns in their places
    if name == "sample_weight" and _resamples(learner):
        return not on_request and not unweighted(learner, by_choice=True)
    inside = any(takes(each, name, on_request or transforms) for each, transforms in members)
    scored = name == "sample_weight" and not on_request and hasattr(learner, "scoring")
    return inside or scored or own


def unweighted(learner: Any, *, by_choice: bool = False) -> list[str]:
    """The parts that predict and get no weights; if `by_choice`, also those that decline them."""
    found = []
    for part in _predictors(learner):
        request = requests_of(part).get("sample_weight")
        if not keywords_for(part, "sample_weight") and (by_choice or request is not False):
            alias = f" (which requests {request!r} in its place)" * isinstance(request, str)
            found.append(type(part).__name__ + alias)
    return list(dict.fromkeys(found))


def _predictors(learner: Any) -> Iterator[Any]:
    if not hasattr(learner, "fit") or estimators.is_frozen(learner):
        return
    if not (members := _members(learner)):
        yield learner
    for member, transforms in members:
        yield from () if transforms else _predictors(member)


def _fit(
    learner: Any, method: str, X: Any, y: Any, sent: Metadata, on_request: bool = False
) -> Any:
    sent = {name: value for name, value in sent.items() if value is not None}
    if MEMBER_WEIGHT in sent:
        sent["sample_weight"] = sent.pop(MEMBER_WEIGHT) * sent.get("sample_weight", 1)
    extra = {name: value for name, value in sent.items() if name not in NAMES}
    given = {
        name: sent[name] for name in NAMES if name in sent and takes(learner, name, on_request)
    }
    if not (given or extra or any(map(boosters.library, estimators.parts(learner)))):
        return getattr(learner, method)(X, *([] if y is None else [y]))

    keywords = {  # copies, since the same weights go to other learners
        keyword: value.copy() if isinstance(value, np.ndarray) else value
        for name, value in given.items()
        for keyword in keywords_for(learner, name, on_request)
    } | extra
    composite, scoring, routed = bool(_members(learner)), getattr(learner, "scoring", None), False
    if "groups" in given and (composite or "groups" not in keywords):
        for key in _group_splitters(learner):
            setattr(learner, key, stand_ins.Splitter(getattr(learner, key), given["groups"]))
    if isinstance(learner, Pipeline):
        keywords |= _prepare_steps(learner, given, on_request)
    elif composite:
        keywords |= _prepare_members(learner, given, list(extra), on_request)
        routed = isinstance(routing_of(learner), MetadataRouter)
        if routed and hasattr(learner, "scoring"):
            learner.scoring = weighted_scoring(scoring, [*NAMES, MEMBER_WEIGHT])
    elif boosters.library(learner):
        X, y, keywords = boosters.fit_arguments(learner, X, y, keywords, given.get("groups"))
    with config_context(enable_metadata_routing=routed):
        result = getattr(learner, method)(X, *([] if y is None else [y]), **keywords)
    if routed and hasattr(learner, "scoring"):
        learner.scoring = scoring
    stand_ins.removed(vars(learner))
    return result


def _prepare_steps(pipeline: Pipeline, given: Metadata, on_request: bool) -> dict[str, Any]:
    """Put stand-ins in the steps that need them, and return the keywords that reach those."""
    keywords: dict[str, Any] = {}
    steps = list(pipeline.steps)
    for position, (step, part) in enumerate(steps):
        transforms = on_request or position < len(steps) - 1
        names = [name for name in given if takes(part, name, transforms)]
        if names or any(map(boosters.library, estimators.parts(part))):
            steps[position] = (
                step,
                stand_ins.Member(part, partial(_fit, on_request=transforms), names),
            )
            keywords |= {f"{step}__{name}": given[name] for name in names}
    pipeline.steps = steps
    return keywords


def _prepare_members(
    learner: Any, given: Metadata, extra: list[str], on_request: bool
) -> dict[str, Any]:
    """Put a stand-in for every member, and return the keywords that reach them."""

    def stand_in(part: Any) -> Any:
        if estimators.is_frozen(part) and isinstance(learner, CalibratedClassifierCV):
            return part  # the calibrator looks at its class
        names = {*NAMES, MEMBER_WEIGHT, *extra}
        # Bagging hands over its resample as weights, to any member that requests them.
        if _resamples(learner) and "sample_weight" not in given:
            weighs = keywords_for(part, "sample_weight") and not unweighted(part, by_choice=True)
            names -= set() if weighs and not on_request else {"sample_weight"}
        return stand_ins.Member(part, partial(_fit, on_request=on_request), names)

    for key, value in _parameters(learner).items():
        if (replaced := _mapped(value, stand_in)) is not None:
            setattr(learner, key, replaced)
    keywords = dict(given)
    if requests_of(learner).get("sample_weight") not in (None, True, "sample_weight"):
        weights = keywords.pop("sample_weight", None)
        keywords[MEMBER_WEIGHT] = weights
    return {name: value for name, value in keywords.items() if value is not None}


def _mapped(value: Any, function: Callable[[Any], Any]) -> Any:
    """A parameter with `function` applied to its estimators, or None if it holds none."""
    if hasattr(value, "fit") and not isinstance(value, type):
        return function(value)
    named = isinstance(value, list | tuple) and all(
        isinstance(each, list | tuple) and len(each) > 1 for each in value
    )
    if not named or not any(hasattr(each[1], "fit") for each in value):
        return None
    return [(n, function(e) if hasattr(e, "fit") else e, *rest) for n, e, *rest in value]


def _parameters(learner: Any) -> dict[str, Any]:
    """The parameters among which the members are."""
    found = learner.get_params(deep=False)
    if isinstance(learner, TransformedTargetRegressor):
        del found["transformer"]  # it sees the target, not the rows
    for kind, key, implied in IMPLIED:
        if isinstance(learner, kind) and found.get(key, "absent") is None:
            found[key] = implied()
    return found


def _members(learner: Any) -> list[tuple[Any, bool]]:
    """The estimators that `fit` can hand keywords on to, and whether each only transforms."""
    if isinstance(learner, Pipeline):
        last = len(learner.steps) - 1
        return [(part, position < last) for position, (_, part) in enumerate(learner.steps)]
    arguments = inspect.signature(learner.fit).parameters.values()
    passes_on = any(each.kind is each.VAR_KEYWORD for each in arguments)
    if not passes_on or not hasattr(learner, "get_params") or estimators.is_frozen(learner):
        return []
    if not (found := estimators.candidates(learner)):
        for value in _parameters(learner).values():
            _mapped(value, found.append)
    return [(each, False) for each in found]


def _resamples(learner: Any) -> bool:
    return hasattr(learner, "n_estimators")


def _group_splitters(learner: Any) -> list[str]:
    found = learner.get_params(deep=False) if hasattr(learner, "get_params") else {}
    splitters = {key: value for key, value in found.items() if hasattr(value, "get_n_splits")}
    return [key for key, value in splitters.items() if estimators.takes_groups(value)]


def weighted_scoring(scoring: Any, names: Collection[str]) -> Any:
    """A search's `scoring`, with a stand-in that requests `names` for each scorer.

    So the candidates are scored with the weights, unless the scorer has declined them.
    """
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, Mapping):
        return {key: weighted_scoring(each, names) for key, each in scoring.items()}
    return stand_ins.Scorer(partial(_score, get_scorer(scoring)), names)


def _score(scorer: Any, estimator: Any, X: Any, y: Any, sent: Mapping[str, Any]) -> Any:
    if scorer is None:
        scorer, estimator, X = _own_score(estimator, X)
    requests = {"sample_weight": True} | requests_of(scorer or estimator, "score")
    sent = {"sample_weight": sent.get(stand_ins.MEMBER_WEIGHT), **sent}
    keywords = {key: v for n, v in sent.items() if v is not None for key in requested(requests, n)}
    score = estimator.score if scorer is None else partial(scorer, estimator)
    arguments = (X,) if y is None else (X, y)
    with config_context(enable_metadata_routing=scorer is not None):
        try:
            return score(*arguments, **keywords)
        except TypeError as error:  # nothing public tells whether a scorer's metric takes weights
            if "sample_weight" not in str(error) or keywords.pop("sample_weight", None) is None:
                raise
        warn(
            "The scoring of a search cannot take sample_weight, so its candidates are compared "
            "unweighted. Use a metric that takes weights.",
            LearnerWarning,
        )
        return score(*arguments, **keywords)


def _own_score(estimator: Any, X: Any) -> tuple[Any, Any, Any]:
    """The scorer (None for `score`), estimator and table that `estimator.score(X)` comes down to."""
    if isinstance(estimator, Pipeline):
        *steps, last = (step for _, step in estimator.steps)
        for step in steps:
            X = step.transform(X) if hasattr(step, "transform") else X
        return _own_score(last, X)
    scoring = getattr(estimator, "scoring", None)
    if hasattr(estimator, "best_estimator_"):
        if scoring is None:
            return _own_score(estimator.best_estimator_, X)
        if isinstance(scoring, Mapping | list | tuple | set):
            scoring = scoring[estimator.refit] if isinstance(scoring, Mapping) else estimator.refit
        return get_scorer(scoring), estimator.best_estimator_, X
    if isinstance(estimator, RFE) or "catboost" in estimators.libraries(estimator):
        usual = "accuracy" if estimators.classifies(estimator) else "r2"  # their own refuse weights
        return get_scorer(scoring or usual), estimator, X
    return None, estimator, X


def routing_of(part: Any, getter: Any = None) -> Any:
    """The part's metadata routing, or None if it has none that works."""
    # AdaBoost has none, and that of a subclass breaks if it drops an inherited argument.
    with suppress(NotImplementedError, ValueError, AttributeError, TypeError):
        return (getter or type(part).get_metadata_routing)(part)
    return None


def requests_of(part: Any, method: str = "fit") -> dict[str, Any]:
    """What the part has said of each argument of a method: True, False or another name."""
    getter = getattr(type(part), "get_metadata_routing", None)
    standard = isinstance(part, BaseEstimator) and getattr(getter, "__module__", "").startswith(
        "sklearn."
    )
    request = None if standard else routing_of(part)
    if not isinstance(request, MetadataRequest) and isinstance(part, BaseEstimator):
        request = routing_of(part, BaseEstimator.get_metadata_routing)  # without its members'
    said = getattr(request, method).requests if isinstance(request, MetadataRequest) else {}
    return {argument: value for argument, value in said.items() if value not in (None, WARN)}


def requested(requests: Mapping[str, Any], name: str) -> list[str]:
    """The arguments that ask for `name`."""
    return [key for key, value in requests.items() if name == (key if value is True else value)]


def keywords_for(part: Any, name: str, on_request: bool = False) -> list[str]:
    """The arguments of the part's own `fit` that are to be given `name`."""
    requests = requests_of(part)
    if (asking := requested(requests, name)) or on_request or name in requests:
        return asking
    return [name] if name in inspect.signature(part.fit).parameters else []
