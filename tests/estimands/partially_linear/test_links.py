"""Odds ratios and rate ratios."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

import skeif
from skeif import PartiallyLinearEffect
from skeif.estimands.partially_linear.rates import DefaultRateRegressor
from skeif.exceptions import OverlapWarning, SkeifWarning
from skeif.learners import DefaultRegressor
from tests.estimands.partially_linear.slope_tables import TABLE, draw, fit


def logistic(link="logit", **parameters):
    learners = LogisticRegression(C=1e6), LinearRegression()
    return PartiallyLinearEffect(*learners, link=link, **{"random_state": 0} | parameters)


@pytest.mark.parametrize("link", ["logit", "log"])
def test_with_no_covariates_it_is_the_two_by_two_table_with_woolfs_or_katzs_error(link):
    (a, b), (c, d) = cells = np.array([[30, 170], [45, 555]])
    treated, event = (np.repeat(each, cells.ravel()) for each in ([1, 1, 0, 0], [1, 0, 1, 0]))
    found = PartiallyLinearEffect(link=link, cv=1).fit(None, event, treated)
    ratio, variance = a * d / (b * c), (1 / cells).sum()
    if link == "log":
        ratio, variance = a / (a + b) * (c + d) / c, 1 / a - 1 / (a + b) + 1 / c - 1 / (c + d)
    assert found.ratio_.value == pytest.approx(ratio)
    assert found.stderr_ == pytest.approx(np.sqrt(variance * 800 / 799))


@pytest.mark.parametrize("treatment", ["treated", ["treated", "a"]])
def test_the_ratio_has_the_exponential_of_the_interval_and_the_same_test(treatment):
    found = fit(logistic(n_repeats=2), "event", treatment=treatment, clusters="g")
    assert_allclose(found.ratio_.conf_int(), np.exp(found.conf_int()))
    assert_allclose(found.ratio_.pvalue(), found.pvalue_)
    page = skeif.report(found)._repr_html_()
    assert "log odds ratio" in page
    assert "The same as a ratio" in page
    table = TABLE[list(found.feature_names_in_)]
    assert np.isfinite(found.score(table[table.treated == 1]))
    named = {"treatment": treatment, "clusters": "g", "predictions": found.predictions_}
    assert_allclose(logistic().fit(table, "event", **named).influence_, found.influence_)


def test_where_a_generalised_linear_model_holds_it_is_that_models_coefficient():
    table = draw(40_000)
    odds = fit(logistic(), "event", table, treatment="treated")
    poisson = PartiallyLinearEffect(PoissonRegressor(alpha=0), LinearRegression(), link="log")
    rate = fit(poisson.set_params(random_state=0), "count", table, treatment="b")
    assert abs(odds.estimate_ - 0.8) < 3 * odds.stderr_ < 0.08
    assert abs(rate.estimate_ - 0.2) < 3 * rate.stderr_ < 0.012


def test_a_learner_that_predicts_zeros_and_ones_does_not_blow_the_estimate_up():
    table, forest = draw(3000), ExtraTreesClassifier(5)
    expected = fit(logistic(), "event", table, treatment="treated")
    found = fit(logistic().set_params(outcome_model=forest), "event", table, treatment="treated")
    assert (found.predictions_["outcome[0]"] == 0).mean() > 0.1
    assert abs(found.estimate_ - expected.estimate_) < expected.stderr_
    assert found.stderr_ < 1.2 * expected.stderr_


def test_the_codes_of_the_event_and_the_treatment_only_set_the_sign_and_the_unit():
    expected = fit(logistic(cv=1), "event", treatment="treated")
    other = TABLE.assign(event=np.where(TABLE.event, "no", "yes"), treated=3 + 2 * TABLE.treated)
    found = fit(logistic(cv=1), "event", other, treatment="treated")
    assert_allclose(-2 * found.influence_, expected.influence_, rtol=0.01)
    assert -2 * found.estimate_ == pytest.approx(expected.estimate_, rel=1e-3)


def test_the_units_of_an_amount_change_no_ratio():
    estimand = PartiallyLinearEffect(link="log", cv=2, random_state=0)
    found, expected = (
        estimand.fit(TABLE[["x", "v"]], TABLE["count"] * unit, TABLE.b).summary()
        for unit in (1e-6, 1)
    )
    assert_allclose(found, expected, rtol=1e-4, atol=1e-12)


def test_the_default_learner_of_a_rate_gets_small_means_right():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.5, 1.5, size=(3000, 3))
    log_mean = X[:, 0] + np.sin(2 * X[:, 1])
    learner = DefaultRateRegressor(DefaultRegressor(random_state=0))
    errors = np.log(learner.fit(X, rng.poisson(np.exp(log_mean))).predict(X)) - log_mean
    assert np.sqrt(np.mean(errors[log_mean < -1] ** 2)) < 0.2


def test_rows_that_cannot_have_the_event_are_named():
    table = draw(3000).assign(v=lambda t: 1.0 * (t.v > 5))
    chance = expit(table.treated + 0.5 * table.x - 0.5) * table.v
    table["event"] = np.random.default_rng(0).binomial(1, chance)
    with pytest.warns(OverlapWarning, match="carry [45].% of the weight"):
        fit(logistic(), "event", table, treatment="treated")


def counts(lowered_by):
    """The log ratio is 0.6. A sixth of the rows have low rates, which are lowered further."""
    rng = np.random.default_rng(0)
    table = draw(4000).assign(x=lambda t: 1.0 * (t.x > -1), v=lambda t: 1.0 * (t.v > 6.3))
    table["dose"] = rng.uniform(-1, 1, len(table))
    mean = np.exp(0.6 * table.dose + 2 * table.x + 2.5 * table.v)
    table["count"] = rng.poisson(mean * np.where(table.x, 1, 1 - lowered_by))
    learners = PoissonRegressor(alpha=1e-4, solver="newton-cholesky"), LinearRegression()
    estimand = PartiallyLinearEffect(*learners, link="log", random_state=0)
    return fit(estimand, "count", table, treatment="dose")


def test_a_floor_is_named_only_if_it_hides_some_of_the_effect():
    harmless = counts(0.85)  # to about the floor
    assert harmless.clipped_share_ > 0.05
    assert harmless.warnings_ == []
    assert harmless.estimate_ == pytest.approx(0.6, abs=2 * harmless.stderr_)
    with pytest.warns(OverlapWarning, match="carry 1.% of the weight"):
        pulled = counts(1)
    assert pulled.estimate_ == pytest.approx(0.6 * (1 - pulled.clipped_share_), abs=0.03)


@pytest.mark.parametrize(
    ("parameters", "y", "roles", "message"),
    [
        ({"link": "probit"}, "event", {}, "link must be one of"),
        ({"method": "tmle"}, "event", {}, "tmle.*not offered"),
        ({}, "count", {}, 'share from 0 to 1.*link="log"'),
        ({"link": "log"}, "y", {}, "never negative"),
        ({}, "event", {"instrument": "z1"}, "cannot be used with instrument"),
        ({}, "event", {"fixed_effects": "g"}, "cannot be used with fixed_effects"),
        ({"link": "log"}, "never", {}, r"above 0 in 0 of the \d+ rows with treated = 0"),
        ({}, "always", {}, r"below 1 in 0 of the \d+ rows with treated = 1"),
    ],
)
def test_refusals(parameters, y, roles, message):
    table = TABLE.assign(never=TABLE.event * TABLE.treated, always=TABLE.event | TABLE.treated)
    with pytest.raises(ValueError, match=message):
        fit(logistic(**parameters), y, table, treatment="treated", **roles)


def test_few_events_and_codes_for_them_are_doubted():
    table = TABLE.assign(few=TABLE.event * ((TABLE.index < 30) | (TABLE.treated == 1)))
    with pytest.warns(SkeifWarning, match="treated = 0. That is too few"):
        fit(logistic(), "few", table, treatment="treated")
    with pytest.warns(SkeifWarning, match="y holds only 1 and 2"):
        fit(logistic("log"), "event", TABLE.assign(event=TABLE.event + 1), treatment="treated")
