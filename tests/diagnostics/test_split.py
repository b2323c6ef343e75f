"""The check of the split, against SciPy's tests and on designs that it must leave alone."""

import warnings

import numpy as np
import pytest
from scipy import stats

import skeif
from skeif.diagnostics import sample_ratio
from skeif.exceptions import SkeifWarning


def fit(arm, **roles):
    y = np.random.default_rng(0).normal(size=len(arm))
    return skeif.AverageTreatmentEffect(cv=1).fit(None, y, arm, **roles)


def quietly(arm, **roles):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SkeifWarning)
        return sample_ratio(fit(arm, **roles))


def test_pearsons_test_of_three_arms():
    found = sample_ratio(fit(np.repeat([0, 1, 2], [1040, 470, 490]), propensity={1: 0.25, 2: 0.25}))
    assert found.pvalue == pytest.approx(stats.chisquare([1040, 470, 490], [1000, 500, 500]).pvalue)
    assert found.counts.to_dict("list") == {
        "observed": [1040, 470, 490],
        "expected": [1000, 500, 500],
    }
    assert "rows match the design" in repr(found)


def test_a_small_arm_gets_the_exact_test():
    found = sample_ratio(fit(np.arange(200) < 7, propensity=0.01))
    assert found.pvalue == pytest.approx(2 * stats.binom.sf(6, 200, 0.01))


def test_fit_warns_below_one_in_a_thousand():
    assert not sample_ratio(fit(np.arange(10_000) < 4836, propensity=0.5)).mismatch
    with pytest.warns(SkeifWarning, match=r"Sample ratio mismatch.*50.00%.*48.35% of the rows"):
        assert sample_ratio(fit(np.arange(10_000) < 4835, propensity=0.5)).mismatch


def test_a_propensity_for_each_row():
    chance = np.repeat([0.1, 0.5], 1000)
    arm = np.r_[np.arange(1000) < 110, np.arange(1000) < 520]
    expected = 2 * stats.norm.sf(30 / np.sqrt(90 + 250))
    assert sample_ratio(fit(arm, propensity=chance)).pvalue == pytest.approx(expected)


def test_clusters_are_counted_whatever_their_sizes():
    cluster = np.repeat(np.arange(60), np.where(np.arange(60) < 25, 30, 10))
    found = sample_ratio(fit(cluster < 25, propensity=0.5, clusters=cluster))
    assert found.unit == "cluster" and list(found.counts["observed"]) == [35, 25]
    assert found.pvalue == pytest.approx(stats.binomtest(25, 60).pvalue)


def test_rows_with_no_weight_are_not_counted():
    rows = np.arange(1000)
    found = sample_ratio(fit(rows < 260, propensity=0.5, sample_weight=rows < 500))
    assert found.pvalue == pytest.approx(stats.chisquare([260, 240]).pvalue)


def weighted(rng, n):
    return rng.random(n) < 0.2, {"propensity": 0.2, "sample_weight": rng.lognormal(size=n)}


def thinned_controls(rng, n):
    arm = rng.random(4 * n) < 0.1
    arm = arm[arm | (rng.random(4 * n) < 0.2)]
    return arm, {"propensity": 0.1, "sample_weight": np.where(arm, 1, 5)}


def households_in_towns(rng, n):
    return np.repeat(rng.random(n // 5) < 0.3, 5), {
        "propensity": 0.3,
        "clusters": np.arange(n) // 20,
    }


def second_way(rng, n):
    rows = np.arange(n)
    return (rng.random(100) < 0.5)[rows % 100], {
        "propensity": 0.5,
        "clusters": [rows // 50, rows % 100],
    }


def own_chances(rng, n):
    chance = rng.uniform(0.1, 0.6, n)
    return rng.random(n) < chance, {"propensity": chance}


DESIGNS = [weighted, thinned_controls, households_in_towns, second_way, own_chances]


@pytest.mark.parametrize("design", DESIGNS)
def test_a_sound_design_has_no_excess_of_small_pvalues(design):
    rng = np.random.default_rng(0)
    draws = (design(rng, 1000) for _ in range(100))
    pvalues = np.array([quietly(arm, **roles).pvalue for arm, roles in draws])
    assert np.count_nonzero(pvalues < 0.1) <= stats.binom.isf(0.001, 100, 0.1)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_wrong_design_is_found(design):
    arm, roles = design(np.random.default_rng(0), 4000)
    assert quietly(arm, **roles | {"propensity": roles["propensity"] * 0.4}).mismatch


def test_an_instruments_split_is_the_one_checked():
    rows = np.arange(400)
    local = skeif.LocalAverageTreatmentEffect(cv=1)
    local.fit(None, np.sin(rows), rows < 150, instrument=rows < 210, propensity=0.5)
    assert list(sample_ratio(local).counts["observed"]) == [190, 210]


def test_it_needs_the_design():
    with pytest.raises(ValueError, match="Pass them to fit"):
        sample_ratio(fit(np.arange(100) % 2))
    with pytest.raises(TypeError, match="fitted skeif estimand"):
        sample_ratio([50, 50])


def test_several_outcomes_share_one_check_and_one_warning():
    rows = np.arange(2000)
    readout = skeif.MultiOutcome(skeif.AverageTreatmentEffect())
    with pytest.warns(SkeifWarning, match="Sample ratio mismatch") as caught:
        readout.fit(None, {"a": np.sin(rows), "b": np.cos(rows)}, rows < 900, propensity=0.5)
    assert len(caught) == 1
    assert sample_ratio(readout).pvalue == pytest.approx(stats.chisquare([900, 1100]).pvalue)
