"""What takes the place of a learner's members, splitters and scorers while it is being fitted.

scikit-learn's own routing fails on a member that has no routing, on a search that swaps members and
on a stack with a group splitter. A stand-in accepts all that is sent, and decides what to do with it.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, Self

from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from skeif.adapters.cloning import clone_learner

# The name under which weights get past a composite that has declined them for itself.
MEMBER_WEIGHT = "member_weight"


def _requesting(method: str, names: Collection[str]) -> MetadataRequest:
    request = MetadataRequest(owner="skeif")
    for name in names:
        getattr(request, method).add_request(param=name, alias=True)
    return request


@dataclass(eq=False, repr=False)
class Member:
    """An estimator that requests `names`, and is fitted by `call(inner, method, X, y, sent)`."""

    inner: Any
    call: Callable[..., Any]
    names: Collection[str]

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **sent: Any) -> Self:
        self.call(self.inner, "fit", X, y, sent | {"sample_weight": sample_weight})
        return self

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):
            raise AttributeError(name)
        found = getattr(self.inner, name)
        if name == "fit_transform":
            return lambda X, y=None, **sent: self.call(self.inner, name, X, y, sent)
        return found

    def set_params(self, **parameters: Any) -> Self:
        self.inner.set_params(**parameters)
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        return _requesting("fit", self.names)

    def __sklearn_clone__(self) -> Self:
        return replace(self, inner=clone_learner(self.inner))

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.inner)

    def __sklearn_is_fitted__(self) -> bool:
        try:
            check_is_fitted(self.inner)
        except NotFittedError:
            return False
        return True

    def __repr__(self) -> str:
        return repr(self.inner)


@dataclass(eq=False)
class Splitter:
    """A group splitter that already knows its groups."""

    inner: Any
    groups: Any

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Any:
        return self.inner.split(X, y, groups=self.groups)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return int(self.inner.get_n_splits(X, y, groups=self.groups))


@dataclass(eq=False)
class Scorer:
    """A scorer that requests `names`, and scores by `call(estimator, X, y, sent)`."""

    call: Callable[..., Any]
    names: Collection[str]

    def __call__(self, estimator: Any, X: Any, y: Any = None, **sent: Any) -> Any:
        return self.call(removed(estimator), X, y, sent)

    def get_metadata_routing(self) -> MetadataRequest:
        return _requesting("score", self.names)


def removed(value: Any) -> Any:
    """The value with each stand-in for a member or a splitter replaced by what it stood for."""
    if isinstance(value, Member | Splitter):
        return value.inner
    if type(value) in (list, tuple):
        found = [removed(each) for each in value]
        changed = any(new is not old for new, old in zip(found, value, strict=True))
        return type(value)(found) if changed else value
    if isinstance(value, dict):
        value.update({key: new for key, old in value.items() if (new := removed(old)) is not old})
    elif isinstance(getattr(value, "__dict__", {}).get("estimator"), Member):
        value.estimator = value.estimator.inner  # a calibrator's record of one fold
    return value
