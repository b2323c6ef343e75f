"""lifelines' regression fitters as models of the hazards."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

import skeif
from skeif import SurvivalEffect
from skeif.estimands.survival.lifelines import LifelinesLearner
from tests.common.cases import assert_same

lifelines = pytest.importorskip("lifelines")

RNG, N = np.random.default_rng(0), 1200
TABLE = pd.DataFrame({"x": RNG.normal(size=N), "site": RNG.choice(["a", "b", "c"], N)})
ARM, RISK = RNG.binomial(1, np.where(TABLE["x"] > 0, 0.75, 0.25)), np.exp(TABLE["x"].to_numpy())
ENDS = RNG.exponential(size=(2, N)) / [RISK, 0.5 * np.sqrt(RISK)]
TIME, EVENT = ENDS.min(axis=0).round(2), ENDS[0] < ENDS[1]  # some are 0


def fit(learner, X=TABLE, **roles):
    # The propensity is wrong, so only the hazards can remove the confounding.
    estimand = SurvivalEffect(learner, DummyClassifier(), learner, at=0.7, cv=2, random_state=0)
    return clone(estimand).fit(X, TIME, ARM, event=EVENT, **roles)


@pytest.mark.parametrize(
    "fitter",
    [
        lifelines.CoxPHFitter(),
        lifelines.CoxPHFitter(strata="site", penalizer=0.001),
        lifelines.CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[0.3]),
        lifelines.WeibullAFTFitter(),
        lifelines.LogNormalAFTFitter(),
        lifelines.LogLogisticAFTFitter(),
        lifelines.PiecewiseExponentialRegressionFitter([0.3]),
        lifelines.AalenAdditiveFitter(coef_penalizer=0.1),
    ],
    ids=lambda fitter: type(fitter).__name__,
)
def test_a_fitter_removes_confounding(fitter):
    found = fit(fitter, sample_weight=1 + np.arange(N) % 3 / 2)
    unadjusted = SurvivalEffect(at=0.7, cv=1).fit(None, TIME, ARM, event=EVENT)
    assert abs(found.estimate_) < 2.5 * found.stderr_ < -unadjusted.estimate_ / 2
    assert not hasattr(fitter, "durations")


def test_weights_are_repeated_rows():
    y = np.array([*zip(EVENT, TIME, strict=True)], dtype=[("event", bool), ("time", float)])
    counts, times = 1 + 3 * (EVENT & (TABLE["site"] == "a").to_numpy()), np.array([0.2, 0.7])
    rows, learner = np.repeat(np.arange(N), counts), LifelinesLearner(lifelines.WeibullAFTFitter())
    weighted, repeated, neither = (
        clone(learner).fit(*each).predict_survival_function(TABLE, times)
        for each in ((TABLE, y, counts), (TABLE.iloc[rows], y[rows]), (TABLE, y))
    )
    assert_allclose(weighted, repeated, atol=1e-3)
    assert np.abs(weighted - neither).max() > 0.05
    inside = fit(lifelines.CoxPHFitter(), sample_weight=counts).models_["event[1]"][0].estimator_
    assert inside.fitter_.weights.max() == pytest.approx(4 * inside.fitter_.weights.min())


def test_containers_pipelines_and_columns_that_say_nothing():
    cox, numbers = lifelines.CoxPHFitter(), pd.get_dummies(TABLE, dtype=float)
    expected = fit(cox)
    for learner, X in [
        (cox, pl.from_pandas(TABLE)),
        (cox, numbers.assign(one=1.0).to_numpy()),
        (make_pipeline(SimpleImputer(), cox), numbers),
    ]:
        assert_allclose(fit(learner, X).influence_, expected.influence_, atol=1e-4)
    assert_same(pickle.loads(pickle.dumps(expected)), expected)
    assert np.isfinite(expected.score(TABLE, TIME, ARM, event=EVENT))
    assert "CoxPHFitter" in skeif.report(expected)._repr_html_()


def test_a_fitter_without_covariates_is_refused():
    with pytest.raises(TypeError, match="KaplanMeierFitter gives no survival curve from"):
        fit(lifelines.KaplanMeierFitter())


@pytest.mark.parametrize("fitter", [lifelines.CoxPHFitter(), lifelines.WeibullAFTFitter()])
def test_a_fitter_is_told_of_delayed_entry(fitter):
    entry = np.random.default_rng(1).uniform(-0.5, 1, N).clip(0)
    seen = entry < TIME
    estimand = SurvivalEffect(fitter, None, fitter, at=0.7, cv=2, random_state=0)
    found = estimand.fit(TABLE[seen], TIME[seen], ARM[seen], event=EVENT[seen], entry=entry[seen])
    assert found.models_["event[0]"][0].estimator_.fitter_.entry_col == "_entry"
    assert (np.abs(found.means_.value - np.exp(-0.7 * RISK).mean()) < 3 * found.means_.stderr).all()
