"""Let `set_params` reach a learner that was left as None."""

from typing import Any, Self

from sklearn.base import BaseEstimator

from skeif.learners.default import DefaultRegressor


class TunedDefault:
    """The default learner with some parameters changed.

    Only the target tells whether that is the regressor or the classifier, and an estimand may give
    it options of its own. So this holds just the changes, and `or_default` makes the learner.
    """

    prefers_pooling = DefaultRegressor.prefers_pooling

    def __init__(self, **changes: Any) -> None:
        self.changes = changes

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict(self.changes)

    def set_params(self, **changes: Any) -> Self:
        self.changes = self.changes | changes
        return self

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self.changes.items())
        return f"TunedDefault({listed})"


def stands_for_default(learner: Any) -> bool:
    """Whether a learner parameter is None, or what `set_params` has made of None."""
    return learner is None or isinstance(learner, TunedDefault)


def or_default(learner: Any, kind: type, **options: Any) -> Any:
    """The learner or, if it stands for the default, a `kind` with these options and its changes."""
    if isinstance(learner, TunedDefault):
        return kind(**options | learner.changes)
    return kind(**options) if learner is None else learner


class TunesDefaults(BaseEstimator):
    """An estimator whose `set_params(name__parameter=...)` tunes the default, if `name` is None."""

    def _default_learner(self, name: str) -> Any:
        """What None stands for as this parameter, or None if the parameter is no learner."""
        return TunedDefault() if name.endswith("_model") else None

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as in scikit-learn. Those of a learner that is None go to its default."""
        own, defaults = self.get_params(deep=False), {}
        for key in params:
            name, _, inner = key.partition("__")
            if not inner or name not in own:
                continue
            if (learner := params.get(name, own[name])) is None:
                learner = defaults[name] = self._default_learner(name)
                if learner is None:
                    raise ValueError(f"Invalid parameter {key!r}: {name} is not a learner.")
            elif not isinstance(learner, TunedDefault):
                continue
            like = DefaultRegressor() if isinstance(learner, TunedDefault) else learner
            if inner.partition("__")[0] not in (valid := list(like.get_params(deep=False))):
                raise ValueError(
                    f"Invalid parameter {key!r}: {name} is the default learner, which has no "
                    f"{inner!r}. Set one of {', '.join(valid)}, or pass a learner as {name}."
                )
        super().set_params(**params | defaults)
        return self
