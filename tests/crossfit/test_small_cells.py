"""Cells with too few rows for their learner or their folds."""

from typing import Any

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from skeif.base import CrossFitEstimand, Solution
from skeif.crossfit import Features, Nuisance
from skeif.crossfit.small_cells import levels_to_spread
from skeif.data import Variable
from skeif.exceptions import LearnerWarning

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 2))
Y = X @ [1, 2] + RNG.normal(size=90)
WEIGHTS = RNG.uniform(1, 3, size=90)
FOLD = np.arange(90) % 3
CV = PredefinedSplit(FOLD)


class One(CrossFitEstimand):
    declare: Any = None

    def nuisances(self, sample):
        return [self.declare(Features(sample.X))]

    def solve(self, sample, predicted):
        return Solution(sample.mean(sample.y))


def regression(size, target=Y, small_cells=True):
    options = {"rows": np.arange(90) < size, "small_cells": small_cells}
    return One(
        lambda features: Nuisance("m", LinearRegression(), target, features, **options), cv=CV
    )


def classes(codes, count):
    outputs = {f"p{c}": lambda fitted, c=c: fitted.probability(c) for c in range(count)}
    options = {"outputs": outputs, "n_classes": count, "small_cells": True}
    return One(lambda each: Nuisance("p", LogisticRegression(), codes, each, **options), cv=CV)


@pytest.mark.parametrize("size", [2, 14])
def test_a_small_regression_is_the_weighted_mean_of_its_training_rows(size):
    with pytest.warns(LearnerWarning, match=rf"Too few rows .* m \({size} in all\)"):
        fit = regression(size).fit(X, Y, sample_weight=WEIGHTS)
    trains = [np.flatnonzero(FOLD[:size] != fold) for fold in range(3)]
    means = np.array([np.average(Y[rows], weights=WEIGHTS[rows]) for rows in trains])
    assert np.allclose(fit.predictions_["m"], means[FOLD])
    assert np.isfinite(fit.score(X, Y))


@pytest.mark.filterwarnings("ignore:Too few rows")
@pytest.mark.parametrize("kind", ["regression", "two classes", "three classes"])
def test_a_rows_own_outcome_cannot_move_its_prediction(kind):
    def predicted(own):
        if kind == "regression":
            return regression(8, np.r_[own, Y[1:]]).fit(X, Y).predictions_
        codes = np.r_[own, 1, 1, 2 * (Y[3:] > 0) * (kind == "three classes")]
        return classes(codes, codes.max() + 1).fit(X, Y).predictions_

    moved = (predicted(0) != predicted(1)).any(axis=1)
    assert moved.tolist() == (FOLD != 0).tolist()


def test_one_row_is_refused_unless_the_nuisance_opts_in():
    assert np.allclose(regression(1).fit(X, Y).predictions_["m"], Y[0])
    with pytest.raises(ValueError, match="leaves no rows"):
        regression(1, small_cells=False).fit(X, Y)


def test_enough_rows_change_nothing():
    fits = (regression(15, small_cells=each).fit(X, Y) for each in (True, False))
    assert next(fits).predictions_.equals(next(fits).predictions_)


def test_a_nested_target_stays_within_its_training_fold():
    with pytest.warns(LearnerWarning, match="Too few rows"):
        fit = regression(6, lambda rows, _: Y[rows]).fit(X, Y)
    means = np.array([Y[:6][FOLD[:6] != fold].mean() for fold in range(3)])
    assert np.allclose(fit.predictions_["m"], means[FOLD])


def test_only_the_rare_class_becomes_a_constant():
    codes = np.where(np.arange(90) == 0, 1, 2 * (Y > 0))
    with pytest.warns(LearnerWarning, match="1 in its rarest class"):
        found = classes(codes, 3).fit(X, Y).predictions_
    rest = cross_val_predict(
        LogisticRegression(), X[1:], codes[1:], cv=PredefinedSplit(FOLD[1:]), method="predict_proba"
    )
    share = np.where(FOLD == 0, 1 / 90, 1 / 60)  # the first fold's training rows have none of it
    assert np.allclose(found["p1"], share)
    assert np.allclose(found[["p0", "p2"]][1:], rest * (1 - share[1:, None]))


def test_a_class_that_never_occurs_has_no_probability_and_no_warning():
    assert (classes(np.ones(90, int), 2).fit(X, Y).predictions_ == [0, 1]).all(axis=None)
    assert (classes(2 * (Y > 0), 3).fit(X, Y).predictions_["p1"] == 0).all()


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [([5, 9], [5, 9]), ([9, 2, 3, 7], [5, 7, 9]), ([9, 1, 0, 7], [8, 9]), ([9, 1], None)],
)
def test_rare_strata_are_merged_until_each_reaches_every_fold(sizes, expected):
    codes = np.repeat(np.arange(len(sizes)), sizes)
    strata = levels_to_spread(Variable("cohort", codes, tuple(range(len(sizes)))), 5)
    assert (strata and np.bincount(strata.values).tolist()) == expected
