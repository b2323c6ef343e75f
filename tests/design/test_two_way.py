"""Two-way clusters, against pyfixest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold

import skeif
from skeif import Estimate, Mean, PartiallyLinearEffect
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares
from tests.common.cases import effect


def firms_and_years():
    rng, n = np.random.RandomState(0), 600
    firm, year = rng.randint(30, size=n), rng.randint(12, size=n)
    x, a, noise = (
        rng.normal(size=30)[firm] + rng.normal(size=12)[year] + rng.normal(size=n) for _ in range(3)
    )
    columns = {"firm": firm, "year": year, "w": rng.uniform(1, 3, n), "x": x, "a": a + x}
    return pd.DataFrame(columns | {"y": a + 2 * x + noise * (1 + abs(a))})


TABLE = firms_and_years()
BOTH = TABLE[["firm", "year"]]


def fit(cv=1, **arguments):
    slope = PartiallyLinearEffect(LeastSquares(), LeastSquares(), cv=cv, random_state=0)
    return slope.fit(TABLE[["x"]], TABLE["y"], TABLE["a"], **{"clusters": BOTH} | arguments)


# From pyfixest 0.60: feols with vcov={"CRV1": "firm+year"} and ssc(k_adj=False).
def test_intervals_are_those_of_pyfixest():
    assert_allclose(Mean().fit(TABLE, "y", clusters=BOTH).conf_int(), [-3.54080098, 0.96635053])
    assert_allclose(fit().conf_int(), [0.75464805, 1.69567648])
    assert_allclose(fit(sample_weight=TABLE["w"]).conf_int(), [0.71866886, 1.69146249])
    assert "two-way clusters, 30 by 12; 11 degrees of freedom" in str(fit().summary())


@pytest.mark.parametrize("order", [["firm", "year"], ["year", "firm"]])
def test_with_fixed_effects_it_lies_between_the_two_corrections_of_pyfixest(order):
    found = fit(fixed_effects=BOTH, clusters=TABLE[order])
    assert found.estimate_ == pytest.approx(1.098212004)
    assert 0.14507862 < found.stderr_ < 0.14532143


def test_names_columns_and_arrays_are_read_alike():
    firm, year = BOTH.to_numpy().T
    forms = [
        ["firm", "year"],
        ("year", "firm"),
        BOTH.to_numpy(),
        [firm, year],
        [BOTH["firm"], year],
    ]
    for clusters in forms:
        assert Mean().fit(TABLE, "y", clusters=clusters).stderr_ == pytest.approx(1.023894115)
    one_way = [Mean().fit(TABLE, "y", clusters=each) for each in (list(firm), ["firm"], "firm")]
    assert len({each.stderr_ for each in one_way}) == 1
    with pytest.raises(ValueError, match="two for two-way clusters, but has 3"):
        Mean().fit(TABLE, "y", clusters=["firm", "year", "x"])


@pytest.mark.parametrize("order", [["firm", "year"], ["year", "firm"]])
def test_an_average_effect_takes_the_fixed_effects_of_either_way(order):
    table = TABLE[["x", "y", "firm", "year"]].assign(a=np.arange(600) % 2)
    found = effect().fit(table, "y", "a", fixed_effects="firm", clusters=order)
    assert found.description_.facts["design"].startswith("two-way clusters")
    assert len(found.folds_) == 9


def test_nested_ways_are_the_coarser_one():
    nested = BOTH.assign(year=BOTH["firm"] // 2)
    assert fit(3, clusters=nested).stderr_ == fit(3, clusters=nested["year"]).stderr_


def test_folds_share_neither_cluster_and_train_on_all_other_rows():
    first = fit(cv=3)
    assert len(first.folds_) == 9
    assert sorted(np.concatenate([test for _, test in first.folds_])) == list(range(600))
    for train, test in first.folds_:
        shares = [BOTH[way].isin(BOTH[way][test]) for way in BOTH]
        assert list(train) == list(np.flatnonzero(~(shares[0] | shares[1])))
    assert fit(cv=first.folds_).estimate_ == pytest.approx(first.estimate_)
    with pytest.raises(ValueError, match="share neither"):
        fit(cv=GroupKFold(3))
    with pytest.raises(ValueError, match="at least 15 clusters in each way, but there are 12"):
        fit(cv=15)


def test_cross_fitting_leaves_half_the_effective_number_of_clusters_as_degrees_of_freedom():
    rng, ways = np.random.default_rng(0), list(np.divmod(np.arange(22_500), 150))
    x, a, y = rng.normal(size=(3, 22_500)) + sum(rng.normal(size=(3, 150))[:, way] for way in ways)
    found, plain = (
        PartiallyLinearEffect(LeastSquares(), LeastSquares(), cv=cv, random_state=0)
        .fit(x, y, a, clusters=ways)
        .result_
        for cv in (3, 1)
    )
    totals = np.concatenate([np.bincount(way, found.influence) for way in ways]) / 22_500
    effective = found.stderr**4 / ((totals**2 * 150 / 149) ** 2).sum()
    assert found.degrees_of_freedom == pytest.approx(effective / 2)
    assert found.degrees_of_freedom < plain.degrees_of_freedom == 149
    assert (0 * plain + found).conf_int() == pytest.approx(found.conf_int())
    assert fit(cv=3).result_.degrees_of_freedom == 4  # the fewest


def test_a_variance_that_cancels_gives_way_to_the_larger_one_way_variance():
    first, second = np.divmod(np.arange(400), 20)
    y = (-1.0) ** (
        first + second
    ) + first / 100  # a chessboard, whose rows and columns sum to little
    with pytest.warns(SkeifWarning, match="negative or nearly zero"):
        found = Mean().fit(None, y, clusters=[first, second])
    assert found.stderr_ == pytest.approx(Mean().fit(None, y, clusters=first).stderr_)
    other = Mean().fit(None, y + second / 3, clusters=[first, second]).result_
    both = Estimate.stack({"cancels": found.result_, "other": other})
    assert_allclose(np.diag(both.covariance), [found.stderr_**2, other.stderr**2])
    assert np.linalg.eigvalsh(both.covariance).min() > 0


def test_the_bootstrap_draws_both_ways():
    found = skeif.bootstrap(Mean(), TABLE, "y", clusters=["firm", "year"], random_state=0)
    # Owen's variance adds the three terms, where the formula takes the third away.
    centred = TABLE["y"] - TABLE["y"].mean()
    terms = [
        (centred.groupby(by).sum() ** 2).sum()
        for by in (BOTH.firm, BOTH.year, [BOTH.firm, BOTH.year])
    ]
    assert found.stderr == pytest.approx(np.sqrt(sum(terms)) / 600, rel=3 / np.sqrt(400))
