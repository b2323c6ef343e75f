"""A rule with a cost for each row, and a cap on what it spends."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from sklearn.tree import DecisionTreeRegressor

import skeif
from skeif.calculus import gateaux
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, PolicyTree

N = 2000
RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=N), "price": RNG.uniform(0.1, 1.5, N)})
A, EFFECT = RNG.integers(2, size=N), 1 + 0.5 * X["x"]
Y = X["x"] + A * EFFECT + 0.2 * RNG.normal(size=N)


def fit(table=X, effect_model=None, **options):
    options = {"cost": "price", "random_state": 0} | options
    rule = skeif.OptimalRuleValue(LeastSquares(), None, effect_model or LeastSquares(), **options)
    return rule.fit(table, Y.to_numpy(), A, propensity=0.5)


def best_shares(benefits, costs, weights, spend):
    """Each arm's share of each row, by linear programming."""
    count, width = benefits.shape
    solved = linprog(
        -(weights[:, None] * benefits).ravel(),
        A_ub=(weights[:, None] * costs).reshape(1, -1) / weights.sum(),
        b_ub=[spend],
        A_eq=np.kron(np.eye(count), np.ones(width)),
        b_eq=np.ones(count),
    )
    return solved.x.reshape(count, width)


@pytest.mark.parametrize(("spend", "minimize"), [(0.213, False), (0.317, True), (9, False)])
def test_value_and_influence_are_those_of_a_linear_programme(spend, minimize):
    rng, n, sign = np.random.default_rng(0), 210, 1 - 2 * minimize
    x, arm = rng.integers(4, size=n), rng.integers(3, size=n)
    table = pd.DataFrame({"x": x, "call": np.array([0.2, 0.9, 0.6, 1.3])[x]})
    y = sign * (0.7 * x * (arm == 1) + (1 + x % 2) * (arm == 2) + 0.3 * rng.normal(size=n))
    options = {"cost": {0: 0.05, 1: 0.35, 2: "call"}, "spend": spend, "minimize": minimize}
    rule = skeif.OptimalRuleValue(LeastSquares(), None, DecisionTreeRegressor(), cv=3, **options)
    rule.set_params(random_state=0).fit(table, y, arm, propensity={0: 1 / 3, 1: 1 / 3})
    stored = rule.predictions_
    costs = np.column_stack([np.full(n, 0.05), np.full(n, 0.35), table["call"]])
    mu = stored[[f"outcome[{a}]" for a in range(3)]].to_numpy()
    scores = sign * (mu + 3 * (arm[:, None] == range(3)) * (y[:, None] - mu)) - costs
    benefits = np.column_stack([np.zeros(n), stored.filter(like="benefit")])
    benefits[:, 2] -= table["call"]
    later = [test for _, test in rule.folds_[1:]]

    def by_hand(_, weights):
        total = 0
        for rows in later:  # rows with the same x share a decision
            first = rows[np.unique(x[rows], return_index=True)[1]]
            sizes = np.bincount(x[rows], weights[rows])
            shares = best_shares(benefits[first], costs[first], sizes / sizes.sum(), spend)
            total += weights[rows] @ (shares[x[rows]] * scores[rows]).sum(axis=1)
        return sign * total / weights[np.concatenate(later)].sum()

    assert_allclose(rule.estimate_, by_hand(None, np.ones(n)))
    assert_allclose(rule.influence_, gateaux(by_hand, stored), atol=1e-5)


def test_without_a_cap_a_row_is_treated_if_its_effect_exceeds_its_own_cost():
    rule = fit()
    assert np.mean(rule.predict(X) == (X["price"] < EFFECT)) > 0.98
    assert abs(rule.gain_[0].value - np.maximum(EFFECT - X["price"], 0).mean()) < 0.03
    assert not rule.predict(X.assign(price=50.0)).any()
    assert rule.summary().attrs["heading"]["cost"] == "price"


def test_a_constant_column_is_that_number():
    table = X.assign(price=0.8)
    named, number = fit(table, spend=0.2), fit(table, cost=0.8, budget=0.25)
    assert_allclose(named.gain_.value, number.gain_.value)
    assert np.array_equal(named.predict(table), number.predict(table))


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_the_served_rule_spends_its_cap_as_well_as_can_be_and_row_by_row(container):
    rule = pickle.loads(pickle.dumps(fit(container(X), spend=0.15)))
    treated, benefit = rule.predict(container(X)), EFFECT - X["price"]
    assert 0.149 < np.mean(treated * X["price"]) <= 0.15
    order = np.argsort(-benefit / X["price"]).to_numpy()
    best = benefit[order][X["price"][order].cumsum() <= 0.15 * N].sum() / N
    assert np.mean(treated * benefit) > 0.995 * best
    assert abs(rule.gain_[0].value - best) < 3 * rule.gain_[0].stderr
    alone = [rule.predict(container(X[i : i + 1].reset_index(drop=True))) for i in range(40)]
    assert np.array_equal(np.ravel(alone), treated[:40])


def test_a_cap_on_dask_is_that_in_memory():
    with dask.config.set(scheduler="synchronous"):
        large = fit(dd.from_pandas(X, 3), spend=0.15)
        assert np.array_equal(large.predict(dd.from_pandas(X, 2)), fit(spend=0.15).predict(X))


def test_free_rows_are_treated_even_if_nothing_may_be_spent():
    table = X.assign(price=X["price"] * (X["x"] < 1))
    assert np.array_equal(fit(table, spend=0).predict(table), X["x"] >= 1)


def test_a_policy_tree_splits_on_the_benefit_after_each_row_s_cost():
    table = X.assign(price=np.where(X["price"] > 0.8, 9.0, 0.0))
    rule = fit(table, PolicyTree(1))
    assert "price" in str(rule.effect_models_[1])
    assert np.array_equal(rule.predict(table), table["price"] == 0)


def test_a_row_s_position_never_decides():
    table = pd.DataFrame({"x": 1 * (X["x"] > 0), "price": 0.5})
    with pytest.warns(SkeifWarning, match="part of the cap goes unused"):
        assert not fit(table, spend=0.1).predict(table).any()
    named = table.set_axis(7 * np.arange(N) + 3)
    rule = fit(named, spend=0.1)
    assert rule.predict(named).mean() == pytest.approx(0.2)
    assert np.array_equal(rule.predict(named[::-1])[::-1], rule.predict(named))
    with pytest.warns(SkeifWarning, match="none of them is treated"):
        assert not rule.predict(pl.from_pandas(table)).any()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (X, {"cost": "prize"}, "Did you mean 'price'"),
        (X.to_numpy(), {}, "Pass a data frame"),
        (X.assign(price=X["price"].where(X["x"] < 2)), {}, "cost is missing or infinite"),
        (X.assign(price=X["price"] * A), {}, "records what was spent"),
        (X, {"spend": -1}, "zero or more"),
        (X, {"spend": 0.1, "cost": 0}, "cost is zero"),
        (X, {"spend": 0.1, "budget": 0.2}, "takes only one"),
        (X, {"spend": 0.1, "cost": {0: 0.2, 1: "price"}}, "that the cheapest levels cost"),
    ],
)
def test_costs_and_caps_without_meaning_are_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        fit(table, **options)


def test_new_rows_need_their_costs():
    with pytest.raises(ValueError, match="price"):
        fit().predict(X[["x"]])
