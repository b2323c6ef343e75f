import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from skeif import AverageTreatmentEffect, TailMeanEffect, diagnostics
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic


def study(n):
    """The outcomes are N(0, 2) untreated and N(1, 5) treated."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, n))
    a = rng.binomial(1, expit(0.6 * x))
    return x[:, None], x + a + (1 + a) * noise, a


def linear(**parameters):
    return TailMeanEffect(LeastSquares(), Logistic(), cv=2, random_state=0, **parameters)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.parametrize(("tail", "q"), [("upper", 0.9), ("lower", 0.2)])
def test_normal_tail_means_meet_their_closed_form_under_confounding(tail, q, method):
    fit = linear(quantile=q, tail=tail, method=method).fit(*study(30_000))
    means, spreads, at = np.array([0, 1]), np.sqrt([2, 5]), stats.norm.ppf(q)
    truth = means + spreads * stats.norm.pdf(at) / (1 - q if tail == "upper" else -q)
    assert (np.abs(fit.tail_means_.value - truth) < 3 * fit.tail_means_.stderr).all()
    assert fit.stderr_ < 0.05
    assert_allclose(fit.thresholds_, means + spreads * at, atol=0.1)


def test_without_covariates_it_is_the_mean_of_each_arm_s_highest_rows_even_among_ties():
    y, a = np.random.default_rng(0).poisson([2, 4], (500, 2)), np.tile([0, 1], 500)
    fit = TailMeanEffect(quantile=0.8, cv=1).fit(None, y.ravel(), a)
    assert_allclose(fit.tail_means_.value, np.sort(y, axis=0)[-100:].mean(axis=0))
    assert not fit.warnings_


def test_the_lower_tail_mirrors_the_upper():
    X, y, a = study(1001)
    upper, lower = linear().fit(X, y, a), linear(quantile=0.1, tail="lower").fit(X, -y, a)
    assert_allclose(lower.estimate_, -upper.estimate_)
    assert_allclose(lower.influence_, -upper.influence_, atol=1e-9)
    assert "mean of the lowest 10% of y" in str(lower.summary())


def test_a_tail_that_begins_among_the_zeros_is_the_mean_over_its_share():
    X, y, a = study(2000)
    y = np.maximum(y - 2, 0)
    fit = linear(quantile=0.5).fit(X, y, a)
    average = AverageTreatmentEffect(LeastSquares(), Logistic(), cv=fit.folds_).fit(X, y, a)
    assert_allclose([fit.estimate_, fit.stderr_], [2 * average.estimate_, 2 * average.stderr_])


def test_a_thin_tail_is_warned_of_but_not_one_that_is_surely_at_the_floor():
    X, y, a = study(600)
    with pytest.warns(SkeifWarning, match=r"too few rows.*beyond the 0.99 quantile"):
        linear(quantile=[0.8, 0.99]).fit(X, y, a)
    floored = linear(quantile=0.35, tail="lower").fit(X, np.maximum(y + a, 0), a)
    assert floored.tail_means_.value[0] == 0
    assert not floored.warnings_


def test_several_quantiles_plot_as_a_curve():
    fit = linear(quantile=[0.5, 0.7, 0.9]).fit(*study(1000))
    assert diagnostics.plot_estimates(fit).get_xlabel() == "quantile of y"


@pytest.mark.parametrize(
    ("parameters", "message"), [({"quantile": 90}, "below 1"), ({"tail": "top"}, "tail must be")]
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        linear(**parameters).fit(*study(100))
