"""Intervals for a growing table and one-sided ones, against closed forms, SciPy and random walks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import skeif
from skeif import AverageTreatmentEffect, Estimate, Mean
from skeif.inference import sequential

RNG = np.random.default_rng(0)
ARM, Y = np.arange(3000) % 3, RNG.normal(5, 1, 3000)
SMALL = np.arange(3000) < 300
# The small arm has had no large purchase yet.
REVENUE = (np.arange(3000) % 20 == 0) * np.minimum(np.exp(Y), np.where(SMALL, 40, np.inf))
SIDES = ["two-sided", "less", "greater"]


def effect(y=Y, arm=ARM, contrast="difference", **roles):
    return AverageTreatmentEffect(contrast=contrast).fit(None, y, arm, **roles).result_


KINDS = {
    "plain": lambda: effect()[1],
    "ratio": lambda: effect(contrast="ratio")[1],
    "fall": lambda: 1 - effect(contrast="ratio")[1],
    "skewed": lambda: Mean().fit(None, np.exp(1.5 * Y[:300])).result_,
    "small arm": lambda: effect(REVENUE, SMALL),
    "few events": lambda: effect(np.arange(3000) % 211 == 0)[1],
    "clusters": lambda: effect(clusters=np.arange(3000) // 200)[1],
}


@pytest.mark.parametrize("planned", [300, 3000, 100_000])
@pytest.mark.parametrize("alpha", [0.01, 0.05])
def test_the_published_half_width(planned, alpha):
    result, time = effect()[1], 8.2 * 3000 / planned
    half = result.stderr * np.sqrt((1 + 1 / time) * np.log((time + 1) / alpha**2))
    assert_allclose(result.sequential(planned).conf_int(alpha), result.value + half * np.r_[-1, 1])


def test_it_costs_least_at_the_planned_size():
    result = effect()[1]
    widths = [np.ptp(result.sequential(n).conf_int()) for n in (2000, 3000, 4500)]
    assert np.argmin(widths) == 1
    assert widths[1] / np.ptp(result.conf_int()) == pytest.approx(1.55, abs=0.005)


def test_the_pvalue_is_one_over_the_mixtures_likelihood_ratio():
    result, prior = effect()[1].sequential(6000), stats.norm(0, np.sqrt(4.1))
    ratio, _ = integrate.quad(lambda m: np.exp(3 * m - m * m / 2) * prior.pdf(m), -30, 30)
    assert result.pvalue(result.value - 3 * result.stderr) == pytest.approx(1 / ratio)


@pytest.mark.parametrize("one_sided", [False, True])
def test_a_random_walk_seldom_crosses_in_ten_times_the_plan(one_sided):
    steps = np.arange(1, 1001)
    walks = np.random.default_rng(1).normal(size=(4000, 1000)).cumsum(axis=1) / np.sqrt(steps)
    bounds = [sequential.critical_value(0.05, np.inf, n / 100, one_sided) for n in steps]
    assert 0.015 < ((walks if one_sided else abs(walks)) > bounds).any(axis=1).mean() < 0.05


@pytest.mark.parametrize("degrees", [1, 4, 30, 500])
def test_few_degrees_err_on_the_wide_side(degrees):
    exact = stats.t.isf(stats.norm.sf(sequential.critical_value(0.05, np.inf, 1, False)), degrees)
    found = sequential.critical_value(0.05, degrees, 1, False)
    assert exact <= found and (degrees < 30 or found < 1.001 * exact)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("alternative", SIDES)
@pytest.mark.parametrize("looks", [False, True])
def test_an_end_of_the_interval_has_the_pvalue_alpha(kind, alternative, looks):
    result = KINDS[kind]()
    result = result.sequential(result._design.n_units) if looks else result
    lower, upper = result.conf_int(0.1, alternative=alternative)
    for end in {"two-sided": [lower, upper], "less": [upper], "greater": [lower]}[alternative]:
        assert result.pvalue(end, alternative=alternative) == pytest.approx(0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_first_look_of_a_huge_plan_says_nothing(kind):
    result = KINDS[kind]()
    lower, upper = result.sequential(1e12).conf_int()
    assert lower < result.conf_int(1e-4)[0] and upper > result.conf_int(1e-4)[1]
    assert "valid at every look" in repr(result.sequential(1e12).summary())


@pytest.mark.parametrize("alternative", SIDES)
@pytest.mark.parametrize("alpha", [0.05, 0.7])
def test_one_side_as_in_scipy(alternative, alpha):
    fit, peer = Mean().fit(None, Y[:20]), stats.ttest_1samp(Y[:20], 5.2, alternative=alternative)
    assert fit.result_.pvalue(5.2, alternative=alternative) == pytest.approx(peer.pvalue)
    assert_allclose(
        fit.conf_int(alpha, alternative=alternative), peer.confidence_interval(1 - alpha)
    )


def test_the_open_end_is_as_far_as_the_quantity_goes():
    ratio = KINDS["ratio"]()
    assert ratio.conf_int(alternative="less")[0] == 0
    assert (ratio - 1).conf_int(alternative="less")[0] == -1
    assert (1 - ratio).conf_int(alternative="greater")[1] == 1
    assert KINDS["few events"]().conf_int(alternative="greater")[1] == 1


def test_a_small_arm_that_missed_the_tail_is_judged_by_the_pooled_variance():
    result = effect(REVENUE, SMALL)
    pooled, welch = (
        stats.ttest_ind(REVENUE[SMALL], REVENUE[~SMALL], equal_var=e) for e in (True, False)
    )
    assert welch.statistic < -5 and result.sequential(3000).pvalue() > 0.05
    upper = result.sequential(3000).conf_int()[1]
    assert upper - result.value == pytest.approx(3.035 * result.value / pooled.statistic, rel=1e-3)


def test_equal_arms_pay_nothing_for_that():
    result = effect(REVENUE, np.arange(3000) // 20 % 2)
    bare = Estimate(result.value, result.influence)
    assert_allclose(result.sequential(3000).conf_int(), bare.sequential(3000).conf_int())


def test_a_one_sided_band_has_dunnetts_critical_value():
    result = effect()
    lower, upper = result.conf_int(joint=True, alternative="greater").T
    assert_allclose((result.value - lower) / result.stderr, 1.916, atol=0.015)
    assert_allclose(result.pvalue(lower, joint=True, alternative="greater"), 0.05, atol=1e-3)
    assert np.isinf(upper).all()


def test_a_sequential_band_and_joint_test_are_bonferronis():
    result = effect(Y + 0.15 * ARM).sequential(3000)
    assert_allclose(result.conf_int(joint=True), result.conf_int(0.025))
    assert result.joint_pvalue() == pytest.approx(2 * result.pvalue().min())
    assert_allclose(result.summary()["pvalue"], result.pvalue())


@pytest.mark.parametrize(
    "step",
    [
        lambda e: e[1],
        lambda e: e[[2, 1]],
        lambda e: 100 * e - 1,
        lambda e: effect()[2] - e[1],
        lambda e: e.sum(),
        lambda e: e @ e,
        lambda e: e.against(0.1).within((-9, 9)),
        lambda e: Estimate.stack(dict(enumerate(e))),
    ],
)
def test_selecting_and_arithmetic_keep_it(step):
    result = effect()
    assert_allclose(
        step(result.sequential(9000)).conf_int(), step(result).sequential(9000).conf_int()
    )
    assert_allclose(result.conf_int(), effect().conf_int())


def test_units_are_clusters_and_add_over_separate_samples():
    assert "50% of the planned" in repr(KINDS["clusters"]().sequential(30).summary())
    both = skeif.independent({"a": Mean().fit(None, Y[:100]), "b": Mean().fit(None, Y[100:400])})
    assert "40% of the planned" in repr(both.sequential(1000).summary())


def test_refusals():
    result = effect()
    for planned in (0, 0.5, True, "many", np.inf, np.nan, None):
        with pytest.raises(ValueError, match="planned must be"):
            result.sequential(planned)
    for call in (result.pvalue, result.conf_int):
        with pytest.raises(ValueError, match="alternative must be"):
            call(alternative="larger")
    with pytest.raises(ValueError, match="different plans"):
        result.sequential(10) - result.sequential(20)
    with pytest.raises(ValueError, match="call sequential on the result"):
        skeif.independent({"a": result.sequential(10), "b": Mean().fit(None, Y[:100])})
