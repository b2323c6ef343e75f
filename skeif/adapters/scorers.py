"""Score the candidates of a search with the weights, unless its scorer has declined them."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from sklearn import config_context
from sklearn.feature_selection import RFE
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline

from skeif.adapters import estimators, stand_ins
from skeif.adapters.requests import requested, requests_of
from skeif.exceptions import LearnerWarning, warn


def weighted_scoring(scoring: Any, names: Collection[str]) -> Any:
    """A search's `scoring`, with a stand-in that requests `names` for each scorer."""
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
