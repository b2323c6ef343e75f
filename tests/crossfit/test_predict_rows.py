"""A nuisance that predicts for some rows only."""

import pickle
from typing import Any

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from skeif.base import CrossFitEstimand, Solution
from skeif.crossfit import Features, Nuisance
from skeif.learners import LeastSquares

X = np.random.default_rng(0).normal(size=(60, 2))
Y = X @ [1, 2] + np.random.default_rng(1).normal(size=60)
FOLD = np.arange(60) % 3
CV = PredefinedSplit(FOLD)
SOME = (X[:, 0] > 0) & (FOLD != 1)


class Picky(LinearRegression):
    def predict(self, X):
        assert (X[:, 0] > 0).all()
        return super().predict(X)


class Partial(CrossFitEstimand):
    """The mean of a regression that is read in some rows, and perhaps regressed in its turn."""

    outcome_model: Any = None
    rows: Any = None
    nested: bool = False

    def nuisances(self, sample):
        features = Features(sample.X)
        first = Nuisance(
            "first", self.outcome_model, sample.y, features, rows=self.rows, predict_rows=SOME
        )
        second = Nuisance(
            "second", LinearRegression(), lambda _, e: e["first"], features, needs=("first",)
        )
        return [first, second] if self.nested else [first]

    def solve(self, sample, predicted):
        return Solution(sample.mean(predicted["first"]))


@pytest.mark.parametrize("learner", [Picky(), LeastSquares()])
def test_other_rows_are_zero_and_an_idle_fold_fits_nothing(learner):
    fit = Partial(learner, cv=CV).fit(X, Y)
    expected = cross_val_predict(LinearRegression(), X, Y, cv=CV)
    np.testing.assert_allclose(fit.predictions_["first"], expected * SOME)
    assert fit.losses_["first"] == pytest.approx(np.mean((Y - expected)[SOME] ** 2))
    for same in (fit, pickle.loads(pickle.dumps(fit))):
        assert [model is None for model in same.models_["first"]] == [False, True, False]


def test_an_idle_fold_is_fitted_when_a_later_nuisance_reads_it():
    fit = Partial(Picky(), nested=True, cv=CV).fit(X, Y)
    train, test = FOLD != 1, FOLD == 1
    first = LinearRegression().fit(X[train], Y[train]).predict(X[train]) * SOME[train]
    expected = LinearRegression().fit(X[train], first).predict(X[test])
    np.testing.assert_allclose(fit.predictions_["second"][test], expected)


def test_only_folds_that_predict_need_rows_to_train_on():
    fit = Partial(Picky(), rows=FOLD == 1, cv=CV).fit(X, Y)
    expected = LinearRegression().fit(X[FOLD == 1], Y[FOLD == 1]).predict(X)
    np.testing.assert_allclose(fit.predictions_["first"], expected * SOME)
    with pytest.raises(ValueError, match="Fold 3 of 3 leaves no rows"):
        Partial(Picky(), rows=FOLD == 2, cv=CV).fit(X, Y)
    with pytest.raises(ValueError, match="fold 2 has no model of 'first'"):
        Partial(Picky(), rows=FOLD == 1, nested=True, cv=CV).fit(X, Y)
