import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skeif import CDF, ConditionalMean, Covariance, Estimate, Mean
from skeif.exceptions import SkeifWarning
from skeif.inference.rules import PARTIALS

RNG = np.random.default_rng(0)
U, V = RNG.uniform(0.1, 0.9, (2, 60))


def mean(values, X=None, **options):
    return Mean().fit(X, values, **options).result_


def independent(k, n=50_000):
    columns = np.random.default_rng(1).normal(size=(n, k))
    return Estimate(columns.mean(axis=0), columns - columns.mean(axis=0))


@pytest.mark.parametrize("function", PARTIALS, ids=lambda function: function.__name__)
def test_each_rule_matches_the_numerical_derivative(function):
    columns = [U + (function is np.arccosh), V][: function.nin]
    found = function(*map(mean, columns))
    moved = [function(*(c.mean() + t * (c - c.mean()) for c in columns)) for t in (1e-6, -1e-6)]
    assert_allclose(found.value, function(*(c.mean() for c in columns)))
    assert_allclose(found.influence, (moved[0] - moved[1]) / 2e-6, atol=1e-7)


def test_operators_work_from_either_side_and_with_negative_bases():
    u = mean(U)
    found = 3 - 2 / u + (-u) ** 2 * np.float64(2) + 2**u
    slope = 2 / u.value**2 + 4 * u.value + np.log(2) * 2**u.value
    assert_allclose(found.influence, slope * u.influence)


def test_a_mean_s_inference_is_the_textbook_s():
    result = mean(U)
    assert_allclose(result.stderr, stats.sem(U))
    assert_allclose(result.conf_int(0.1), stats.norm.interval(0.9, U.mean(), stats.sem(U)))
    assert_allclose(result.pvalue(0.5), 2 * stats.norm.sf(abs(U.mean() - 0.5) / stats.sem(U)))
    assert np.isnan(result.pvalue())


def test_with_equal_clusters_it_is_the_t_test_of_their_means():
    result, means = mean(U, clusters=np.arange(60) // 10), U.reshape(6, 10).mean(axis=1)
    test = stats.ttest_1samp(means, 0.5)
    assert_allclose(result.conf_int(), test.confidence_interval())
    assert_allclose([result.pvalue(0.5), result.joint_pvalue(0.5)], test.pvalue)


@pytest.mark.parametrize("correlation", [0.0, 0.7, 0.99])
def test_the_band_has_the_joint_normal_probability(correlation):
    covariance = correlation + (1 - correlation) * np.eye(4)
    result = Estimate(np.zeros(4), independent(4).influence @ np.linalg.cholesky(covariance).T)
    width = result.conf_int(joint=True)[:, 1] / result.stderr
    inside = stats.multivariate_normal(cov=covariance).cdf(width, lower_limit=-width)
    assert inside == pytest.approx(0.95, abs=0.002)


def test_the_band_bears_repeated_and_constant_entries():
    u = mean(U)
    vector = Estimate.stack({"a": u, "b": 2 * u, "c": 0 * u})
    assert_allclose(vector.conf_int(joint=True), vector.conf_int(), atol=1e-3)


def test_the_joint_test_of_independent_entries_is_chi_squared():
    result = independent(3)
    expected = stats.chi2(3).sf(np.sum((result.value / result.stderr) ** 2))
    assert result.joint_pvalue() == pytest.approx(expected, abs=0.01)


def test_vectors_match_by_label_and_broadcast_with_numbers():
    up, down = (CDF(points).fit(None, U).result_ for points in ([0.3, 0.6], [0.6, 0.3]))
    assert_allclose((up - down).value, 0)
    assert_allclose((up / up[0.6]).value, [up.value[0] / up.value[1], 1])
    assert_allclose((up * np.array([1, 2])).stderr, up.stderr * [1, 2])
    assert (mean(U) + np.array([1, 2])).influence.shape == (60, 2)
    assert up[0.1 + 0.2].value == up.value[0]
    assert list(up.summary().index) == [0.3, 0.6]
    with pytest.raises(KeyError, match=r"labels are \[0.3, 0.6\]"):
        up[0]
    with pytest.raises(ValueError, match="differ in length"):
        up + CDF([0.2, 0.3, 0.4]).fit(None, U).result_


def test_a_difference_is_tested_against_zero_and_a_quotient_needs_a_null():
    u, v = mean(U), mean(V)
    assert (u - v).pvalue() == (u - v).pvalue(0) == pytest.approx((3 * (v - u)).pvalue())
    assert np.isnan([(u / v).pvalue(), (u + v).pvalue(), (2 * u).pvalue()]).all()


TABLE = pd.DataFrame({"u": U, "v": V, "g": np.arange(60) % 7 < 3})
OTHER = pd.DataFrame(RNG.uniform(size=(60, 2)), columns=["u", "v"])


def test_fits_on_the_same_rows_combine():
    by_group = ConditionalMean().fit(TABLE, "u", "g").result_
    for other in (
        mean("v", TABLE),
        mean(V),
        mean(U * 2, TABLE[["v"]].to_numpy()),
        Covariance().fit(None, V, U).result_,
    ):
        assert_allclose(
            (by_group[True] - other).influence, by_group[True].influence - other.influence
        )


@pytest.mark.parametrize(
    "other",
    [
        mean("u", TABLE[:50]),
        mean("u", OTHER),
        mean("v", TABLE[::-1]),
        mean(U[::-1]),
        mean(TABLE["v"].sort_values()),
        mean("u", TABLE, clusters=np.arange(60) // 2),
    ],
)
def test_fits_on_other_rows_refuse_to_combine(other):
    with pytest.raises(ValueError, match="different rows"):
        mean("u", TABLE) - other


def test_what_has_no_derivative_or_no_value_is_not_passed_over():
    with pytest.raises(TypeError, match="only smooth"):
        np.floor(mean(U))
    with pytest.warns(SkeifWarning, match="no finite value"):
        np.log(-mean(U))
    with pytest.raises(ValueError, match=r"alpha=0\.05"):
        mean(U).conf_int(95)
    with pytest.raises(ValueError, match="shape"):
        Estimate([1, 2], U)
