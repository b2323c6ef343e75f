"""Each shortcut of the default learners, against the long way round."""

import numpy as np
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit

from skeif.learners import DefaultRegressor
from skeif.learners.default.basis import CURVE, LINE, Ramp, Shape, Shapes, evaluate
from skeif.learners.default.boosting import Trees
from skeif.learners.default.prior import Family, Group
from skeif.learners.default.response import Response
from skeif.learners.default.ridge import Ridge
from skeif.learners.default.splits import Splits, rough_gains


def columns(rng, n):
    """Normal, skewed, long-tailed, of few values, and mostly zero."""
    z = rng.normal(size=(5, n))
    return np.column_stack(
        [z[0], np.exp(z[1]), rng.standard_t(2, n), np.round(z[3]), z[4] * (z[0] > 1)]
    )


@pytest.mark.parametrize("n", [300, 5000])
def test_curves_are_orthonormal_and_the_same_in_training_and_prediction(n):
    X, shapes = columns(np.random.default_rng(0), n), Shapes()
    trained = shapes.fit_transform(X, may_bend=True)
    predicted = shapes.transform(X, needed=np.ones(5, bool))
    for single, double in zip(trained, predicted, strict=True):
        leading = np.vstack([np.ones(n), double[LINE : CURVE + 4]])
        assert_allclose(leading @ leading.T / n, np.eye(6), atol=0.02)
        assert_allclose(single[: CURVE + 4], double[: CURVE + 4], atol=1e-3)


@pytest.mark.parametrize("binary", [False, True])
def test_a_ridge_whose_terms_came_and_went_is_the_optimum_for_those_left(binary):
    rng = np.random.default_rng(0)
    X, weight = columns(rng, 600), rng.uniform(0.2, 1.8, 600)
    signal = X[:, 0] + (X[:, 1] > 1) + rng.logistic(size=600)
    response = Response(1.0 * (signal > 0) if binary else signal, weight, None, binary)
    shapes, family = Shapes().fit_transform(X, may_bend=True), Family(5, 0.5)
    ridge = Ridge(shapes, response)
    ridge.add([Group(((Shape(j, LINE),),), family) for j in range(5)], shrinkage=0.1)
    ridge.fit(1)
    ridge.add([Group(((Ramp(1, 0.5, 0.6),),), family)], shrinkage=0.1)
    ridge.fit(1)
    ridge.keep(np.arange(7) != 3)
    ridge.replace(5, (Ramp(1, -0.1, 0.1),))
    for _ in range(8):
        ridge.fit(0)

    design = (evaluate(ridge.terms, shapes) - ridge.centre[:, None]) / ridge.scale[:, None]
    assert ridge.terms[-1] == (Ramp(1, -0.1, 0.1),)

    def loss(coef):
        margin = coef @ design
        mean = expit(margin) if binary else margin
        cumulant = np.logaddexp(0, margin) if binary else margin**2 / 2
        value = weight @ (cumulant - response.y * margin) + ridge.penalty @ coef**2 / 2
        return value, design @ (weight * (mean - response.y)) + ridge.penalty * coef

    assert_allclose(ridge.coef, minimize(loss, np.zeros(6), jac=True, tol=1e-9).x, atol=1e-5)


def test_leverages_without_the_idle_terms_are_close_to_those_with_them():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 60))
    y = X[:, :3].sum(axis=1) / 2 + rng.normal(size=2000)
    ridge = Ridge(Shapes().fit_transform(X), Response(y, np.ones(2000), None, binary=False))
    family = Family(60, 0.5)
    ridge.add([Group(((Shape(j, LINE),),), family) for j in range(60)], shrinkage=0.3)
    ridge.fit(4)
    assert len(ridge.active) < 30

    design = ridge.design.astype(float)
    hat = design.T @ np.linalg.solve(design @ design.T + np.diag(ridge.penalty), design)
    exact = (y - hat @ y) / (1 - hat.diagonal())
    assert_allclose(y - ridge.held_out, exact, rtol=0.005, atol=1e-5)
    assert np.sum((y - ridge.held_out) ** 2) == pytest.approx(exact @ exact, abs=0.5)


def test_the_best_split_is_that_of_a_full_search_and_the_first_look_comes_close():
    rng = np.random.default_rng(0)
    for line in columns(rng, 400).T:
        scores = rng.normal(size=400) + 2 * (line > np.quantile(line, 0.9))
        scores -= scores.mean()
        sides = [line > value for value in np.unique(line)]
        sides = [side for side in sides if 5 <= side.sum() <= 395]
        gains = [scores[side].sum() ** 2 / side.var() for side in sides]

        splits = Splits(line)
        gain, place = splits.best(scores)
        assert gain == pytest.approx(max(gains))
        assert_array_equal(
            splits.step(0, place, place)([np.array([line] * 2)]), sides[np.argmax(gains)]
        )
        assert 0.8 * gain < rough_gains(scores[None], [splits])[0, 0] < gain * (1 + 1e-9)


def test_boosters_that_share_a_table_are_those_of_their_own_rows():
    rng = np.random.default_rng(0)
    codes, fold = rng.integers(8, size=(900, 3), dtype=np.uint8), np.arange(900) % 3
    y = (codes[:, 0] > 2) * (codes[:, 1] % 2) + rng.normal(0, 0.3, 900)
    weight, start = rng.uniform(0.5, 1.5, 900), rng.normal(0, 0.1, 900)
    trees = Trees(max_depth=3, learning_rate=0.2, max_rounds=6)
    held_out = trees.fit_held_out(codes, Response(y, weight, None, False), start, fold)
    options = {"max_depth": 3, "eta": 0.2, "lambda": 5, "min_child_weight": 5 * weight.mean()}
    for k in range(3):
        train, test = (
            xgboost.DMatrix(codes[rows], y[rows], weight=weight[rows], base_margin=start[rows])
            for rows in (fold != k, fold == k)
        )
        expected = xgboost.train(options, train, 6).predict(test)
        assert_allclose(held_out[fold == k], expected, atol=1e-5)


def test_a_faint_signal_in_a_large_table_passes_the_trial_for_trees():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 3))
    faint = 0.15 * np.sign(X[:, 0]) * (X[:, 1] > 0.5)
    y = X[:, 2] + faint + rng.normal(size=100_000)
    learner = DefaultRegressor(max_passes=0, random_state=0)
    errors = [
        np.std(learner.set_params(max_rounds=rounds).fit(X, y).predict(X) - X[:, 2] - faint)
        for rounds in (300, 0)
    ]
    assert errors[0] < 0.8 * errors[1]
