"""The part of `score` that judges `effect_model`."""

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeRegressor

import skeif
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic

pytestmark = pytest.mark.filterwarnings("ignore::skeif.exceptions.OverlapWarning")
CLASSES = skeif.ConditionalEffect, skeif.OptimalRuleValue, skeif.RankingCurve
CANDIDATES = [DecisionTreeRegressor(), DummyRegressor(), LeastSquares()]


def trial(n=1500, seed=0, arms=2):
    """The effect is linear, and the probability of the first arm is known."""
    rng = np.random.default_rng(seed)
    table = skeif.datasets.make_varying_effect(n, random_state=seed).X[["x0", "x1"]]
    p = np.where(table["x1"] > 0, 0.35, 0.6)
    a = (rng.random(n) > p) * rng.integers(1, arms, size=n)
    return table.assign(p=p, a=a, y=a * table["x0"] + table["x1"] + rng.normal(size=n))


def make(cls, **options):
    return cls(LeastSquares(), Logistic(), LeastSquares(), cv=3, random_state=0, **options)


@pytest.mark.parametrize("cls", CLASSES)
@pytest.mark.parametrize("known", [None, {0: "p"}, "array"])
def test_a_search_prefers_the_right_model_to_a_rough_and_a_flat_one(cls, known):
    table = trial()
    known = 1 - table["p"].to_numpy() if known == "array" else known
    search = GridSearchCV(make(cls), {"effect_model": CANDIDATES}, cv=2, error_score="raise")
    search.fit(table.drop(columns="y"), table["y"], treatment="a", propensity=known)
    assert search.best_index_ == 2


@pytest.mark.parametrize("cls", CLASSES)
def test_the_fit_s_own_score_judges_it_too(cls):
    table = trial()
    stored = skeif.AverageTreatmentEffect(LeastSquares(), Logistic(), cv=3, random_state=0)
    stored = stored.fit(table, "y", "a").predictions_
    for options, given in ({"keep_models": False}, None), ({}, stored):
        fits = [make(cls, **options).set_params(effect_model=each) for each in CANDIDATES]
        with pytest.warns(SkeifWarning, match="own out-of-fold score"):
            scores = [each.fit(table, "y", "a", predictions=given).score(table) for each in fits]
        assert np.argmax(scores) == 2


def test_it_is_the_squared_error_of_the_residuals_by_hand():
    table = trial(arms=3).drop(columns="p")
    fit = make(skeif.ConditionalEffect).fit(table, "y", "a")
    mu, pi = (fit.predictions_.filter(like=each).to_numpy() for each in ("outcome", "propensity"))
    surprise = (table["a"].to_numpy()[:, None] == [1, 2]) - pi[:, 1:]
    residual = table["y"] - (pi * mu).sum(axis=1) - (fit.effects_ * surprise).sum(axis=1)
    expected = -np.log([*fit.losses_.values(), np.mean(residual**2)]).sum()
    assert fit.score(table) == pytest.approx(expected)


@pytest.mark.parametrize("known", [0.5, "p", {0: "p"}])
def test_a_known_propensity_is_read_again(known):
    table = trial()
    if known == "p":  # a bare column is the treated arm's probability
        table["p"] = 1 - table["p"]
    fit = make(skeif.ConditionalEffect).fit(table, "y", "a", propensity=known)
    e, (mu0, mu1) = (
        fit.predictions_["propensity[1]"],
        fit.predictions_.filter(like="outcome").T.values,
    )
    residual = table["y"] - e * mu1 - (1 - e) * mu0 - fit.effects_ * (table["a"] - e)
    expected = -np.log([*fit.losses_.values(), np.mean(residual**2)]).sum()
    assert fit.score(table) == pytest.approx(expected)


def test_costs_and_directions_do_not_change_it():
    table, new = trial(), trial(seed=1)
    plain = make(skeif.OptimalRuleValue).fit(table, "y", "a").score(new)
    other = make(skeif.OptimalRuleValue, cost=0.7, minimize=True).fit(table, "y", "a")
    assert other.score(new) == pytest.approx(plain)


def test_new_rows_judge_the_model_that_predict_uses():
    table, new = trial(), trial(seed=1)
    estimand = skeif.ConditionalEffect(DummyRegressor(), cv=3, random_state=0)
    scores, losses = [], []
    for model in DecisionTreeRegressor(max_depth=3), LeastSquares():
        fit = estimand.set_params(effect_model=model).fit(table, "y", "a", propensity=0.5)
        arms = zip(fit.models_["outcome[0]"], fit.models_["outcome[1]"], strict=True)
        means = np.array([(one.constant_ + other.constant_).ravel() / 2 for one, other in arms])
        residual = (new["y"] - fit.predict(new) * (new["a"] - 0.5)).to_numpy() - means
        scores, losses = [*scores, fit.score(new)], [*losses, np.mean(residual**2)]
    assert np.diff(scores) == pytest.approx(-np.diff(np.log(losses)))
