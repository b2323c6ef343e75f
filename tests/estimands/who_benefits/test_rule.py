"""Costs, budgets and gains of a learned rule."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.tree import DecisionTreeRegressor

import skeif
from skeif.calculus import gateaux
from skeif.datasets import make_varying_effect
from skeif.learners import LeastSquares, Logistic, PolicyTree

DATA = make_varying_effect(1000, random_state=0)
X, Y, A = DATA.X, DATA.y, DATA.roles["treatment"]


def rule(effect_model=None, **options):
    learners = LeastSquares(), Logistic(), effect_model or LeastSquares()
    return skeif.OptimalRuleValue(*learners, random_state=0, **options)


# These budgets hold no whole number of rows: one that ends with a tie has no derivative.
@pytest.mark.parametrize(
    ("budget", "minimize"), [(None, False), (0.33, False), (0.33, True), (0.99, True)]
)
def test_value_and_gains_are_those_of_filling_the_budget_by_hand(budget, minimize):
    rng, n, sign, costs = np.random.default_rng(0), 240, 1 - 2 * minimize, np.array([0.1, 0.3, 0.6])
    x, arm = rng.integers(4, size=n), rng.integers(3, size=n)
    y = sign * (x * (arm == 1) + 2 * (x == 1) * (arm == 2) - (arm > 0) + 0.5 * rng.normal(size=n))
    fit = rule(
        DecisionTreeRegressor(), cost=dict(enumerate(costs)), budget=budget, minimize=minimize, cv=3
    )
    fit.fit(x[:, None], y, arm, propensity={0: 1 / 3, 1: 1 / 3})
    table = fit.predictions_
    mu = table[[f"outcome[{a}]" for a in range(3)]].to_numpy()
    scores = sign * (mu + 3 * (arm[:, None] == range(3)) * (y[:, None] - mu)) - costs
    benefits = table.filter(like="benefit").to_numpy()
    best, benefit = 1 + benefits.argmax(axis=1), benefits.max(axis=1)
    lift, later = scores[np.arange(n), best] - scores[:, 0], [test for _, test in fit.folds_[1:]]

    def by_hand(_, weights):
        total, counted = 0, np.concatenate(later)
        for rows in later:
            left = (budget or 1) * weights[rows].sum()
            for level in sorted(set(benefit[rows][benefit[rows] > 0]), reverse=True):
                tied = rows[benefit[rows] == level]
                spent = min(left, weights[tied].sum())
                total += spent * np.average(lift[tied], weights=weights[tied])
                left -= spent
        constant = np.average(scores[counted], weights=weights[counted], axis=0)
        value = constant[0] + total / weights[counted].sum()
        return [sign * value, *(value - constant)]

    assert_allclose([fit.estimate_, *fit.gain_.value], by_hand(None, np.ones(n)))
    influence = np.column_stack([fit.influence_, fit.gain_.influence])
    assert_allclose(influence, gateaux(by_hand, table), atol=1e-6)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_a_rule_that_treats_nobody_gains_exactly_nothing_over_that(method):
    fit = rule(cost=100, method=method).fit(X, Y, A)
    assert not fit.predict(X).any()
    assert (fit.gain_[0].value, fit.gain_[0].stderr) == (0, 0)
    assert abs(fit.gain_[1].value - 99.75) < 3 * fit.gain_[1].stderr


def test_the_gain_is_less_noisy_than_a_difference_from_a_mean_over_all_rows():
    y = Y + 5 * X["x3"]
    fit = rule().fit(X, y, A)
    everyone = skeif.PotentialOutcomeMean(level=1).fit(X, y, A, predictions=fit.predictions_)
    assert fit.gain_[1].stderr < 0.7 * (fit.result_ - everyone.result_).stderr


def test_predict_treats_where_the_effect_exceeds_the_cost():
    effects = skeif.ConditionalEffect(LeastSquares(), Logistic(), LeastSquares(), random_state=0)
    effects = effects.fit(X, Y, A).predict(X)
    assert np.array_equal(rule().fit(X, Y, A).predict(X), effects > 0)
    assert np.array_equal(rule(cost=0.4).fit(X, Y, A).predict(X), effects > 0.4)
    assert np.array_equal(rule(cost=0.1, minimize=True).fit(X, Y, A).predict(X), effects < -0.1)
    limited = rule(budget=0.2).fit(X, Y, A)
    assert np.array_equal(limited.predict(X), effects > np.quantile(effects, 0.8))
    assert limited.predict(X.iloc[[effects.argmax()]]) == [1]


def test_a_budget_holds_among_ties_and_under_weights():
    assert rule(PolicyTree(1), budget=0.15).fit(X, Y, A).predict(X).sum() == 150
    weights = 1 + 3 * X["x2"]
    treated = rule(budget=0.2).fit(X, Y, A, sample_weight=weights).predict(X)
    assert 0.195 < np.average(treated, weights=weights) <= 0.2


def test_predictions_for_one_cost_do_not_stand_in_for_another_s_rule():
    shared = rule().fit(X, Y, A).predictions_
    alone, reusing = (rule(cost=0.4).fit(X, Y, A, predictions=p) for p in (None, shared))
    assert_allclose(reusing.gain_.value, alone.gain_.value)


def test_a_tree_reads_text_and_answers_in_the_user_s_words():
    table = pd.DataFrame({"region": np.where(X["x0"] > 0, "north", "south"), "x1": X["x1"]})
    fit = skeif.OptimalRuleValue(effect_model=PolicyTree(1), cost=0.25, cv=2, random_state=0)
    fit.fit(table, Y, np.where(A, "drug", "placebo"))
    assert "region is" in str(fit.effect_models_["drug"])
    assert np.array_equal(fit.predict(table) == "drug", table["region"] == "north")
    assert fit.gain_.labels == ["placebo", "drug"]
    assert fit.summary().attrs["facts"]["cost"] == "0.25"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 20}, "For 20%, use 0.2"),
        ({"budget": 0}, "above 0"),
        ({"cost": np.nan}, "finite number"),
        ({"cost": np.ones(1000)}, "finite number"),
        ({"cost": {"drug": 1}}, "'drug' is not one of the levels 0, 1"),
        ({"minimize": "yes"}, "minimize"),
    ],
)
def test_a_goal_without_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rule(**options).fit(X, Y, A)
