"""The scikit-learn protocol of an estimator that holds an estimand and fits it several times."""

from collections.abc import Mapping
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from skeif.inference import Estimate
from skeif.inference.column import Tabulated
from skeif.utils.arrays import Array


class Wrapper(Tabulated, MetaEstimatorMixin, BaseEstimator):
    """A subclass's `fit` sets `result_` from the fits of its `estimand`."""

    estimand: Any
    result_: Estimate

    def conf_int(self, alpha: float = 0.05, *, joint: bool = False, **options: Any) -> Array:
        """The 1 − alpha interval, of shape (2,) or (k, 2); `joint=True` covers all k at once.

        The other options are those of `Estimate.conf_int`.
        """
        check_is_fitted(self)
        return self.result_.conf_int(alpha, joint=joint, **options)

    def get_metadata_routing(self) -> MetadataRouter:
        """The roles go where the estimand asks for them."""
        mapping = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__)
        return router.add(estimand=self.estimand, method_mapping=mapping)

    def _routed(self, roles: Mapping[str, Any]) -> dict[str, Any]:
        """The roles that were given, under the names by which the estimand takes them."""
        given = {name: value for name, value in roles.items() if value is not None}
        if get_config()["enable_metadata_routing"] and given:
            return dict(process_routing(self, "fit", **given).estimand.fit)
        return given

    def _forget(self) -> None:
        """Drop an earlier fit, so that a failed one cannot leave its numbers behind."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

    def __sklearn_is_fitted__(self) -> bool:
        return "result_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags, own = super().__sklearn_tags__(), get_tags(self.estimand)
        tags.input_tags, tags.target_tags = own.input_tags, own.target_tags
        return tags
