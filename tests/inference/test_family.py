"""P-values that are adjusted for a family of tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skeif import ConditionalMean, Estimate


def family(statistics, correlation, n=400, **options):
    """An estimate whose entries have a standard error of 1, and exactly this common correlation."""
    size = len(statistics)
    noise = np.random.default_rng(0).normal(size=(n, size + 1))
    units = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(n * (n - 1))
    influence = np.sqrt(1 - correlation) * units[:, 1:] + np.sqrt(correlation) * units[:, :1]
    return Estimate(statistics, influence, **{"null": 0} | options)


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_they_are_dunnett_s(correlation, one_sided):
    def exceeded(z):
        def within(shared):
            own = stats.norm.cdf(np.array([-z, z]), correlation**0.5 * shared, spread)
            return stats.norm.pdf(shared) * (own[1] - own[0] * (not one_sided)) ** 4

        return 1 - integrate.fixed_quad(np.vectorize(within), -7, 7, n=60)[0]

    spread, statistics = (1 - correlation) ** 0.5, np.array([-1.0, 1.5, 2.2, 3.0])
    expected = [exceeded(z if one_sided else abs(z)) for z in statistics]
    found = family(statistics, correlation, one_sided=one_sided).pvalue(joint=True)
    assert_allclose(found, expected, atol=0.003)


@pytest.mark.parametrize("n", [12, 400])
def test_they_agree_with_the_band(n):
    result = family([0.5, -2.1, 2.6], 0.6, n)
    for entry, alpha in enumerate(result.pvalue(joint=True)):
        assert np.abs(result.conf_int(alpha, joint=True)[entry]).min() < 0.01


def test_far_in_the_tail_they_are_bonferroni_s_and_never_zero():
    result = family([9.0, 0.0, 20.0], 0.5)
    assert_allclose(result.pvalue(joint=True), np.minimum(3 * result.pvalue(), 1))


def test_a_ratio_is_adjusted_on_the_log_scale():
    logs = family([0.5, 2.1], 0.3)
    ratios = np.exp(logs).against(1, log_scale=True)
    assert_allclose(ratios.pvalue(joint=True), logs.pvalue(joint=True), atol=1e-4)


def test_the_summary_of_a_fit_holds_the_band_and_of_one_number_is_unchanged():
    rng = np.random.default_rng(0)
    fit = ConditionalMean().fit(None, rng.normal(size=300), rng.integers(3, size=300))
    joint = fit.summary(0.1, joint=True)
    assert_allclose(joint[["lower", "upper"]], fit.conf_int(0.1, joint=True))
    assert joint["pvalue"].isna().all()  # a mean has no null
    assert "90% confidence, for all rows at once" in str(joint)
    gap = fit.result_[1] - fit.result_[0]
    assert gap.summary(joint=True).equals(gap.summary())
