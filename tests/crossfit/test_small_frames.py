"""A small frame of numbers is fitted and predicted by a short cut, which must change nothing."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from skeif import AverageTreatmentEffect, PartiallyLinearEffect, tables
from skeif.data.probe import probe_rows


def make(arms=2):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=300), "count": rng.poisson(3, 300)})
    X["treatment"] = rng.random(300) < 0.4  # a covariate, with the name of a role
    treatment = rng.integers(arms, size=300)
    return X, X["x"].to_numpy() + treatment + rng.normal(size=300), treatment


def learners(kind):
    if kind == "linear":
        return LinearRegression(), LogisticRegression()
    if kind == "no intercept":
        return LinearRegression(fit_intercept=False), LogisticRegression(fit_intercept=False)
    if kind == "ridge":
        return Ridge(), LogisticRegression(solver="newton-cholesky")
    options = {"n_estimators": 12, "verbose": -1, "n_jobs": 1, "random_state": 0}
    if kind == "stops predicting":
        options |= {"pred_early_stop": True, "pred_early_stop_freq": 1}
        options |= {"pred_early_stop_margin": 0.01}
    return LGBMRegressor(**options), LGBMClassifier(**options)


@pytest.mark.filterwarnings("ignore::skeif.exceptions.SkeifWarning")
@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("kind", ["linear", "no intercept", "ridge", "trees", "stops predicting"])
def test_predictions_are_those_of_the_learners_fitted_by_hand(kind, arms):
    X, y, treatment = make(arms)
    regressor, classifier = learners(kind)
    fit = AverageTreatmentEffect(regressor, classifier, cv=2, random_state=0).fit(X, y, treatment)
    outcomes, chances = (fit.predictions_.filter(like=each) for each in ("outcome", "propensity"))
    for (train, test), kept in zip(fit.folds_, fit.models_["propensity"], strict=True):
        own = clone(classifier).fit(X.iloc[train], treatment[train]).predict_proba(X.iloc[test])
        np.testing.assert_allclose(chances.iloc[test], own[:, -chances.shape[1] :], rtol=1e-10)
        np.testing.assert_allclose(kept.predict_proba(X.iloc[test]), own, rtol=1e-10)
        for arm in range(arms):
            rows = train[treatment[train] == arm]
            own = clone(regressor).fit(X.iloc[rows], y[rows]).predict(X.iloc[test])
            np.testing.assert_allclose(outcomes.iloc[test, arm], own, rtol=1e-10)


def test_an_appended_role_is_named_and_set_as_in_a_large_frame(monkeypatch):
    def fit():
        effect = AverageTreatmentEffect(*learners("linear"), pool=True, random_state=0)
        return effect.fit(*make())

    small = fit()
    monkeypatch.setattr(tables, "FEW_CELLS", 0)
    large = fit()
    pd.testing.assert_frame_equal(small.predictions_, large.predictions_, rtol=1e-12)
    for each in (small, large):
        names = each.models_["outcome"][0].feature_names_in_
        assert list(names) == ["x", "count", "treatment", "treatment_"]


def test_a_subclass_predicts_in_its_own_way():
    class Capped(LinearRegression):
        def predict(self, X):
            return super().predict(X).clip(max=1)

    fit = PartiallyLinearEffect(Capped(), LinearRegression(), random_state=0).fit(*make())
    assert fit.predictions_["outcome"].max() == 1


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_linear_learner_still_refuses_what_is_not_finite(bad):
    X, y, treatment = make()
    fit = PartiallyLinearEffect(LinearRegression(), LinearRegression(), random_state=0)
    folds = fit.fit(X, y, treatment).folds_
    for rows in folds[0]:  # met first in a fit, and first in a prediction
        spoilt = X.assign(x=X["x"].mask(X.index == rows[0], bad))
        with pytest.raises(ValueError, match=r"contains (NaN|infinity)"):
            clone(fit).fit(spoilt, y, treatment)


def test_probed_rows_are_distinct_and_reach_both_ends():
    for count in range(1, 400):
        rows = probe_rows(count)
        assert len(rows) == min(count, 128) and (np.diff(rows) > 0).all()
        assert (rows[0], rows[-1]) == (0, count - 1)
