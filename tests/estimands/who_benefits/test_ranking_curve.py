"""The ranking curve beyond the exact test: without ties, and with a priority that is learned."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import skeif
from skeif.datasets import make_varying_effect
from skeif.exceptions import OverlapWarning
from skeif.learners import LeastSquares, Logistic

DATA = make_varying_effect(1000, random_state=0)
X, Y, A = DATA.X, DATA.y, DATA.roles["treatment"]


def ranking(effect_model=None, **options):
    learners = LeastSquares(), Logistic(), effect_model or LeastSquares()
    return skeif.RankingCurve(*learners, **{"random_state": 0} | options)


def with_scores(gamma, priority):
    """A fit whose rows have these effect scores, since no residual is left."""
    arm = np.arange(len(gamma)) % 2
    known = pd.DataFrame({"outcome[0]": 1 + gamma, "outcome[1]": 1 + 2 * gamma})
    return skeif.RankingCurve().fit(
        None,
        1 + gamma + arm * gamma,
        arm,
        priority=priority,
        propensity=0.5,
        predictions=known,
    )


def test_without_ties_the_areas_have_the_influence_of_the_paper():
    rng, n = np.random.default_rng(0), 2000
    priority = np.sort(rng.normal(size=n))
    gamma = priority + rng.normal(size=n)
    fit, centred, rank = (
        with_scores(gamma, priority),
        gamma - gamma.mean(),
        (np.arange(n) + 0.5) / n,
    )
    for area, weight, slope, times in [
        (fit.qini_, rank - 0.5, 1, 2),
        (fit.autoc_, -np.log(1 - rank) - 1, 1 / np.maximum(1 - rank - 0.5 / n, 1 / n), 1),
    ]:
        value, below = np.mean(weight * centred), np.cumsum(centred * slope) - centred * slope
        influence = weight * centred - below / n - times * value
        assert_allclose(area.value, value, rtol=0.002)
        # The slope is one over the share ahead of a row, which is rough in the first few rows.
        assert_allclose(area.influence[:-20], influence[:-20], atol=0.02)
    assert_allclose(fit.result_[0.2].value, centred[-400:].mean())


def test_without_ties_the_stderr_is_the_spread_over_samples():
    # The scores rise steeply with the priority, so that the terms for the ranks matter most.
    rng, fits = np.random.default_rng(0), []
    for _ in range(120):
        priority = rng.normal(size=300)
        fit = with_scores(5 + 2 * priority + rng.normal(size=300), priority)
        fits.append([(e.value, e.stderr) for e in (*fit.result_[[0.1, 0.5, 0.9]], fit.autoc_)])
    values, stderrs = np.moveaxis(fits, 2, 0)
    assert_allclose(stderrs.mean(axis=0), values.std(axis=0), rtol=0.2)  # 3 Monte Carlo errors


def test_in_a_small_table_the_first_rows_noise_counts_in_full():
    # The area is linear in the scores, so a row's influence is its part of the area, times n.
    for row in (0, 1, 2):
        area = with_scores(1.0 * (np.arange(100) == row), -np.arange(100.0)).autoc_
        assert_allclose(area.influence[row], 100 * area.value, rtol=0.02)


def test_a_fixed_priority_finds_the_truth_and_only_its_order_counts():
    fit = ranking().fit(X, Y, A, priority="x0")
    truth = [DATA.truth["ranking_curve"](share) for share in fit.labels_]
    assert np.all(np.abs(fit.estimate_ - truth) < 3 * fit.stderr_)
    assert abs(fit.autoc_.value - DATA.truth["autoc"]) < 3 * fit.autoc_.stderr < 0.35
    assert fit.named_columns_ == []
    other = ranking().fit(X, Y, A, priority=np.exp(X["x0"]), predictions=fit.predictions_)
    assert_allclose(other.influence_, fit.influence_)
    average = skeif.AverageTreatmentEffect().fit(X, Y, A, predictions=fit.predictions_)
    assert_allclose(fit.average_effect_.influence, average.influence_, atol=1e-12)


def test_another_model_s_scores_serve_as_the_priority():
    pilot = make_varying_effect(1000, random_state=1)
    arms = [pilot.roles["treatment"] == arm for arm in (0, 1)]
    control, treated = (LinearRegression().fit(pilot.X[m], pilot.y[m]).predict(X) for m in arms)
    assert ranking().fit(X, Y, A, priority=treated - control).qini_.pvalue() < 0.001


@pytest.mark.filterwarnings("ignore:.*worse than a constant")
def test_a_learned_priority_comes_from_earlier_folds_and_is_ranked_within_its_own():
    fit = ranking(shares=0.25).fit(X, Y, A)
    tests, table = [test for _, test in fit.folds_], fit.predictions_
    priority = table["effect[1 vs 0]"].to_numpy()
    changed = np.where(np.isin(np.arange(len(Y)), np.concatenate(tests[2:])), -Y, Y)
    after = clone(fit).fit(X, changed, A).predictions_["effect[1 vs 0]"].to_numpy()
    assert [np.array_equal(priority[t], after[t]) for t in tests] == [True] * 3 + [False] * 2

    gamma = skeif.AverageTreatmentEffect().fit(X, Y, A, predictions=table).influence_
    lifts = [gamma[t][np.argsort(-priority[t])][:50].mean() - gamma[t].mean() for t in tests[1:]]
    assert_allclose(fit.estimate_, np.mean(lifts))
    assert not fit.influence_[tests[0]].any()


def test_a_model_that_tells_no_rows_apart_does_not_prove_the_effect_constant():
    fit, learned = (ranking(model).fit(X, Y, A) for model in (DummyRegressor(), None))
    assert not fit.estimate_.any()
    assert fit.autoc_.pvalue() == 1
    assert_allclose(fit.qini_.stderr, learned.qini_.stderr, rtol=0.25)


def test_repeats_do_not_narrow_the_interval_of_a_learned_priority():
    # Two halves that teach each other in turn give nearly the same statistic twice.
    halves = np.arange(0, 1000, 2), np.arange(1, 1000, 2)
    singles = [
        ranking(cv=cv).fit(X, Y, A) for cv in ([halves, halves[::-1]], [halves[::-1], halves])
    ]
    repeated = ranking(cv=2, n_repeats=4).fit(X, Y, A)
    assert_allclose(
        repeated.qini_.stderr, np.mean([each.qini_.stderr for each in singles]), rtol=0.15
    )
    assert_allclose(repeated.summary()["stderr"], repeated.stderr_)


def test_a_share_of_a_few_rows_is_warned_of():
    with pytest.warns(OverlapWarning, match=r"shares \[0.002\] leave fewer than 5 of the 1000"):
        ranking(shares=[0.002, 0.5]).fit(X, Y, A, priority="x0")


@pytest.mark.parametrize(
    ("options", "roles", "message"),
    [
        ({"cv": 1}, {}, "cv=1 would judge the priority"),
        ({"shares": [0.5, 1]}, {}, "above 0 and below 1"),
        ({}, {"priority": np.where(X["x0"] > 0, "high", "low")}, "who comes first"),
        ({}, {"priority": X["x0"].where(X["x1"] < 2)}, "priority has .* missing"),
        ({}, {"priority": Y}, "copy of the outcome"),
        ({}, {"treatment": np.arange(1000) % 3}, "needs two"),
    ],
)
def test_what_cannot_be_ranked_is_refused(options, roles, message):
    with pytest.raises(ValueError, match=message):
        ranking(**options).fit(X, Y, **{"treatment": A} | roles)
