"""scikit-learn's own checks. They call fit(X, y), so an adapter supplies the other roles."""

import warnings

import numpy as np
from scipy import sparse
from sklearn.utils.estimator_checks import check_estimator

from tests.common.cases import every_estimand

EXPECTED_FAILURES = {
    "check_estimators_empty_data_messages": "An X with no columns means no covariates.",
    "check_fit1d": "A 1-D X is one covariate.",
}
IF_NOTHING_IS_LEARNED = {
    "check_n_features_in_after_fitting": "With no covariates in use, score does not read X.",
}
IF_IT_PREDICTS = dict.fromkeys(
    [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")],
    "The adapter's treatment goes by position, so it is not repeated with a row.",
)


def adapted(case):
    roles = case.study(n=1000).roles

    def supplied(X):
        n = X.shape[0] if sparse.issparse(X) else len(np.asarray(X))
        rows = np.arange(n)
        regular = {"treatment": rows % 2, "instrument": (rows + (rows % 5 == 0)) % 2}
        regular |= {"subgroup": rows // 2 % 2, "running": (rows + 1.0) * (-1) ** rows}
        if not case.discrete:
            del regular["treatment"]
        return {name: regular.get(name, np.resize(values, n)) for name, values in roles.items()}

    class Adapter(case.cls):
        def fit(self, X, y, sample_weight=None):
            # The checks' y is often a column of X, which is refused, and has only positive values.
            if hasattr(y, "__array__") and (y := np.asarray(y)).ndim == 1:
                y = y - 2 * np.sin(np.arange(len(y))) ** 2 * (1 + np.abs(y.astype(float)))
                y = np.abs(y) + 0.8 if "event" in roles else y
            return super().fit(X, y, sample_weight=sample_weight, **supplied(X))

        def score(self, X, y=None):
            return super().score(X, y, **supplied(X))

    Adapter.__name__ = Adapter.__qualname__ = f"Adapted{case.name}"
    globals()[Adapter.__name__] = Adapter  # where pickle will look for it
    return Adapter(**case.make(cv=2).get_params(deep=False))


@every_estimand
def test_scikit_learn_checks(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the checks' data are tiny and degenerate
        results = check_estimator(adapted(case), on_fail=None, on_skip=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    expected = EXPECTED_FAILURES | ({} if case.cross_fits else IF_NOTHING_IS_LEARNED)
    expected |= IF_IT_PREDICTS if hasattr(case.cls, "predict") else {}
    assert {name: repr(error) for name, error in failed.items() if name not in expected} == {}
    assert set(failed) == set(expected)
    assert len(results) - len(failed) > 30
