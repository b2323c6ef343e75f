"""What the default learners recover, against known truths and simpler models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn.linear_model import Ridge as PlainRidge
from threadpoolctl import threadpool_limits

from skeif.learners import DefaultClassifier, DefaultRegressor
from skeif.learners.default.basis import Shape
from skeif.learners.default.prior import Family, Group
from skeif.learners.default.response import Response
from skeif.learners.default.ridge import Ridge


def fitted(X, y, **arguments):
    return DefaultRegressor(random_state=0).fit(X, y, **arguments)


def rmse(predicted, truth):
    return np.sqrt(np.mean((predicted - truth) ** 2))


SURFACES = {
    "nothing": (lambda x: 0 * x[0], 0.1),
    "line": (lambda x: x[0] - x[1], 0.15),
    "curves": (lambda x: 2 * np.sin(2 * x[0]) + x[1] ** 2, 0.25),
    "product": (lambda x: 2 * x[0] * x[1], 0.15),
    "steps": (lambda x: 2.0 * (x[0] > 0.5) + 3 * (x[1] < 0) * (x[2] > -0.5), 0.3),
    "curve in a sum": (lambda x: 2 * np.sin(1.5 * (x[0] + x[1])), 0.3),
    "curve in a product": (lambda x: 2 * np.cos(x[0] * x[1]), 0.3),
    "slanted step": (lambda x: 3.0 * (x[0] + x[1] > 0.5) + 2 * x[2], 0.4),
    "bump": (lambda x: 4 * np.exp(-(x[0] ** 2) - x[1] ** 2), 0.3),
    "link": (lambda x: np.exp(x.sum(axis=0) / 3), 0.35),
}


@pytest.mark.parametrize("name", SURFACES)
def test_a_surface_is_recovered_well_below_the_noise(name):
    surface, bound = SURFACES[name]
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(2, 1000, 8))
    model = fitted(X, surface(X.T) + rng.normal(size=1000))
    assert rmse(model.predict(new), surface(new.T)) < bound


def test_trees_catch_what_the_ridge_was_not_allowed_to_search_for():
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(2, 1000, 4))
    surface = SURFACES["steps"][0]
    y = surface(X.T) + rng.normal(0, 0.5, 1000)
    with_trees = DefaultRegressor(max_passes=0, random_state=0).fit(X, y)
    without = DefaultRegressor(max_passes=0, max_rounds=0, random_state=0).fit(X, y)
    errors = [rmse(model.predict(new), surface(new.T)) for model in (with_trees, without)]
    assert errors[0] < errors[1] / 2
    assert_allclose(with_trees.stack_weights_.sum(), 1)


@pytest.mark.parametrize("copies", [1, 4])
def test_held_out_margins_equal_refits_without_the_cluster(copies):
    rng = np.random.default_rng(0)
    x, y = (
        np.repeat(rng.normal(size=(3, 1, 20)), copies, axis=2),
        rng.normal(size=20).repeat(copies),
    )
    groups, weight = np.arange(20).repeat(copies), rng.uniform(0.5, 1.5, 20 * copies)
    ridge = Ridge(list(x), Response(y, weight, groups if copies > 1 else None, binary=False))
    ridge.add([Group(((Shape(j, 0),),), Family(3, 0.5)) for j in range(3)], shrinkage=0.2)
    ridge.fit(0)
    design = ridge.design[1:].T.astype(float)
    for group in range(20):
        out = groups == group
        refit = PlainRidge(ridge.penalty[1]).fit(design[~out], y[~out], weight[~out])
        assert_allclose(ridge.held_out[out], refit.predict(design[out]), atol=1e-6)


@pytest.mark.parametrize(("jitter", "declared"), [(0, True), (0, False), (0.01, True)])
def test_copies_of_a_row_do_not_cause_overfitting(jitter, declared):
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(2, 200, 10))
    y = X[:, 0] + rng.normal(size=200)
    groups = np.arange(200).repeat(4)
    copies = X[groups] + jitter * rng.normal(size=(800, 10))
    model = fitted(copies, y[groups], groups=groups if declared else None)
    assert rmse(model.predict(new), new[:, 0]) < rmse(fitted(X, y).predict(new), new[:, 0]) + 0.05


def test_weights_choose_the_population():
    rng = np.random.default_rng(0)
    X, sign = rng.normal(size=(2000, 3)), rng.choice([-1, 1], 2000)
    model = fitted(X, sign * X[:, 0], sample_weight=np.where(sign > 0, 9, 1))
    assert rmse(model.predict(X), 0.8 * X[:, 0]) < 0.06


def test_a_weak_focus_is_neither_screened_out_nor_shrunk():
    rng = np.random.default_rng(0)
    X, treatment = rng.normal(size=(200, 400)), np.arange(200) % 2
    y = X[:, 0] + 0.05 * treatment + rng.normal(size=200)
    table = np.c_[X, treatment]
    model = DefaultRegressor(max_columns=5, max_rounds=0).fit(table, y, focus=[400])
    # Only an unpenalised slope leaves residuals that average to zero in each arm.
    residuals = y - model.predict(table)
    assert_allclose([residuals[::2].mean(), residuals[1::2].mean()], 0, atol=1e-6)


def test_the_slope_in_a_dose_is_recovered():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 4))
    X[:, 3] += 0.5 * X[:, 0]
    model = fitted(X, np.sin(X[:, 3]) + X[:, 3] * X[:, 1] + rng.normal(0, 0.5, 1500), focus=[3])
    nudge = np.array([0, 0, 0, 1e-4])
    slope = (model.predict(X + nudge) - model.predict(X - nudge)) / 2e-4
    assert rmse(slope, np.cos(X[:, 3]) + X[:, 1]) < 0.15


def test_a_target_without_noise_is_reproduced():
    X = np.random.default_rng(0).normal(size=(400, 5))
    y = X @ [1, -2, 0.01, 0, 3] + X[:, 0] * X[:, 1]
    assert rmse(fitted(X[:300], y[:300]).predict(X[300:]), y[300:]) < 1e-3


def test_outliers_are_not_chased_and_trends_end():
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(2, 1000, 5))
    y = X[:, 0] + rng.standard_t(2, 1000)
    model = fitted(X, y)
    assert rmse(model.predict(new), new[:, 0]) < 0.4
    assert np.abs(model.predict(1e9 * new)).max() < 2 * np.abs(y).max()


def test_a_large_table_is_fitted_on_all_its_rows_with_any_number_of_threads():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80_000, 3))
    mean = X[:, 0] + X[:, 1] * X[:, 2]
    y = mean + rng.normal(size=80_000)
    predictions = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            predictions.append(fitted(X, y).predict(X))
    assert_array_equal(*predictions)
    assert rmse(predictions[0], mean) < 0.02
    assert abs(np.mean(y - predictions[0])) < 1e-4


def test_probabilities_of_two_and_three_classes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 5))
    chance = expit(X[:, 0] + X[:, 1] * X[:, 2])
    model = DefaultClassifier(random_state=0).fit(X, rng.random(2000) < chance)
    assert rmse(model.predict_proba(X)[:, 1], chance) < 0.04

    chances = softmax(np.c_[X[:, 0], X[:, 1], np.zeros(2000)], axis=1)
    labels = np.array(["a", "b", "c"])[rng.multinomial(1, chances).argmax(axis=1)]
    assert rmse(model.fit(X, labels).predict_proba(X), chances) < 0.04


def test_a_coin_is_predicted_as_a_coin():
    rng = np.random.default_rng(0)
    errors = []
    for _ in range(10):
        X, new = rng.normal(size=(2, 120, 10))
        model = DefaultClassifier(random_state=0).fit(X, rng.random(120) < 0.5)
        errors.append(rmse(model.predict_proba(new), 0.5))
    # The sample's own share is off by 0.046, and a plain logistic fit by 0.15.
    assert np.mean(errors) < 0.08


def test_separation_and_a_class_of_one_leave_probabilities_inside_0_and_1():
    X = np.random.default_rng(0).normal(size=(300, 3))
    labels = (X[:, 0] > 0).astype(int)
    labels[0] = 2
    model = DefaultClassifier(random_state=0).fit(X, labels)
    chances = model.predict_proba(np.vstack([X, 100 * X]))
    assert 0 < chances.min() < chances.max() < 1
    assert chances[:300, 2].mean() < 0.02
    assert model.score(X, labels) > 0.97


def test_a_rare_class_in_a_large_table_keeps_its_rate():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60_000, 2))
    events = rng.random(60_000) < expit(X[:, 0] - 7)
    chances = DefaultClassifier(random_state=0).fit(X, events).predict_proba(X)[:, 1]
    assert chances.sum() == pytest.approx(events.sum(), rel=0.1)
    assert np.polyfit(X[:, 0], np.log(chances), 1)[0] == pytest.approx(1, abs=0.25)


def test_undersmoothing_keeps_more_of_a_faint_curve_at_little_cost():
    kept, errors = np.zeros((2, 2, 10))
    for draw in range(10):
        rng = np.random.default_rng(draw)
        X, new = rng.normal(size=(2, 600, 3))
        y, truth = np.sin(2 * X[:, 0]) + 2 * rng.normal(size=600), np.sin(2 * new[:, 0])
        for on in (0, 1):
            found = DefaultRegressor(undersmooth=bool(on), random_state=0).fit(X, y).predict(new)
            kept[on, draw], errors[on, draw] = np.polyfit(truth, found, 1)[0], rmse(found, truth)
    lost, noise = 1 - kept.mean(axis=1), 4 + (errors**2).mean(axis=1)
    assert abs(lost[1]) < 0.7 * lost[0]
    assert noise[1] < 1.01 * noise[0]
