"""The default effect model, its intervals, and ConditionalSlope."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import skeif
from skeif.learners import DefaultRegressor, LeastSquares, Logistic, PolicyTree
from skeif.learners.effects.contrast import Contrast
from skeif.learners.effects.exponential import Exponential

LINEAR = LeastSquares(), Logistic()
NEW = pd.DataFrame(np.random.default_rng(99).normal(size=(500, 3)), columns=list("uvw"))


def stepped(X):
    return (1 + 2 * (X["v"] > 0) + 0.5 * X["w"]).to_numpy()


def study(effect=stepped, n=800, seed=0, dose=False):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("uvw"))
    u = X["u"].to_numpy()
    a = 0.5 * u + rng.normal(size=n) if dose else 1 * (rng.random(n) < expit(0.7 * u))
    return X, 2 * u + effect(X) * a + rng.normal(size=n), a


def rmse(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


@cache
def fitted(dose=False):
    estimand = skeif.ConditionalSlope if dose else skeif.ConditionalEffect
    return estimand(random_state=0).fit(*study(dose=dose))


@pytest.mark.parametrize("dose", [False, True])
def test_effects_are_near_the_truth_and_inside_their_intervals(dose):
    fit, truth = fitted(dose), stepped(NEW)
    effects, (lower, upper) = fit.predict(NEW), fit.predict_interval(NEW).T
    assert rmse(effects, truth) < 0.35 * truth.std()
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.85
    assert np.mean(upper - lower) < 1.5 * truth.std()
    assert_allclose((lower + upper) / 2, effects)
    assert (np.diff(fit.predict_interval(NEW, alpha=0.2)).ravel() < upper - lower).all()


@pytest.mark.parametrize("dose", [False, True])
def test_a_row_gets_the_same_alone_and_after_pickling(dose):
    fit = fitted(dose)
    alone = pickle.loads(pickle.dumps(fit)).predict_interval(NEW.iloc[[7], ::-1])
    assert_allclose(alone, fit.predict_interval(NEW)[[7]], rtol=1e-5)


def test_a_constant_effect_is_predicted_nearly_constant():
    fits = [
        skeif.ConditionalEffect(random_state=0).fit(*study(lambda X: 1.0, 500, seed))
        for seed in range(5)
    ]
    assert np.mean([each.predict(NEW).std() / each.stderr_ for each in fits]) < 0.5


def test_units_and_the_reference_change_only_what_they_should():
    X, y, a = study()
    scaled = skeif.ConditionalEffect(random_state=0).fit(X, 1000 * y, a)
    assert_allclose(scaled.predict_interval(NEW), 1000 * fitted().predict_interval(NEW), rtol=0.02)
    turned = skeif.ConditionalEffect(reference=1, random_state=0).fit(X, y, a)
    assert rmse(turned.predict(NEW), -stepped(NEW)) < 0.35 * stepped(NEW).std()


def test_a_row_s_own_fold_has_no_say_in_the_default_s_effects():
    X, y, a = study()
    own = fitted().folds_[2][1]
    y[own] += 5 * a[own]
    moved = skeif.ConditionalEffect(random_state=0).fit(X, y, a).effects_
    assert np.array_equal(np.flatnonzero(moved == fitted().effects_), own)


def test_keep_models_does_not_change_what_is_served():
    lean = skeif.ConditionalEffect(keep_models=False, random_state=0).fit(*study())
    assert_allclose(lean.predict_interval(NEW), fitted().predict_interval(NEW))


def test_a_rule_and_a_tree_follow_the_same_effects():
    rule = skeif.OptimalRuleValue(cost=2.0, n_orders=1, random_state=0).fit(*study())
    assert_allclose(rule.effect_models_[1].predict(NEW) + 2, fitted().predict(NEW), rtol=1e-6)
    X, y, a = study(lambda X: stepped(X) - 2)
    effects = skeif.ConditionalEffect(random_state=0).fit(X, y, a).predict(X)
    tree = skeif.ConditionalEffect(effect_model=PolicyTree(1), random_state=0).fit(X, y, a)
    leaves = tree.predict(X)
    assert "v >" in str(tree.effect_models_[1])
    assert_allclose(pd.Series(effects).groupby(leaves).transform("mean"), leaves, atol=0.05)


def test_a_regressor_of_the_user_s_is_fitted_to_the_scores():
    X, y, a = study()
    fit = skeif.ConditionalEffect(*LINEAR, DefaultRegressor(random_state=1), random_state=0)
    scores = fit.fit(X, y, a).influence_ + fit.estimate_
    assert_allclose(fit.predict(NEW), DefaultRegressor(random_state=1).fit(X, scores).predict(NEW))


def test_a_design_that_knows_more_than_the_covariates_does_not_confound_them():
    rng = np.random.default_rng(0)
    X, site = study(n=3000)[0], rng.integers(2, size=3000)
    chance = 0.2 + 0.6 * site
    a = 1 * (rng.random(3000) < chance)
    y = 3 * site + (1 + X["v"]) * a + rng.normal(size=3000)
    fit = skeif.ConditionalEffect(random_state=0).fit(X, y, a, propensity=chance)
    members = fit.effect_models_[1].predict_members(NEW)  # ignoring the site would add 1.8
    assert max(abs(np.mean(each - 1 - NEW["v"])) for each in members.values()) < 0.3


def test_several_arms_and_a_binary_outcome():
    rng, X = np.random.default_rng(0), study(n=2400)[0]
    arm = rng.choice(["a", "b", "c"], size=2400)
    y = rng.random(2400) < 0.3 + 0.6 * (arm == "c") * (X["v"] > 0)
    fit = skeif.ConditionalEffect(reference="a", cv=3, random_state=0).fit(X, y, arm)
    truth, ends = np.outer(NEW["v"] > 0, [0, 0.6]), fit.predict_interval(NEW)
    assert ends.shape == (500, 2, 2)
    assert rmse(fit.predict(NEW), truth) < 0.08
    assert np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1])) > 0.85
    assert np.abs(fit.predict_interval(NEW, alpha=1e-300)).max() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"effect_model": LeastSquares()}, "default effect_model"), ({"cv": 1}, "cv=1")],
)
def test_an_interval_that_cannot_be_given_is_refused(options, message):
    fit = skeif.ConditionalEffect(*LINEAR, random_state=0, **options).fit(*study(n=200))
    with pytest.raises(ValueError, match=message):
        fit.predict_interval(NEW)


def test_a_tuned_default_is_still_the_ensemble():
    fit = skeif.ConditionalEffect(*LINEAR, cv=2, random_state=0)
    fit.set_params(effect_model__max_rounds=0).fit(*study(n=300))
    assert fit.effect_models_[1].max_rounds == 0
    assert fit.predict_interval(NEW).shape == (500, 2)


def test_weighted_scores_have_the_r_loss():
    y, a, effect = np.random.default_rng(0).normal(size=(3, 50))
    contrast = Contrast(y, y, a)
    assert_allclose(contrast.precision * (contrast.scores - effect) ** 2, (y - effect * a) ** 2)


@pytest.mark.parametrize("extra", [None, "sample_weight", "fixed_effects"])
def test_the_average_slope_is_the_partially_linear_effect(extra):
    X, y, a = study(dose=True)
    more = {extra: 1 + np.arange(800) % 40} if extra else {}
    learners = LeastSquares(), LeastSquares()
    fit = skeif.ConditionalSlope(*learners, random_state=0).fit(X, y, a, **more)
    plain = skeif.PartiallyLinearEffect(*learners, random_state=0).fit(X, y, a, **more)
    assert (fit.estimate_, fit.stderr_) == (plain.estimate_, plain.stderr_)
    assert rmse(fit.predict(NEW), stepped(NEW)) < 0.4 * stepped(NEW).std()


def test_a_linear_slope_is_least_squares_on_the_residuals_times_the_covariates():
    X, y, a = study(dose=True)
    fit = skeif.ConditionalSlope(*[LeastSquares()] * 3, random_state=0).fit(X, y, a)
    y, a = y - fit.predictions_["outcome"], a - fit.predictions_["treatment"]
    coef = np.linalg.lstsq(np.c_[np.ones(800), X] * a.to_numpy()[:, None], y, rcond=None)[0]
    assert_allclose(fit.predict(NEW), np.c_[np.ones(500), NEW] @ coef)
    loss = np.mean((y - fit.effects_ * a) ** 2)
    table = X.assign(a=study(dose=True)[2], y=study(dose=True)[1])
    expected = -np.log([*fit.losses_.values(), loss]).sum()
    assert fit.fit(table, "y", "a").score(table) == pytest.approx(expected)


def test_a_search_chooses_the_slope_s_model():
    X, y, a = study(lambda X: X["w"].to_numpy(), dose=True)
    grid = {"effect_model": [DecisionTreeRegressor(), DummyRegressor(), LeastSquares()]}
    estimand = skeif.ConditionalSlope(LeastSquares(), LeastSquares(), cv=2, random_state=0)
    search = GridSearchCV(estimand, grid, cv=2, error_score="raise")
    assert search.fit(X.assign(a=a), y, treatment="a").best_index_ == 2


def test_a_slope_s_model_that_takes_no_weights_is_spared_the_noisiest_rows():
    estimand = skeif.ConditionalSlope(LeastSquares(), LeastSquares(), KNeighborsRegressor(25))
    fit = estimand.set_params(random_state=0).fit(*study(n=2000, dose=True))
    assert rmse(fit.predict(NEW), stepped(NEW)) < 0.6 * stepped(NEW).std()


def test_the_plot_draws_each_interval():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    rows = NEW[:40]
    ax = skeif.diagnostics.plot_effects(fitted(), rows, Figure().subplots())
    expected = fitted().predict_interval(rows)[np.argsort(fitted().predict(rows))]
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_exponential_curve_is_recovered_and_a_line_is_left_alone(sign):
    rng = np.random.default_rng(0)
    X, slopes, noise = (
        rng.normal(size=(600, 4)),
        np.array([0.6, 0.3, 0, -0.4]),
        rng.normal(size=600),
    )
    curve = Exponential.fit(X, 50 + sign * 3 * np.exp(X @ slopes) + 0.1 * noise, np.ones(600))
    at_zero = curve.predict(np.zeros((1, 4)))[0]  # its factor is that at the columns' means
    assert_allclose([*curve.slopes, curve.offset, at_zero], [*slopes, 50, 50 + sign * 3], atol=0.05)
    assert curve.loss == pytest.approx(0.01, rel=0.2)
    far = curve.predict(np.array([[1e3, 0, 0, 0]]))  # a typing error must not explode
    assert abs(far - 50) < 3 * np.abs(curve.predict(X) - 50).max()
    assert Exponential.fit(X, X @ slopes + noise, np.ones(600)) is None


def test_noise_that_grows_with_the_outcome_weighs_its_rows_down():
    noise, a = np.random.default_rng(0).normal(size=(2, 20_000))
    expected = np.linspace(0, 1, 20_000)
    spread = np.where(expected > 0.8, 10, 1)
    found = Contrast(expected + spread * noise, spread * noise, a).steadiness(np.ones(20_000))
    assert_allclose(found, 1 / spread**2, rtol=0.15)
    assert (Contrast(expected + noise, noise, a).steadiness(np.ones(20_000)) == 1).all()


def experiment(count):
    rng = np.random.default_rng(0)
    return rng.normal(size=(count, 3)), rng.integers(0, 2, count), rng


def test_the_effects_on_a_rare_event_are_not_drawn_towards_zero():
    X, a, rng = experiment(2000)
    y = 1.0 * (rng.random(2000) < 0.005 + 0.015 * a)
    fit, plain = skeif.ConditionalEffect(random_state=0).fit(X, y, a), y[a == 1].mean()
    plain -= y[a == 0].mean()
    assert_allclose([fit.predict(X).mean(), fit.effects_.mean()], plain, rtol=0.2)


def test_a_difference_of_risks_is_at_most_one_and_lies_in_its_interval():
    X, a, rng = experiment(600)
    y = 1 * (rng.random(600) < expit(4 * X[:, 0] * (2 * a - 1)))
    fit = skeif.ConditionalEffect(random_state=0).fit(X, y, a)
    effects, (lower, upper) = fit.predict(X), fit.predict_interval(X).T
    assert np.abs(np.r_[effects, fit.effects_]).max() == 1
    assert ((lower <= effects) & (effects <= upper)).all()


@pytest.mark.parametrize("few", ["events", "clusters"])
def test_one_effect_for_all_has_an_interval_as_wide_as_the_average_s(few):
    X, a, rng = experiment(600)
    y, clusters = a * (np.arange(600) < 6), None
    if few == "clusters":
        clusters = np.arange(600) % 6
        y = a * rng.normal(size=6)[clusters] + rng.normal(size=600) / 4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skeif.exceptions.SkeifWarning)
        fit = skeif.ConditionalEffect(random_state=0).fit(X, y, a, clusters=clusters)
    assert_allclose(np.diff(fit.predict_interval(X)).mean(), np.ptp(fit.conf_int()), rtol=0.05)


def test_the_plot_refuses_the_reference_as_its_level():
    with pytest.raises(ValueError, match="Leave level out"):
        skeif.diagnostics.plot_effects(fitted(), None, level=fitted().reference_)


def test_a_long_tail_that_is_the_same_in_every_row_weighs_none_down():
    rng = np.random.default_rng(0)
    noise, a = rng.lognormal(0, 1.5, 2000), rng.normal(size=2000)
    contrast = Contrast(np.linspace(0, 1, 2000) + noise, noise - noise.mean(), a)
    assert (contrast.steadiness(np.ones(2000)) == 1).all()
