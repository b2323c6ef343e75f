import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import skeif
from skeif.datasets import make_importance


def importance(**options):
    return skeif.VariableImportance(LinearRegression(), random_state=0, **options)


def test_importance_of_columns_and_named_sets():
    data = make_importance(20_000, random_state=0)
    sets = {"both": ["x0", "x2"], "one": "x2", "noise": ["x3", 4]}
    fit = importance(features=sets).fit(data.X, data.y)
    shares = data.truth["importance"]
    assert fit.labels_ == list(sets)
    assert (
        np.abs(fit.estimate_ - [shares["x0"] + shares["x2"], shares["x2"], 0]) < 3 * fit.stderr_
    ).all()
    assert_allclose(fit.pvalue_[2], 1 - (-fit.result_["noise"]).against(0, one_sided=True).pvalue())
    assert importance(features=["x1", ["x0", "x2"]]).fit(data.X, data.y).labels_ == [
        "x1",
        "x0 + x2",
    ]


def test_the_importance_test_keeps_its_level_at_zero():
    draws = (make_importance(400, random_state=draw) for draw in range(300))
    fits = (importance(features=[3], cv=2).fit(data.X.to_numpy(), data.y) for data in draws)
    statistics = np.array([fit.estimate_[0] / fit.stderr_[0] for fit in fits])
    assert np.mean(statistics > 1.645) <= 0.07
    assert np.mean(np.abs(statistics) > 1.96) <= 0.07


def test_a_column_that_least_squares_finds_plainly_is_found():
    X, noise = np.split(np.random.default_rng(0).normal(size=(3000, 3)), [2], axis=1)
    y = X @ [3, 10 / 3000**0.5] + noise[:, 0]  # t is about 10
    fits = [importance(features=[1]).set_params(random_state=seed).fit(X, y) for seed in range(5)]
    assert max(fit.pvalue_[0] for fit in fits) < 1e-3
    assert np.std([fit.estimate_ for fit in fits]) < 0.35 * fits[0].stderr_[0]


def test_a_column_that_the_learner_ignores_has_an_interval():
    data = make_importance(400, random_state=0)
    fit = importance(features=["same"]).fit(data.X.assign(same=0.0), data.y)
    lower, upper = fit.conf_int()[0]
    assert lower < -1e-4 < fit.estimate_[0] < 1e-4 < upper


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "tmle"}, "no meaning"),
        ({"features": ["xx0"]}, "Did you mean 'x0'"),
        ({"features": {"none": []}}, "no column"),
    ],
)
def test_importance_refuses_bad_options(options, message):
    data = make_importance(100, random_state=0)
    with pytest.raises(ValueError, match=message):
        importance(**options).fit(data.X, data.y)
