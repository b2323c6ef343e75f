"""`summary(fdr=True)`, against the example in Benjamini and Hochberg's paper."""

import numpy as np
import pytest
from scipy import special

from skeif import AverageTreatmentEffect, Estimate, MultipleImputation, PotentialOutcomeMean
from skeif.learners import LeastSquares

PVALUES = np.array([1, 4, 19, 95, 201, 278, 298, 344, 459, 3240, 4262, 5719, 6528, 7590, 1e4]) / 1e4


def with_pvalues(pvalues, null=0.0):
    influence = np.tile([[1.0], [-1.0]], (5000, len(pvalues)))
    stderr = Estimate(np.zeros(len(pvalues)), influence).stderr
    return Estimate(-special.ndtri(pvalues / 2) * stderr, influence, null=null)


def test_four_of_the_fifteen_are_discoveries_in_any_order():
    order = np.random.default_rng(0).permutation(15)
    found = with_pvalues(PVALUES[order]).summary(fdr=True)["qvalue"].to_numpy()[np.argsort(order)]
    by_hand = [min(PVALUES[j] * 15 / (j + 1) for j in range(i, 15)) for i in range(15)]
    assert found == pytest.approx(by_hand)
    assert list(found < 0.05) == [True] * 4 + [False] * 11


def test_an_entry_with_no_test_is_not_counted():
    table = with_pvalues(np.array([0.01, 0.5, 0.04]), null=[0, np.nan, 0]).summary(fdr=True)
    assert table["qvalue"].to_numpy() == pytest.approx([0.02, np.nan, 0.04], nan_ok=True)
    assert "among 2 tests" in repr(table)


def test_the_joint_adjustment_is_not_made_twice():
    result = with_pvalues(PVALUES)
    assert result.summary(joint=True, fdr=True)["qvalue"].equals(result.summary(fdr=True)["qvalue"])


def test_a_fit_prints_the_column_under_its_heading():
    rng = np.random.default_rng(0)
    y, arm = rng.normal(size=300), np.arange(300) % 3
    fit = AverageTreatmentEffect(random_state=0).fit(None, y, arm)
    lines = repr(fit.summary(fdr=True)).splitlines()
    assert lines[0].startswith("Average treatment effect") and lines[-3].endswith("pvalue  qvalue")
    assert "qvalue" not in fit.summary()
    levels = PotentialOutcomeMean(random_state=0).fit(None, y, arm).summary(fdr=True)
    assert repr(levels).splitlines()[-4].endswith("upper")


def test_imputations_have_the_column_too():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 2)), rng.normal(size=300)
    X[::20, 0] = np.nan
    effect = AverageTreatmentEffect(LeastSquares(), cv=2, random_state=0)
    fit = MultipleImputation(effect, random_state=0)
    table = fit.fit(X, y, np.arange(300) % 3, propensity={1: 1 / 3, 2: 1 / 3}).summary(fdr=True)
    least, most = np.sort(table["pvalue"])
    assert np.sort(table["qvalue"]) == pytest.approx([min(2 * least, most), most])
