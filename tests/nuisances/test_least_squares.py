"""Least squares on all rows of a small trial, against the textbook's matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skeif import AverageTreatmentEffect, PartiallyLinearEffect, PotentialOutcomeMean
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic


def trial(n=50, width=7):
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(n, width)), rng.permutation(n) % 2
    return x, x.sum(axis=1) + arm + rng.normal(size=n), arm


def effect(learner=None, **options):
    return AverageTreatmentEffect(learner or LeastSquares(), Logistic(), cv=1, **options)


def hc2_terms(y, design):
    """Each row's part in the error of the first coefficient, and all the coefficients."""
    inverse = np.linalg.pinv(design)
    hat = design @ inverse
    return inverse[0] * (y - hat @ y) / np.sqrt(1 - np.diag(hat)), inverse @ y


def stderr_of(terms):
    return np.sqrt(len(terms)) * terms.std(ddof=1)


def test_one_model_gives_the_hc2_error_of_the_analysis_of_covariance():
    x, y, arm = trial()
    terms, coefficients = hc2_terms(y, np.column_stack([arm, np.ones(50), x]))
    slope = PartiallyLinearEffect(LeastSquares(), LeastSquares(), cv=1).fit(x, y, arm)
    for fit in (effect(pool=True).fit(x, y, arm, propensity=0.5), slope):
        assert fit.estimate_ == pytest.approx(coefficients[0])
        assert fit.stderr_ == pytest.approx(stderr_of(terms))


def test_a_model_per_arm_gives_that_of_lins_regression():
    x, y, arm = trial()
    centred = x - x.mean(axis=0)
    terms, coefficients = hc2_terms(
        y, np.column_stack([arm, np.ones(50), x, arm[:, None] * centred])
    )
    these_rows = effect(fixed_covariates=True).fit(x, y, arm, propensity=0.5)
    assert these_rows.estimate_ == pytest.approx(coefficients[0])
    assert these_rows.stderr_ == pytest.approx(stderr_of(terms))
    fit = effect().fit(x, y, arm, propensity=0.5)
    assert fit.stderr_ == pytest.approx(stderr_of(terms + centred @ coefficients[-7:] / 50))
    means = PotentialOutcomeMean(LeastSquares(), cv=1).fit(x, y, arm, propensity=0.5).result_
    assert_allclose((means[1] - means[0]).conf_int(), fit.conf_int())


@pytest.mark.parametrize("options", [{}, {"pool": True}, {"population": "treated"}], ids=str)
def test_a_row_has_its_whole_weight_in_the_estimate(options):
    """With a fitted propensity and sampling weights, against the numerical derivative."""
    (x, y, arm), weights = trial(), np.random.default_rng(1).uniform(0.9, 1.1, 50)
    estimand = effect(fixed_covariates=True, **options)
    fit = estimand.fit(x, y, arm, sample_weight=weights)
    value, influence = fit.estimate_, fit.influence_
    residual = y - np.choose(arm, fit.predictions_[["outcome[0]", "outcome[1]"]].to_numpy().T)
    rows, terms = np.flatnonzero(arm == 0)[:6], []
    for row in rows:
        moved = estimand.fit(x, y + (np.arange(50) == row), arm, sample_weight=weights)
        leverage = moved.predictions_["outcome[0]"][row] - (y - residual)[row]
        terms.append(50 * (moved.estimate_ - value) * residual[row] / np.sqrt(1 - leverage))
    assert np.ptp(influence[rows] - terms) < 0.02 * np.std(terms)  # but for the centring


def test_any_least_squares_learner_and_a_stored_table_agree():
    x, y, arm = trial()
    fit = effect().fit(x, y, arm)
    piped = effect(make_pipeline(StandardScaler(), LinearRegression())).fit(x, y, arm)
    stored = AverageTreatmentEffect().fit(x, y, arm, predictions=fit.predictions_)
    assert_allclose([piped.stderr_, stored.stderr_], fit.stderr_)


@pytest.mark.parametrize(("n", "cv"), [(400, 1), (50, 5)])
def test_many_rows_or_folds_keep_the_plain_influence(n, cv):
    x, y, arm = trial(n)
    fit = effect(random_state=0).set_params(cv=cv).fit(x, y, arm, propensity=0.5)
    control, treated = fit.predictions_[["outcome[0]", "outcome[1]"]].to_numpy().T
    score = treated - control + np.where(arm, 2 * (y - treated), -2 * (y - control))
    assert_allclose(fit.influence_, score - score.mean(), atol=1e-9)


def test_an_exact_fit_is_warned_of():
    with pytest.warns(SkeifWarning, match="fits all its 8 rows exactly"):
        effect().fit(*trial(16), propensity=0.5)
