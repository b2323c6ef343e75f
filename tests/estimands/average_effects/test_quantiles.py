import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression

import skeif
from skeif.datasets import make_binary_treatment
from skeif.exceptions import NotPathwiseDifferentiableError, SkeifWarning

QUARTILES = [0.25, 0.5, 0.75]
LOGISTIC = LogisticRegression(), LogisticRegression()


@pytest.mark.parametrize("law", [stats.norm(3, 2), stats.lognorm(1), stats.cauchy(), stats.expon()])
def test_a_quantile_s_standard_error_meets_its_closed_form(law):
    q, y = np.array([0.1, 0.5, 0.9]), law.rvs(200_000, random_state=0)
    fit = skeif.Quantile(list(q)).fit(None, y)
    assert_allclose(fit.estimate_, np.quantile(y, q, method="inverted_cdf"))
    assert_allclose(fit.stderr_, np.sqrt(q * (1 - q) / len(y)) / law.pdf(law.ppf(q)), rtol=0.05)


def test_the_interquartile_range_gets_its_closed_form_from_two_fits():
    y = np.random.default_rng(0).normal(size=100_000)
    spread = skeif.Quantile(0.75).fit(None, y).result_ - skeif.Quantile(0.25).fit(None, y).result_
    assert_allclose(spread.stderr, 0.5 / stats.norm.pdf(0.6745) / np.sqrt(len(y)), rtol=0.03)


def test_the_quantile_is_the_smallest_value_that_reaches_q():
    y = np.arange(1.0, 101)
    assert list(skeif.Quantile([0.07, 0.5, 0.505]).fit(None, y).estimate_) == [7, 50, 51]


@pytest.mark.parametrize("q", [0.1, 0.5])
def test_a_quantile_on_a_mass_point_warns_and_keeps_a_positive_standard_error(q):
    y = np.maximum(np.random.default_rng(0).normal(-0.6, size=1000), 0)
    with pytest.warns(SkeifWarning, match="mass point"):
        fit = skeif.Quantile(q).fit(None, y)
    assert fit.estimate_ == 0 < fit.stderr_ < 1


def test_an_extreme_quantile_and_a_point_beyond_the_data_are_warned_of():
    y = np.random.default_rng(0).normal(size=200)
    with pytest.warns(SkeifWarning, match="too few"):
        skeif.Quantile(0.995).fit(None, y)
    with pytest.warns(SkeifWarning, match=r"zero at \[9.0\]"):
        skeif.CDF([0, 9]).fit(None, y)


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        (skeif.Quantile(50), "below 1"),
        (skeif.Quantile([]), "list of numbers"),
        (skeif.CDF([1, 1.0]), "twice"),
        (skeif.CDF(np.nan), "finite"),
        (skeif.TailMean(-9), "holds 0 rows"),
        (skeif.TailMean(side="left"), "side must be"),
    ],
)
def test_bad_points_are_refused(estimand, message):
    with pytest.raises(ValueError, match=message):
        estimand.fit(None, np.arange(20.0))


@pytest.mark.parametrize("estimand", [skeif.ConditionalMean(), skeif.ConditionalCDF()])
@pytest.mark.parametrize("n", [30, 500])
def test_conditioning_on_a_continuous_variable_names_what_to_estimate_instead(estimand, n):
    y, dose = np.random.default_rng(0).normal(size=(2, n))
    with pytest.raises(
        NotPathwiseDifferentiableError, match=r"infinite variance.*AverageDerivative"
    ):
        estimand.fit(None, y, dose)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.parametrize("pool", [False, True])
def test_quantile_effects_recover_the_truth_under_confounding(method, pool):
    data = make_binary_treatment(20_000, random_state=0)
    fit = skeif.QuantileTreatmentEffect(
        *LOGISTIC, q=QUARTILES, method=method, pool=pool, cv=2, random_state=0
    )
    fit.fit(data.X, data.y, **data.roles, propensity=data.truth["propensity"](data.X))
    truth = [data.truth["quantile_effect"](q) for q in QUARTILES]
    assert (np.abs(fit.estimate_ - truth) < 3 * fit.stderr_).all()
    assert fit.stderr_.max() < 0.05
    assert_allclose(fit.influence_.mean(axis=0), 0, atol=1e-9)
    assert_allclose((fit.quantiles_[1, 0.5] - fit.quantiles_[0, 0.5]).value, fit.estimate_[1])


