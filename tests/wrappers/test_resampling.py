import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from scipy import sparse, stats
from sklearn.pipeline import make_pipeline

import skeif
from skeif import bootstrap
from skeif.exceptions import SkeifWarning
from tests.common.cases import draw, effect, slope, striped_folds
from tests.common.learners import Line

STUDY = draw()
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]
ROWS = np.arange(200)


@pytest.mark.parametrize(
    "design",
    [{}, {"sample_weight": 1.0 + 9 * (Y > 1)}, {"clusters": np.argsort(np.argsort(Y)) // 4}],
)
def test_the_bootstrap_of_a_mean_agrees_with_its_standard_error(design):
    fit = skeif.Mean().fit(None, Y, **design)
    result = bootstrap(skeif.Mean(), None, Y, n_resamples=400, random_state=0, **design)
    # The deviation of 400 draws has a relative error of 3.5%, and their quantiles one of 0.13.
    assert result.stderr == pytest.approx(fit.stderr_, rel=0.12)
    student = stats.t.interval(
        0.95, fit.result_.degrees_of_freedom or np.inf, fit.estimate_, fit.stderr_
    )
    np.testing.assert_allclose(result.conf_int(), student, atol=0.5 * fit.stderr_)


class Stranger(Line):
    """Fails if it is asked to predict a row that it was trained on, or a copy of one."""

    def fit(self, X, y):
        self.seen_ = set(X["age"])
        return super().fit(X, y)

    def predict(self, X):
        assert self.seen_.isdisjoint(X["age"])
        return super().predict(X)


@pytest.mark.parametrize("cv", [3, striped_folds(200)])
@pytest.mark.parametrize("clusters", [None, ROWS % 60, "site"])
@pytest.mark.filterwarnings("ignore:Column .site. of X is not adjusted for")
def test_copies_of_a_row_share_a_fold(cv, clusters):
    table = X.assign(site=ROWS % 60)
    estimand = slope(regressor=Stranger(), cv=cv)
    result = bootstrap(estimand, table, Y, treatment=A, clusters=clusters, n_resamples=4)
    assert len(set(result.estimates)) == 4
    assert not hasattr(estimand, "estimate_")


def test_every_form_of_the_data_gives_the_same_resamples():
    def estimates(X, y, **roles):
        return bootstrap(effect(), X, y, n_resamples=3, random_state=0, **roles).estimates

    chance, index = np.linspace(0.4, 0.6, 200), ROWS[::-1] // 2
    expected = estimates(X.to_numpy(), Y, treatment=A, propensity=chance)
    table = X.assign(y=Y, arm=np.where(A, "drug", "placebo"), chance=chance)
    ordered = pd.Series(pd.Categorical.from_codes(A, ["low", "high"], ordered=True), index)
    for found in (
        estimates(table, "y", treatment="arm", propensity="chance"),
        estimates(
            pl.DataFrame(table.to_dict("list")), "y", treatment="arm", propensity={"drug": "chance"}
        ),
        estimates(
            sparse.coo_array(X), Y.tolist(), treatment=A == 1, propensity={False: 1 - chance}
        ),
        estimates(X.set_axis(index), pd.Series(Y, index), treatment=ordered, propensity=chance),
    ):
        np.testing.assert_allclose(found, expected)


def test_one_seed_fixes_the_resamples_whatever_n_jobs():
    def estimates(**options):
        estimand = effect(random_state=None)
        return bootstrap(estimand, X, Y, treatment=A, n_resamples=4, **options).estimates

    with parallel_config("threading"):
        np.testing.assert_array_equal(
            estimates(random_state=0, n_jobs=2), estimates(random_state=0)
        )
    assert not np.isin(estimates(random_state=1), estimates(random_state=0)).any()


def test_resamples_that_lose_an_arm_are_counted():
    def run(size):
        options = {"treatment": size > ROWS, "n_resamples": 200, "random_state": 0}
        return bootstrap(skeif.ConditionalMean(), None, Y, **options)

    # A resample draws fewer than two of six given rows with chance 0.03, and of two with 0.6.
    with pytest.warns(SkeifWarning, match=r"\d of 200 resamples could not be fitted"):
        result = run(6)
    assert 180 <= len(result.estimates) < 200
    assert result.labels == [False, True]
    with pytest.raises(ValueError, match="too many for a bootstrap"):
        run(2)


def test_refusals():
    with pytest.raises(TypeError, match="inside its learners"):
        bootstrap(make_pipeline(effect()), X, Y, treatment=A)
    with pytest.raises(ValueError, match="n_resamples"):
        bootstrap(effect(), X, Y, treatment=A, n_resamples=1)
    with pytest.raises(ValueError, match="leave out predictions"):
        bootstrap(effect(), X, Y, treatment=A, predictions=X)
    with pytest.raises(ValueError, match=r"^treatment is required"):
        bootstrap(effect(), X, Y)
