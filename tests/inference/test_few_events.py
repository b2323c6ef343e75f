"""Risks with few events, against Wilson's and Newcombe's intervals and by exact enumeration."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skeif
from skeif import AverageTreatmentEffect, ConditionalMean, Estimate, Functional, Mean
from skeif.calculus import A, E, X, Y
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic

pytestmark = pytest.mark.filterwarnings("ignore:The standard error of")


def trial(events, size, controls_events, controls):
    y = np.append(np.arange(size) < events, np.arange(controls) < controls_events)
    return 1.0 * y, np.repeat([1, 0], [size, controls])


def effect(*counts):
    return AverageTreatmentEffect(cv=1).fit(None, *trial(*counts))


def wilson(events, size, level=0.95):
    return np.array(stats.binomtest(events, size).proportion_ci(level, "wilson"))


def newcombe(events, size, controls_events, controls):
    one, other = events / size, controls_events / controls
    reach = np.hypot(wilson(events, size) - one, wilson(controls_events, controls)[::-1] - other)
    return one - other + [-1, 1] * reach


@pytest.mark.parametrize("events", [0, 1, 7, 149, 150])
def test_a_risk_has_wilsons_interval(events):
    y = np.arange(150) < events
    assert_allclose(Mean().fit(None, y).conf_int(0.1), wilson(events, 150, 0.9), atol=1e-12)
    below = skeif.CDF(at=events - 0.5).fit(None, np.arange(150.0))
    assert_allclose(below.conf_int(), wilson(events, 150), atol=1e-12)


def test_its_p_value_is_the_score_tests():
    score = (2 / 200 - 0.04) / np.sqrt(0.04 * 0.96 / 200)
    risk = Mean().fit(None, np.arange(200) < 2).result_
    assert risk.pvalue(0.04) == pytest.approx(2 * stats.norm.cdf(score))


@pytest.mark.parametrize(
    "counts", [(9, 10, 3, 10), (5, 56, 0, 29), (0, 10, 0, 20), (10, 10, 0, 20), (1, 300, 4, 150)]
)
def test_a_difference_has_newcombes_interval(counts):
    y, arm = trial(*counts)
    fit, means = effect(*counts), ConditionalMean().fit(None, y, arm).result_
    for found in (
        fit.result_,
        fit.means_[1] - fit.means_[0],
        [-1, 1] @ means,
        (1 - means[0]) - (1 - means[1]),
        (100 * means[1] - 100 * means[0] + means[0] - means[0]) / 100,
        Estimate.stack({"gap": fit.result_, "risk": means[0]})["gap"],
        pickle.loads(pickle.dumps(fit)).result_,
        AverageTreatmentEffect(cv=1).fit(None, y + 1, arm).result_
        if y.any() and len(y) > 29
        else fit,
    ):
        assert_allclose(found.conf_int(), newcombe(*counts), atol=1e-9)


@pytest.mark.parametrize("counts", [(0, 150, 0, 150), (0, 150, 3, 150), (6, 80, 1, 160)])
@pytest.mark.parametrize("alpha", [0.2, 0.05, 0.001])
def test_intervals_and_tests_agree(counts, alpha):
    result = effect(*counts).result_
    lower, upper = result.conf_int(alpha)
    for end in (lower, upper):
        assert result.pvalue(end) == pytest.approx(alpha)
        assert result.against(end).summary()["pvalue"].item() == pytest.approx(alpha)
        assert result.joint_pvalue(end) == pytest.approx(alpha)
    assert result.against(lower, one_sided=True).pvalue() == pytest.approx(alpha / 2)
    assert (-result).against(-upper, one_sided=True).pvalue() == pytest.approx(alpha / 2)


def test_a_band_counts_the_arms_with_no_event():
    risks = ConditionalMean().fit(None, np.arange(300) < 3, np.arange(300) // 100).result_
    band = risks.conf_int(joint=True)
    assert band[1] == pytest.approx(wilson(0, 100, 0.95 ** (1 / 3)), rel=0.02)
    assert risks.pvalue(band[:, 1], joint=True) == pytest.approx([0.05] * 3, abs=0.002)
    assert np.isnan(risks.pvalue()).all()


def test_non_inferiority_keeps_its_level():
    """Summed over all counts up to 12 and 7, and the rest is counted as wrongly declared."""
    own, other = np.arange(13), np.arange(8)
    refused = [[effect(i, 150, j, 150).conf_int()[1] >= 0.02 for j in other] for i in own]
    chance = stats.binom.pmf(own, 150, 0.025) @ refused @ stats.binom.pmf(other, 150, 0.005)
    assert 0.01 < 1 - chance < 0.025


def test_many_events_keep_the_plain_interval():
    fit = effect(130, 5000, 110, 5000)
    assert_allclose(fit.conf_int(), stats.norm.interval(0.95, fit.estimate_, fit.stderr_))
    assert "Wilson" not in str(fit.summary())
    assert "Wilson" in str(effect(3, 100, 1, 100).summary())


def test_an_arm_with_many_events_joins_one_with_few():
    fit = effect(130, 2000, 5, 1000)
    assert_allclose(fit.conf_int(), newcombe(130, 2000, 5, 1000))
    many = fit.means_[1]
    assert_allclose(many.conf_int(), stats.norm.interval(0.95, many.value, many.stderr))


def test_a_ratio_keeps_its_log_scale():
    ratio = AverageTreatmentEffect(cv=1, contrast="ratio").fit(None, *trial(6, 100, 3, 100))
    assert_allclose(np.log(ratio.result_).conf_int(), np.log(ratio.conf_int()))
    assert np.prod(ratio.conf_int()) == pytest.approx(2**2)


def test_no_event_is_named():
    with pytest.warns(SkeifWarning, match="the event never happens or always does"):
        effect(0, 40, 0, 40)
    assert not effect(0, 40, 2, 40).warnings_


def test_weights_lower_the_effective_size():
    weights = np.tile([1.0, 3.0], 100)  # worth 160 rows
    fit = Mean().fit(None, np.zeros(200), sample_weight=weights)
    assert_allclose(fit.conf_int(), wilson(0, 160), atol=1e-12)


def test_a_survey_with_no_event_gets_more_than_a_point():
    design = {"strata": np.arange(200) // 20, "clusters": np.arange(200) // 5}
    pull = stats.t.isf(0.025, 30) ** 2
    fit = Mean().fit(None, np.zeros(200), **design)
    assert_allclose(fit.conf_int(), [0, pull / (200 + pull)], atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"n_repeats": 3}, {"method": "tmle"}], ids=str)
def test_adjusted_risks_are_close_to_it_where_covariates_are_noise(options):
    x, (y, arm) = np.random.default_rng(0).normal(size=(600, 2)), trial(0, 300, 4, 300)
    fit = AverageTreatmentEffect(LeastSquares(), Logistic(), random_state=0, **options)
    fit.fit(x, y, arm, propensity=0.5)
    assert_allclose(fit.conf_int(), newcombe(0, 300, 4, 300), atol=0.0015)
    assert_allclose((fit.means_[1] - fit.means_[0]).conf_int(), fit.conf_int())


def test_other_roads_lead_to_the_same_interval():
    (y, arm), expected = trial(0, 60, 3, 60), newcombe(0, 60, 3, 60)
    plain, adjusted = E(Y, given=A), E(Y, given=(A, X))
    for expression in (plain.at(A, 1) - plain.at(A, 0), E(adjusted.at(A, 1) - adjusted.at(A, 0))):
        written = Functional(expression, cv=1).fit(None, y, arm)
        assert_allclose(written.conf_int(), expected)
    time = np.where(y, 0.2 + np.arange(120) / 200, 2.0)
    with pytest.warns(SkeifWarning, match=r"conf_int\(\) allows for that"):
        survival = skeif.SurvivalEffect(at=1.0, cv=1).fit(None, time, arm, event=y)
    assert_allclose(survival.conf_int(), -expected[::-1])
    assert_allclose(survival.means_[1].conf_int(), wilson(60, 60))
    groups = skeif.SubgroupEffect(LeastSquares(), cv=1).fit(
        None, np.append(y, y[::-1]), np.tile(arm, 2), subgroup=np.arange(240) // 120, propensity=0.5
    )
    assert_allclose(groups.conf_int(), [expected, -expected[::-1]], rtol=0.01)
