from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks

from skeif.learners import PolicyTree


def mixed_table(seed, n=30):
    """Numbers with ties, numbers with gaps, and text with gaps; then a target and weights."""
    rng = np.random.default_rng(seed)
    columns = {
        "age": rng.integers(7, size=n),
        "income": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n).round(1)),
        "region": rng.choice(np.array(["north", "south", "east", None]), n),
    }
    return pd.DataFrame(columns), rng.normal(size=n) + 0.2, rng.uniform(0.2, 3, n)


def every_split(table):
    for _, column in table.items():
        if column.dtype.kind in "if":
            for value in column.dropna().unique():
                yield (column <= value).to_numpy()
                yield ((column <= value) | column.isna()).to_numpy()
        else:
            labels = column.fillna("gap")
            for size in (1, 2):
                yield from (labels.isin(s).to_numpy() for s in combinations(set(labels), size))


def brute_force(splits, rewards, rows, depth, least):
    best = max(rewards[rows].sum(), 0)
    for left in splits if depth else ():
        sides = rows & left, rows & ~left
        if min(map(np.count_nonzero, sides)) >= least:
            best = max(best, sum(brute_force(splits, rewards, s, depth - 1, least) for s in sides))
    return best


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("depth", "least"), [(1, 1), (2, 1), (2, 5)])
def test_no_tree_is_worth_more(seed, depth, least):
    table, y, weights = mixed_table(seed)
    predicted = PolicyTree(depth, least).fit(table, y, weights).predict(table)
    splits = np.unique(list(every_split(table)), axis=0)
    best = brute_force(splits, weights * y, np.ones(len(y), bool), depth, least)
    assert_allclose((weights * y)[predicted > 0].sum(), best)
    for value in np.unique(predicted):
        leaf = predicted == value
        assert leaf.sum() >= least
        assert_allclose(value, np.average(y[leaf], weights=weights[leaf]))


def test_it_finds_an_interaction_that_no_single_split_shows_and_prints_it():
    table = pd.DataFrame({"age": [20, 20, 40, 40] * 10, "plan": ["basic", "plus"] * 20})
    tree = PolicyTree().fit(table, [1, -2, -1, 2] * 10)
    assert str(tree).splitlines() == [
        "if age <= 30 and plan is 'plus': do not treat (benefit -2, 25.0% of rows)",
        "if age <= 30 and plan is not 'plus': treat (benefit 1, 25.0% of rows)",
        "if age > 30 and plan is 'plus': treat (benefit 2, 25.0% of rows)",
        "if age > 30 and plan is not 'plus': do not treat (benefit -1, 25.0% of rows)",
    ]
    assert str(PolicyTree().fit(table, [1, 2, 3, 2] * 10)).startswith("everyone: treat")
    assert str(PolicyTree(max_depth=3)) == "PolicyTree(max_depth=3)"


def test_weights_count_as_copies_and_the_order_of_rows_does_not_count():
    table, y, _ = mixed_table(0, 80)
    copies = np.random.default_rng(0).integers(4, size=80)
    rows = np.repeat(np.arange(80), copies)[::-1]
    weighted = PolicyTree(min_samples_leaf=1).fit(table, y, 1e-9 * copies)
    assert str(weighted) == str(PolicyTree(min_samples_leaf=1).fit(table.iloc[rows], y[rows]))


def test_many_values_and_levels_are_searched_over_the_stated_candidates():
    rng = np.random.default_rng(0)
    x, store = rng.random(5000), rng.integers(40, size=5000)
    table = pd.DataFrame({"x": x, "store": [f"s{each}" for each in store]})
    wanted = (x > 0.3) & (store % 3 == 0)
    treated = PolicyTree().fit(table, wanted - 0.5).predict(table) > 0
    assert np.mean(treated != wanted) < 1 / 256


def test_a_deeper_tree_finds_what_needs_three_conditions():
    X = np.random.default_rng(0).integers(2, size=(400, 4))
    y = X[:, :3].all(axis=1) - 0.3
    assert np.array_equal(PolicyTree(3).fit(X, y).predict(X) > 0, y > 0)


def test_dates_and_what_the_fit_never_saw():
    day = pd.date_range("2024-01-01", periods=40)
    by_day = PolicyTree(1).fit(pd.DataFrame({"day": day}), (day >= "2024-01-13") - 0.5)
    assert "day > 2024-01-12" in str(by_day)
    assert_allclose(by_day.predict(pd.DataFrame({"day": [day[0], pd.NaT]})), [-0.5, 0.5])
    plans = pd.DataFrame({"plan": pd.Categorical(["basic"] * 30 + ["plus"] * 10)})
    by_plan = PolicyTree(1).fit(plans, [-1] * 30 + [1] * 10)
    assert_allclose(by_plan.predict(pd.DataFrame({"plan": ["plus", "new", None]})), [1, -1, -1])


def test_bad_input_is_refused():
    table, y, _ = mixed_table(0)
    with pytest.raises(ValueError, match="max_depth"):
        PolicyTree(max_depth=0).fit(table, y)
    with pytest.raises(ValueError, match="NaN"):
        PolicyTree().fit(table, y * np.nan)
    tree = PolicyTree(1, 1).fit(table[["age"]], table["age"] - 2.5)
    with pytest.raises(ValueError, match="age held numbers in fit"):
        tree.predict(pd.DataFrame({"age": ["old"]}))


@parametrize_with_checks([PolicyTree()])
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)
