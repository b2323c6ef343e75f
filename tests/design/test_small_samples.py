"""The corrections for few, unequal or skewed units, against the jackknife and exact coverage."""

import numpy as np
import pytest
from scipy import stats

from skeif import CDF, AverageTreatmentEffect, ConditionalMean, Estimate, Mean, independent
from skeif.learners import LeastSquares, Logistic

SIZES = [3, 5, 6, 8, 10, 12, 15, 20, 25, 35, 60, 110]
CLUSTERS = np.repeat(np.arange(len(SIZES)), SIZES)


def outcome(seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=len(SIZES))[CLUSTERS] + rng.normal(size=len(CLUSTERS))


def jackknife(y, units, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    means = [np.average(y[units != u], weights=weights[units != u]) for u in np.unique(units)]
    return np.sqrt((len(means) - 1) * np.var(means))


def test_unequal_clusters_get_the_jackknife_through_the_influence():
    y = outcome()
    fit = Mean().fit(None, y, clusters=CLUSTERS)
    totals = np.bincount(CLUSTERS, fit.influence_)
    assert fit.estimate_ == pytest.approx(y.mean())
    assert fit.stderr_ == pytest.approx(jackknife(y, CLUSTERS))
    assert fit.stderr_ == pytest.approx(np.sqrt(len(totals)) * totals.std(ddof=1) / len(y))
    assert totals.sum() == pytest.approx(0, abs=1e-9)
    degrees = fit.result_.degrees_of_freedom
    assert 2 < degrees < 5
    assert fit.conf_int() == pytest.approx(stats.t.interval(0.95, degrees, y.mean(), fit.stderr_))
    assert fit.result_.pvalue(fit.conf_int()[0]) == pytest.approx(0.05)


def test_unequal_weights_get_the_jackknife():
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=200), np.exp(1.5 * rng.normal(size=200))
    fit = Mean().fit(None, y, sample_weight=weights)
    assert fit.stderr_ == pytest.approx(jackknife(y, np.arange(200), weights))


def test_equal_clusters_keep_the_usual_standard_error():
    y = np.random.default_rng(0).normal(size=(12, 20))
    fit = Mean().fit(None, y.ravel(), clusters=np.repeat(np.arange(12), 20))
    assert fit.stderr_ == pytest.approx(stats.sem(y.mean(axis=1)))
    assert fit.result_.degrees_of_freedom == 11


def test_an_arm_counts_only_its_own_clusters():
    y, arm = outcome(), CLUSTERS % 2
    both = ConditionalMean().fit(None, y, treatment=arm, clusters=CLUSTERS).result_
    for level in (0, 1):
        alone = Mean().fit(None, y[arm == level], clusters=CLUSTERS[arm == level])
        assert both[level].conf_int() == pytest.approx(alone.conf_int())


def test_a_fit_agrees_with_the_arithmetic_of_its_parts():
    rng = np.random.default_rng(1)
    X, arm = rng.normal(size=(len(CLUSTERS), 2)), rng.integers(2, size=len(CLUSTERS))
    fit = AverageTreatmentEffect(LeastSquares(), Logistic(), random_state=0)
    fit.fit(X, outcome(), treatment=arm, clusters=CLUSTERS)
    assert (fit.means_[1] - fit.means_[0]).conf_int() == pytest.approx(fit.conf_int())


def test_few_rows_get_the_t_interval():
    y = np.random.default_rng(0).normal(size=15)
    expected = stats.ttest_1samp(y, 0).confidence_interval()
    assert Mean().fit(None, y).conf_int() == pytest.approx(expected)


def test_exact_coverage_of_a_rare_risk():
    """Summed over the binomial distribution, with 5 to 20 events expected."""
    n, events, risks = 1000, np.arange(1, 60), np.linspace(0.005, 0.02, 31)[:, None]
    results = [Estimate(k / n, (np.arange(n) < k) - k / n) for k in events]
    errors = np.abs(events / n - risks) / [each.stderr for each in results]
    lower, upper = np.transpose([each.conf_int() for each in results])
    probabilities = stats.binom.pmf(events, n, risks)
    assert (probabilities * (errors < 1.96)).sum(axis=1).mean() < 0.93
    assert 0.935 < (probabilities * (lower <= risks) * (risks <= upper)).sum(axis=1).mean() < 0.96


def test_one_skewed_entry_does_not_widen_the_whole_band():
    y = np.arange(1000.0)
    result = CDF([4.5, 499.5]).fit(None, y).result_
    multiples = (result.conf_int(joint=True)[:, 1] - result.value) / result.stderr
    assert multiples[1] == pytest.approx(stats.norm.isf(0.0127), abs=0.03)
    assert multiples[0] > 3


def test_one_outlier_is_not_taken_for_skewness():
    y = np.append(np.random.default_rng(0).normal(size=200), 30)
    assert Mean().fit(None, y).result_.degrees_of_freedom is None


def spending(n, seed):
    rng = np.random.default_rng(seed)
    return (rng.random(n) < 0.25) * rng.lognormal(size=n)


def test_a_long_tail_stretches_its_own_side():
    """The far end solves (θ − estimate)² = t² · variance(θ), for a variance that is linear in θ."""
    y = spending(300, 0)
    result = Mean().fit(None, y).result_
    lower, upper = (result.conf_int() - y.mean()) / stats.sem(y)
    t = stats.t.isf(0.025, result.degrees_of_freedom)
    assert lower == pytest.approx(-t)
    assert upper**2 == pytest.approx(t**2 * (1 + upper * stats.skew(y) / np.sqrt(300)))
    assert [result.pvalue(end) for end in result.conf_int(0.01)] == pytest.approx([0.01, 0.01])
    assert (5 - 2 * result).conf_int() == pytest.approx(5 - 2 * result.conf_int()[::-1])
    both = independent({"one": result, "other": Mean().fit(None, spending(200, 1))})
    assert both["one"].conf_int() == pytest.approx(result.conf_int())


def test_a_long_tail_is_seldom_missed_on_either_side():
    samples, truth = [spending(250, seed) for seed in range(2000)], 0.25 * np.exp(0.5)
    lower, upper = np.transpose([Estimate(y.mean(), y - y.mean()).conf_int() for y in samples])
    assert np.mean([y.mean() + 1.96 * stats.sem(y) < truth for y in samples]) > 0.07
    assert np.mean(upper < truth) < 0.04
    assert np.mean(lower > truth) < 0.025
