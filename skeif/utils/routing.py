"""The one place that hands weights and groups to a learner, however it is put together."""

import inspect
from typing import Any

from sklearn import config_context, get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from skeif.utils.estimators import members, takes_groups, wrapped


def fit_learner(learner: Any, X: Any, y: Any, metadata: dict[str, Any], **extra: Any) -> Any:
    """Fit in place, with each entry of `metadata` that is not None sent to whatever takes it."""
    keywords = {
        name: keywords_for(learner, name) for name in metadata if metadata[name] is not None
    }
    # Routing requests reach places that plain keywords cannot.
    if routed := any(requests(learner, name) for name in keywords if not keywords[name]):
        own = inspect.signature(learner.fit).parameters
        keywords = {name: [name] for name in keywords if name in own or requests(learner, name)}
    extra |= {keyword: metadata[name] for name in keywords for keyword in keywords[name]}
    routing = routed or (get_config()["enable_metadata_routing"] and not extra)
    with config_context(enable_metadata_routing=routing):
        learner.fit(X, *([] if y is None else [y]), **extra)
    return learner


def takes(learner: Any, name: str) -> bool:
    return bool(keywords_for(learner, name)) or requests(learner, name)


def keywords_for(learner: Any, name: str) -> list[str]:
    """The keywords under which `fit`, with metadata routing off, hands `name` to what uses it."""
    if isinstance(learner, Pipeline):
        step, last = learner.steps[-1]
        if name == "focus":  # positions of columns mean nothing after a transformer
            return []
        return [f"{step}__{keyword}" for keyword in keywords_for(last, name)]
    parameters = inspect.signature(learner.fit).parameters
    passes_on = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    inner, ensemble = wrapped(learner), members(learner)
    if ensemble:
        final = getattr(learner, "final_estimator", None)
        ensemble += [] if final is None else [final]
        reaches = name == "sample_weight" and all(keywords_for(m, name) == [name] for m in ensemble)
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
