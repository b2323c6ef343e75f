"""What one part of a learner asks for, by its signature or with `set_fit_request`."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import WARN, MetadataRequest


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
