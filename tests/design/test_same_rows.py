"""Results combine if, and only if, they come from the same rows in the same order."""

import numpy as np
import pandas as pd
import pytest

from skeif import AverageTreatmentEffect, Estimate, Mean
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares


def users(n=600):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=["before", "earlier", "spend", "time"])
    clicked = rng.random(n) < 0.3
    table["clicked"], table["bought"] = 1 * clicked, 1 * rng.permutation(clicked)
    return table.assign(id=range(n), arm=rng.integers(2, size=n))


def shuffled(table):
    return table.sample(frac=1, random_state=0, ignore_index=True).assign(id=range(len(table)))


def effect(table, covariate, metric):
    fit = AverageTreatmentEffect(LeastSquares(), cv=1)
    return fit.fit(table[[covariate]], table[metric], table["arm"], propensity=0.5).result_


def mean(table, y):
    return Mean().fit(table, y).result_


@pytest.mark.parametrize("metrics", [("spend", "time"), ("clicked", "bought")])
def test_metrics_with_their_own_covariates_combine(metrics):
    first, second = effect(users(), "before", metrics[0]), effect(users(), "earlier", metrics[1])
    both = Estimate.stack({"first": first, "second": second})
    expected = np.cov(first.influence, second.influence) / 600
    np.testing.assert_allclose(both.covariance, expected)


def test_two_columns_of_one_table_combine_though_each_is_the_others_only_covariate():
    table = users()[["id", "spend", "time"]]
    gap = mean(table, "spend") - mean(table, "time")
    assert gap.stderr == pytest.approx((table["spend"] - table["time"]).sem())


@pytest.mark.parametrize("counter", [np.arange(600), -np.arange(600), np.arange(600) // 50])
@pytest.mark.parametrize("y", ["spend", "clicked"])
def test_a_fresh_counter_does_not_vouch_for_shuffled_rows(counter, y):
    first, second = users().assign(id=counter), shuffled(users()).assign(id=counter)
    with pytest.raises(ValueError, match="another order"):
        mean(first, y) - mean(second, y)


def test_another_outcome_of_shuffled_rows_is_doubted():
    with pytest.warns(SkeifWarning, match="another order"):
        mean(users(), "spend") - mean(shuffled(users()), "time")


@pytest.mark.parametrize(
    "cycle", [np.arange(600) % 7, np.arange(600) % 60 == 3, np.arange(600) // 3 % 2]
)
def test_a_column_that_repeats_in_a_cycle_does_not_vouch_for_shuffled_rows(cycle):
    first, second = (each.assign(id=cycle) for each in (users(), shuffled(users())))
    with pytest.raises(ValueError, match="another order"):
        mean(first, "spend") - mean(second, "spend")
    with pytest.warns(SkeifWarning, match="another order"):
        mean(first, "spend") - mean(second, "time")


def test_a_column_that_is_constant_within_units_does_not_vouch_for_their_rows():
    table = users().assign(id=np.arange(600) // 4)
    table["school"] = np.random.default_rng(1).normal(size=150)[table["id"]]
    by_spending = table.sort_values(["id", "spend"], ignore_index=True)
    with pytest.warns(SkeifWarning, match="another order"):
        mean(table, "spend") - mean(by_spending, "spend")
