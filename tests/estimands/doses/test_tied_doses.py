"""Doses that are mostly zero, or whole numbers with heaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skeif import AverageDerivative, DoseResponseCurve, Functional, ShiftEffect
from skeif.calculus import A, E, X, Y
from skeif.exceptions import OverlapWarning, SkeifWarning
from skeif.learners import LeastSquares
from skeif.learners.balancing import BalancingRiesz

OPTIONS = {"cv": 2, "random_state": 0}
LINEAR = LeastSquares()
YEARS = np.arange(6, 21)
SHARES = np.array([2, 2, 4, 3, 4, 5, 36, 8, 10, 5, 14, 3, 2, 1.5, 0.5]) / 100


def spent(a, x):
    """The mean outcome. It jumps at zero, where no smooth curve could follow it."""
    return 1.5 * (a > 0) + np.log1p(a) + x


def mostly_zero(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.5, 1.5, n)
    dose = (rng.random(n) < expit(x - 0.5)) * rng.gamma(2, 0.7 * np.exp(0.2 * x))
    return x[:, None], spent(dose, x) + 0.5 * rng.standard_normal(n), dose


def year_probabilities(x):
    odds = SHARES * np.exp(0.2 * np.outer(x, YEARS - 13))
    return odds / odds.sum(axis=1, keepdims=True)


def schooling(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.5, 1.5, n)
    codes = (year_probabilities(x).cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    return x[:, None], rng.standard_normal(n), YEARS[codes]


def assert_repaired(fit, truth):
    assert np.all(np.abs(fit.estimate_ - truth) < 3 * fit.stderr_)
    assert np.max(np.abs(fit.plug_in_ - truth) / fit.stderr_) > 6


@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.parametrize("side", [1, -1], ids=["lowest", "highest"])
def test_a_shift_off_a_mass_point_needs_no_right_outcome_model(side, method):
    table, y, dose = mostly_zero(10_000)
    fit = ShiftEffect(DummyRegressor(), LINEAR, shift=[0.5 * side, side], method=method, **OPTIONS)
    fit.fit(table, y, 7 + side * dose)
    assert_repaired(fit, [np.mean(spent(dose + d, 0) - spent(dose, 0)) for d in (0.5, 1)])
    assert fit.set_params(outcome_model=LINEAR).fit(table, y, 7 + side * dose).stderr_.max() < 0.04


def test_default_learners_take_a_mostly_zero_dose():
    table, y, dose = mostly_zero(600)
    fit = ShiftEffect(**OPTIONS).fit(table, y, dose)
    assert abs(fit.estimate_ - np.mean(spent(dose + 1, 0) - spent(dose, 0))) < 3 * fit.stderr_


def test_the_calculus_shifts_a_mostly_zero_dose():
    table, y, dose = mostly_zero(10_000)
    written = Functional(E(E(Y, given=(A, X)).at(A, A + 1) - Y), LINEAR, **OPTIONS)
    assert_repaired(written.fit(table, y, dose), np.mean(spent(dose + 1, 0) - spent(dose, 0)))


def test_the_jump_at_a_mass_point_does_not_reach_the_other_doses():
    table, _, dose = mostly_zero(400)
    y = 5 * (dose > 0) + 2 * dose + table[:, 0]
    fit = ShiftEffect(LINEAR, LINEAR, shift=0.5, **OPTIONS).fit(table, y, dose)
    assert_allclose([fit.plug_in_, fit.estimate_], 5 * np.mean(dose == 0) + 1, atol=1e-3)
    assert fit.residual_variance_.value < 1e-6


@pytest.mark.filterwarnings("ignore::skeif.exceptions.SkeifWarning")
def test_a_mass_point_with_one_outcome_and_no_covariates():
    _, y, dose = mostly_zero(600)
    fit = DoseResponseCurve(LINEAR, LINEAR, grid=[0, 1], **OPTIONS)
    assert fit.fit(None, (dose > 0) * (y > 2), dose).estimate_[0] == pytest.approx(0, abs=1e-9)


def test_the_curve_keeps_the_jump_at_a_mass_point():
    table, y, dose = mostly_zero(10_000)
    fit = DoseResponseCurve(DummyRegressor(), LINEAR, grid=[0, 0.4, 2], **OPTIONS)
    assert_repaired(fit.fit(table, y, dose), spent(np.array([0, 0.4, 2]), 0))
    grid = fit.set_params(grid=None).fit(table, y, dose, predictions=fit.predictions_).labels_
    (lower, upper), step = np.quantile(dose[dose > 0], [0.1, 0.9]), grid[2] - grid[1]
    assert grid[0] == 0
    assert lower <= grid[1] < lower + step
    assert upper - step < grid[-1] <= upper


def test_the_curve_at_a_mass_point_without_covariates_is_the_mean_of_its_rows():
    _, y, dose = mostly_zero(400)
    fit = DoseResponseCurve(LINEAR, LINEAR, grid=[0.0], cv=1).fit(None, y, dose)
    mean, there = y[dose == 0].mean(), dose == 0
    assert_allclose(fit.estimate_, [mean])
    assert_allclose(fit.influence_[:, 0], there * (y - mean) / there.mean(), atol=1e-9)


def test_a_slope_at_a_mass_point_is_named_unless_the_weight_vanishes():
    table, y, dose = mostly_zero(10_000)
    fit = AverageDerivative(DummyRegressor(), LINEAR, **OPTIONS)
    with pytest.warns(SkeifWarning, match=r"mass point.*ShiftEffect.*falls to zero at 0"):
        fit.fit(table, y, dose)
    fit.set_params(weight=lambda a, _: a / (1 + a))
    fit.fit(table, y, dose, predictions=fit.predictions_)
    assert_repaired(fit, np.mean(dose / (1 + dose) ** 2))


def test_what_a_mass_point_does_not_allow_is_named():
    table, y, dose = mostly_zero(600)
    fit = ShiftEffect(LINEAR, LINEAR, **OPTIONS)
    with pytest.warns(OverlapWarning, match="mass point 0 out of the.*AverageTreatmentEffect"):
        fit.set_params(shift=-0.1).fit(table, y, dose)
    with pytest.warns(OverlapWarning, match="to 1, short of nearly all the other doses"):
        fit.set_params(shift=1).fit(table, y, dose + 3 * (dose > 0))
    with pytest.warns(SkeifWarning) as caught:
        fit.set_params(riesz_model=LogisticRegression()).fit(table, y, dose)
    assert any("needs it to have a density" in str(each.message) for each in caught)
    curve = DoseResponseCurve(LINEAR, LINEAR, grid=[2], **OPTIONS)
    with pytest.warns(SkeifWarning, match="rows at 1, and .* needs it to have a density"):
        curve.fit(table, y, np.where(dose == 0, 1, dose))


def test_balancing_finds_the_ratio_of_the_probabilities_of_whole_years():
    table, _, years = schooling(30_000)
    both = np.c_[table, years]
    found = BalancingRiesz(LINEAR, shift=[1.0]).fit(both).predict(both)[:, 0]
    shares, rows, codes = year_probabilities(table[:, 0]), np.arange(len(years)), years - 6
    ratio = (codes > 0) * shares[rows, codes - 1] / shares[rows, codes]
    inside = years < 18  # the last years also stand for the one beyond them
    assert np.mean((found - ratio)[inside] ** 2) < 0.05 * ratio.var()


def test_a_shift_by_whole_years_sees_the_jump_at_a_diploma():
    table, noise, years = schooling(20_000)
    y = 2.0 * (years >= 12) + table[:, 0] + 0.3 * noise
    assert_repaired(
        ShiftEffect(LINEAR, LINEAR, **OPTIONS).fit(table, y, years), 2 * np.mean(years == 11)
    )


def test_the_slope_in_whole_years_is_that_of_the_smooth_curve():
    table, noise, years = schooling(20_000)
    y = 3 * np.tanh((years - 12) / 3) + table[:, 0] + 0.2 * noise
    fit = AverageDerivative(LINEAR, LINEAR, **OPTIONS).fit(table, y, years)
    assert_repaired(fit, np.mean(np.cosh((years - 12) / 3) ** -2.0))


@pytest.mark.parametrize("estimand", [AverageDerivative, ShiftEffect])
def test_the_seed_hardly_matters_for_whole_years(estimand):
    table, noise, years = schooling(1000)
    y = 0.1 * years + table[:, 0] + noise
    fits = [estimand(LINEAR, LINEAR, random_state=seed).fit(table, y, years) for seed in range(8)]
    assert np.std([fit.estimate_ for fit in fits], ddof=1) < 0.35 * fits[0].stderr_


@pytest.mark.parametrize("draw", [mostly_zero, schooling])
def test_units_containers_and_rows_without_weight(draw):
    table, y, dose = draw(600)
    fit = ShiftEffect(LINEAR, make_pipeline(FunctionTransformer(), LINEAR), cv=1)
    plain = clone(fit).fit(table, y, dose)
    moved = clone(fit).set_params(shift=0.1).fit(pd.DataFrame(table), y, 0.1 * dose + 3)
    assert_allclose(moved.influence_, plain.influence_, atol=1e-6)
    assert clone(fit).fit(sparse.csr_array(table), y, dose).estimate_ == pytest.approx(
        plain.estimate_
    )
    padded = (np.concatenate([each, each[:50] + 0.37]) for each in (table, y, dose))
    weighted = clone(fit).fit(*padded, sample_weight=np.arange(650) < 600)
    assert weighted.estimate_ == pytest.approx(plain.estimate_)
