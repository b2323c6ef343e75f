import numpy as np
import pytest
from numpy.testing import assert_allclose

import skeif
from skeif.datasets import make_varying_effect
from skeif.exceptions import OverlapWarning
from skeif.learners import LeastSquares, Logistic

DATA = make_varying_effect(3000, random_state=0)
X, Y, A = DATA.X, DATA.y, DATA.roles["treatment"]


def curve(**options):
    return skeif.EffectCurve(LeastSquares(), Logistic(), random_state=0, **options)


def test_a_point_is_a_weighted_parabola_through_the_scores_with_its_robust_error():
    fit = curve(grid=[0.3], bandwidth=0.5).fit(X, Y, A, modifiers="x0")
    average = skeif.AverageTreatmentEffect().fit(X, Y, A, predictions=fit.predictions_)
    scores, offsets = average.estimate_ + average.influence_, X["x0"].to_numpy() - 0.3
    design, kernel = np.vander(offsets, 3), np.exp(-2 * offsets**2)
    solver = np.linalg.solve((design.T * kernel) @ design, design.T * kernel)
    stderr = np.linalg.norm(solver[2] * (scores - design @ (solver @ scores)))
    assert_allclose(fit.estimate_, solver[2] @ scores)
    assert_allclose(fit.stderr_, stderr, rtol=0.005)  # the fit's residuals leave their row out


@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_the_curve_follows_a_wave_that_the_learners_cannot(method):
    fit = curve(method=method).fit(X, Y, A, modifiers="x0")
    assert len(fit.labels_) == 15
    assert_allclose([fit.labels_[0], fit.labels_[-1]], X["x0"].quantile([0.1, 0.9]), atol=0.01)
    lower, upper = fit.conf_int(0.01, joint=True).T
    truth = DATA.truth["effect_curve"](np.array(fit.labels_))
    assert np.all((lower < truth) & (truth < upper))
    assert upper[0] < lower[-1]


def test_the_default_grid_holds_only_values_that_occur():
    visits = np.digitize(X["x0"], [-1, -0.3, 0.3, 1])
    assert curve().fit(X, Y, A, modifiers=visits).labels_ == [0, 1, 2, 3, 4]
    rare = np.digitize(X["x0"], [1.5, 1.9])
    assert curve().fit(X, Y, A, modifiers=rare).labels_ == [0, 1, 2]


def test_each_of_three_arms_has_a_curve():
    arm = np.random.default_rng(0).integers(3, size=len(Y))
    y = Y + (arm == 1) * X["x3"] - (arm == 2)
    fit = curve(grid=[-1, 1]).fit(X, y, arm, modifiers="x3")
    assert fit.labels_ == [(1, -1), (1, 1), (2, -1), (2, 1)]
    assert np.all(np.abs(fit.estimate_ - [-1, 1, -1, -1]) < 3 * fit.stderr_)


def test_a_grid_that_leaves_the_data_is_warned_of():
    with pytest.warns(OverlapWarning, match="outside the observed range.* at 9"):
        curve(grid=[0, 9]).fit(X, Y, A, modifiers="x0")
    with pytest.warns(OverlapWarning, match="almost no rows with treatment = 1 at 2"):
        arm = A * (X["x0"] < 1).to_numpy()
        curve(grid=[0, 2]).fit(X, Y, arm, modifiers="x0", propensity=arm.mean())


@pytest.mark.parametrize(
    ("options", "modifiers", "message"),
    [
        ({}, ["x0", "x1"], "takes one column"),
        ({}, "x2", "holds only two. Use SubgroupEffect"),
        ({}, np.array(["a", "b", "c"] * 1000), "holds categories"),
        ({"grid": 20}, "x0", "np.linspace"),
        ({"bandwidth": 0}, "x0", "positive number"),
    ],
)
def test_what_makes_no_curve_is_refused(options, modifiers, message):
    with pytest.raises(ValueError, match=message):
        curve(**options).fit(X, Y, A, modifiers=modifiers)


def test_a_point_has_the_degrees_of_freedom_of_the_rows_near_it():
    # For normal noise, Satterthwaite's rule gives 2 (Σw²)² / (3 Σw⁴) with the smoother's weights w.
    rng = np.random.default_rng(0)
    v, a = rng.uniform(-1, 1, 20_000), np.arange(20_000) % 2
    grid = np.linspace(-0.8, 0.8, 30)
    fit = curve(grid=grid, bandwidth=0.003)
    fit.fit(v[:, None], rng.normal(size=len(v)), a, modifiers=v, propensity=0.5)
    u = np.linspace(-6, 6, 1201)
    w = (3 - u**2) * np.exp(-(u**2) / 2)
    expected = 2 / 3 * (w**2).sum() ** 2 / (w**4).sum() * 0.01 * 0.003 * len(v) / 2
    found = [each.degrees_of_freedom for each in fit.result_]
    assert np.median(found) == pytest.approx(expected, rel=0.25)
    assert (fit.result_[fit.labels_[0]] - fit.result_[fit.labels_[9]]).degrees_of_freedom < 100
    wide = curve(grid=[0.0], bandwidth=1).fit(X, Y, A, modifiers="x0")
    assert wide.result_.degrees_of_freedom is None
