"""The mean over several orders of the folds, for a learned rule or priority."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold

import skeif
from skeif.datasets import make_varying_effect
from skeif.learners import LeastSquares, Logistic

DATA = make_varying_effect(500, variation=0.3, random_state=0)
X, Y, A = DATA.X, DATA.y, DATA.roles["treatment"]
BOTH = pytest.mark.parametrize("cls", [skeif.OptimalRuleValue, skeif.RankingCurve])


def make(cls, **options):
    options = {"n_orders": 3, "random_state": 0} | options
    return cls(LeastSquares(), Logistic(), LeastSquares(), **options)


@BOTH
def test_the_result_is_the_mean_of_fits_to_each_order_s_folds(cls):
    fit = make(cls).fit(X, Y, A)
    table = fit.predictions_
    shared = table[["outcome[0]", "outcome[1]", "propensity[0]", "propensity[1]"]]
    folds = [table[f"fold, order {order}"] for order in (2, 3)]
    splits = [[(np.flatnonzero(f != k), np.flatnonzero(f == k)) for k in range(5)] for f in folds]
    singles = [
        make(cls, n_orders=1, cv=cv).fit(X, Y, A, predictions=shared)
        for cv in (fit.folds_, *splits)
    ]
    assert_allclose(fit.estimate_, np.mean([each.estimate_ for each in singles], axis=0))
    assert_allclose(fit.stderr_, np.mean([each.stderr_ for each in singles], axis=0))


@BOTH
@pytest.mark.parametrize("n_repeats", [1, 2])
def test_a_saved_table_holds_every_order(cls, n_repeats):
    weights = 1.0 * (X["x1"] < 1)
    roles = {"sample_weight": weights, "strata": np.arange(500) % 2}
    fit = make(cls, n_repeats=n_repeats).fit(X, Y, A, **roles)
    saved = pd.read_parquet(io.BytesIO(fit.predictions_.to_parquet()))
    again = make(cls, random_state=1).fit(X, Y, A, **roles, predictions=saved)
    assert again.models_ == {}
    assert_allclose([again.estimate_, again.stderr_], [fit.estimate_, fit.stderr_])


def test_orders_steady_the_estimate():
    def spread(n_orders):
        fits = (
            make(skeif.RankingCurve, shares=0.5, n_orders=n_orders, cv=3, random_state=seed)
            for seed in range(30)
        )
        return np.std([each.fit(X, Y, A, propensity=0.5).estimate_ for each in fits])

    assert spread(8) < 0.6 * spread(1)


@pytest.mark.parametrize("cv", [4, GroupKFold(4)])
def test_every_order_keeps_clusters_whole(cv):
    clusters = np.arange(500) // 5
    fit = make(skeif.OptimalRuleValue, cv=cv).fit(X, Y, A, clusters=clusters)
    assert (fit.predictions_.filter(like="fold").groupby(clusters).nunique() == 1).all(axis=None)


def test_a_table_with_part_of_an_order_is_refused():
    table = make(skeif.RankingCurve).fit(X, Y, A).predictions_
    with pytest.raises(ValueError, match="absent or have gaps"):
        make(skeif.RankingCurve).fit(
            X, Y, A, predictions=table.drop(columns="effect[1 vs 0], order 2")
        )