def test_without_covariates_quantile_effects_are_differences_of_the_arms_quantiles():
    rng = np.random.default_rng(0)
    a = rng.binomial(1, 0.3, 5001)
    y = rng.normal(size=len(a)) * (1 + a)
    fit = skeif.QuantileTreatmentEffect(q=0.7, cv=1).fit(None, y, a)
    zero, one = (skeif.Quantile(0.7).fit(None, y[a == arm]) for arm in (0, 1))
    assert_allclose(fit.estimate_, one.estimate_ - zero.estimate_)
    assert_allclose(fit.stderr_, np.hypot(one.stderr_, zero.stderr_), rtol=2e-3)


def test_a_quantile_effect_on_a_mass_point_warns_and_keeps_a_usable_standard_error():
    data = make_binary_treatment(1000, random_state=0)
    with pytest.warns(SkeifWarning, match="mass point"):
        fit = skeif.QuantileTreatmentEffect(*LOGISTIC, q=[0.1, 0.75], random_state=0)
        fit.fit(data.X, np.maximum(data.y, 0.5), **data.roles)
    assert fit.estimate_[0] == 0
    assert ((fit.stderr_ > 0) & (fit.stderr_ < 1)).all()


@pytest.mark.filterwarnings("ignore:The standard error")
@pytest.mark.filterwarnings("ignore:.*worse than a constant")
def test_the_counterfactual_cdf_is_monotone_and_in_range_in_any_order_of_points():
    data = make_binary_treatment(150, random_state=0)
    points = np.random.default_rng(0).permutation(np.linspace(-4, 7, 30))
    fit = skeif.PotentialOutcomeCDF(
        LinearRegression(), LogisticRegression(), at=points, cv=2, random_state=0
    )
    curves = fit.fit(data.X, data.y, **data.roles).estimate_.reshape(2, -1)[:, np.argsort(points)]
    assert fit.labels_[:2] == [(0, points[0]), (0, points[1])]
    assert (np.diff(curves) >= 0).all()
    assert 0 <= curves.min() < 0.02 < 0.98 < curves.max() <= 1


@pytest.mark.parametrize("q", [0.7, [0.7, 0.2]])
def test_with_three_arms_each_is_compared_with_the_reference(q):
    rng = np.random.default_rng(0)
    arm = rng.choice(["drug", "placebo", "diet"], 3001)
    y = rng.normal(size=len(arm)) * (1 + (arm == "drug")) + (arm == "diet")
    fit = skeif.QuantileTreatmentEffect(q=q, cv=1).fit(None, y, arm)
    assert len(fit.labels_) == len(fit.description_.question.entries) == 2 * np.size(q)
    placebo = skeif.Quantile(q).fit(None, y[arm == "placebo"])
    for level in ("diet", "drug"):
        own = skeif.Quantile(q).fit(None, y[arm == level])
        assert_allclose(fit.result_[level].value, own.estimate_ - placebo.estimate_)
        assert_allclose(
            fit.result_[level].stderr, np.hypot(own.stderr_, placebo.stderr_), rtol=2e-3
        )


def test_three_confounded_arms_recover_their_quantiles():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 20_000))
    arm = (np.outer(x, [0, 0.5, -0.5]) + rng.gumbel(size=(len(x), 3))).argmax(axis=1)
    fit = skeif.QuantileTreatmentEffect(*LOGISTIC, q=QUARTILES, cv=2, random_state=0)
    fit.fit(x[:, None], x + arm + (1 + arm) * noise, arm)
    truth = [stats.norm(a, np.hypot(1, 1 + a)).ppf(q) for a, q in fit.quantiles_.labels]
    assert (np.abs(fit.quantiles_.value - truth) < 3 * fit.quantiles_.stderr).all()
    assert fit.stderr_.max() < 0.08
