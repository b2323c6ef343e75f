"""Thresholds, quantiles, densities, shifts and slopes, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from skeif import Functional
from skeif.calculus import A, E, X, Y, column, density, quantile
from skeif.exceptions import OverlapWarning, SkeifWarning

# Evenly spaced normal scores: a sample with next to no sampling error.
NORMAL = norm.ppf((np.random.default_rng(0).permutation(50_000) + 0.5) / 50_000)
MEDIAN = (0.5 - (NORMAL <= 0)) / norm.pdf(0)
LOW, TAIL = np.log(0.6), norm.ppf(0.1)
MAD = norm.ppf(0.75)
median, tenth = quantile(Y, 0.5), quantile(Y, 0.1)

CLOSED_FORMS = {
    "poverty": (
        E(np.exp(Y) <= 0.6 * quantile(np.exp(Y), 0.5)),
        norm.cdf(LOW),
        (NORMAL <= LOW) + norm.pdf(LOW) * MEDIAN,
    ),
    "above the mean": (E(E(Y) < Y), 0.5, (NORMAL > 0) - norm.pdf(0) * NORMAL),
    "expected shortfall": (
        E(Y * (tenth >= Y)) / 0.1,
        -norm.pdf(TAIL) / 0.1,
        (NORMAL - TAIL) * (NORMAL <= TAIL) / 0.1,
    ),
    # The jump is e³ − 1, which the slope of exp at either side would miss.
    "a function of an indicator": (
        E(np.exp(3 * (E(Y) >= Y))),
        (np.exp(3) + 1) / 2,
        (np.exp(3) - 1) * ((NORMAL <= 0) + norm.pdf(0) * NORMAL),
    ),
    "indicators that turn together": (
        E((2 + (E(Y) >= Y)) ** 2 / (1 + (E(Y) < Y))),
        5.5,
        7 * ((NORMAL <= 0) + norm.pdf(0) * NORMAL),
    ),
    "absolute deviation": (
        E(abs(Y - E(Y) - 1)),
        2 * norm.pdf(1) + 2 * norm.cdf(1) - 1,
        np.abs(NORMAL - 1) + (2 * norm.cdf(1) - 1) * NORMAL,
    ),
    "median deviation": (
        quantile(abs(Y - median), 0.5),
        MAD,
        (0.5 - (np.abs(NORMAL) <= MAD)) / (2 * norm.pdf(MAD)),
    ),
    "a quantile about the mean": (quantile(Y - E(Y), 0.5), 0.0, MEDIAN - NORMAL),
    "entropy": (-E(np.log(density(Y))), norm.entropy(), NORMAL**2 / 2),
    "density below the median": (
        E(density(Y) * (median >= Y)),
        0.25 / np.pi**0.5,
        2 * norm.pdf(NORMAL) * (NORMAL <= 0) + norm.pdf(0) ** 2 * MEDIAN,
    ),
    "squared density": (E(density(Y) ** 2), 1 / (2 * np.pi * 3**0.5), 3 * norm.pdf(NORMAL) ** 2),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_estimate_and_influence_meet_the_closed_form(name):
    expression, value, influence = CLOSED_FORMS[name]
    fit = Functional(expression, cv=2, random_state=0).fit(None, NORMAL)
    assert abs(fit.estimate_ - value) < fit.stderr_
    assert np.std(fit.influence_ - influence) < 0.08 * np.std(influence)
    assert_allclose(fit.stderr_, np.std(influence) / len(NORMAL) ** 0.5, rtol=0.03)


def test_a_density_weighted_by_another_variable():
    noise = np.random.default_rng(1).normal(size=len(NORMAL))
    model = Functional(E(A * density(Y)), LinearRegression(), cv=2, random_state=0)
    fit, f = model.fit(None, NORMAL, treatment=1 + NORMAL + noise), norm.pdf(NORMAL)
    influence = f * (2 + 2 * NORMAL + noise)
    assert abs(fit.estimate_ - 0.5 / np.pi**0.5) < 2.5 * fit.stderr_
    assert np.std(fit.influence_ - influence) < 0.05 * np.std(influence)


def test_a_threshold_in_a_regression_carries_its_noise():
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=len(NORMAL))
    y, x = NORMAL + a, rng.normal(size=(len(NORMAL), 1))
    expression = E(E(E(Y) >= Y, given=(A, X)).at(A, 1))
    fit = Functional(expression, None, LogisticRegression(), cv=2, random_state=0).fit(x, y, a)
    influence = 2 * a * ((y <= y.mean()) - norm.cdf(-0.5)) + norm.pdf(0.5) * y
    assert np.std(fit.influence_ - influence) < 0.03 * np.std(influence)


def test_mass_points_are_warned_of():
    y = np.random.default_rng(0).integers(5, size=400)
    with pytest.warns(SkeifWarning, match="quantile.*mass point"):
        Functional(median).fit(None, y)
    with pytest.warns(SkeifWarning, match="threshold.*mass point"):
        Functional(E(E(Y) >= Y)).fit(None, y)
    # Each of these values is too rare for the quantile itself to be warned of.
    with (
        pytest.warns(SkeifWarning, match="repeat an earlier row"),
        pytest.warns(SkeifWarning, match="threshold.*mass point"),
    ):
        Functional(E(0.6 * median >= Y)).fit(None, np.arange(200) % 50)


def doses(n):
    rng = np.random.default_rng(0)
    x, noise, error = rng.normal(size=(3, n))
    a = 6 + 0.5 * x + noise
    return pd.DataFrame({"x": x, "a": a, "y": (a - 5) ** 2 / 2 + x + error}), noise, error


mu, x = E(Y, given=(A, X)), X["x"]
QUADRATIC = make_pipeline(PolynomialFeatures(2), LinearRegression())
# The slope is a − 5, which is normal with mean 1 and variance 1.25.
STEP = 0.3 + 0.1 * np.tanh(NORMAL) ** 2
MOVES = {
    "weighted shift": (E(A * (mu.at(A, A + 0.3) - mu)), 0.3 * 7.25 + 0.045 * 6),
    "shift by a covariate": (
        E(mu.at(A, A + 0.3 + 0.1 * np.tanh(x) ** 2) - Y),
        np.mean(STEP * (1 + 0.5 * NORMAL) + STEP**2 / 2),
    ),
    "scaling": (E(mu.at(A, 1.05 * A) - Y), 0.05 * 7.25 + 0.00125 * 37.25),
    "slope in a covariate": (E(A * mu.derivative(x)), 6.0),
    "slope of a product": (E((A * mu).derivative(A)), 7.25 + 1.125),
}


@pytest.mark.parametrize("name", MOVES)
def test_the_representer_corrects_a_wrong_regression(name):
    table, _, _ = doses(6000)
    expression, value = MOVES[name]
    model = Functional(expression, Ridge(alpha=10_000), method="tmle", cv=2, random_state=0)
    targeted = model.fit(table, "y", treatment="a")
    one_step = clone(model).set_params(method="one_step")
    one_step.fit(table, "y", treatment="a", predictions=targeted.predictions_)
    for fit in (targeted, one_step):
        assert abs(fit.estimate_ - value) < 3 * fit.stderr_
        assert abs(fit.plug_in_ - value) > 6 * fit.stderr_
    assert abs(targeted.influence_.mean()) < 1e-10


def test_a_squared_slope():
    table, noise, error = doses(3000)
    model = Functional(E(mu.derivative(A) ** 2), QUADRATIC, cv=2, random_state=0)
    fit, slope = model.fit(table, "y", treatment="a"), table["a"] - 5
    influence = slope**2 + (2 * slope * noise - 2) * error
    assert abs(fit.estimate_ - 2.25) < 3 * fit.stderr_
    assert np.std(fit.influence_ - influence) < 0.2 * np.std(influence)


def test_a_shift_within_one_arm():
    table, noise, error = doses(3000)
    z = np.random.default_rng(1).integers(2, size=3000)
    regression = E(Y, given=(A, column("z"), X)).at(column("z"), 1)
    model = Functional(E(regression.at(A, A + 0.3)), QUADRATIC, LogisticRegression(), cv=2)
    fit = model.set_params(random_state=0).fit(table.assign(z=z), "y", treatment="a")
    ratio = np.exp(0.3 * noise - 0.045)
    influence = (table["a"] - 4.7) ** 2 / 2 + table["x"] + 2 * z * ratio * error
    assert np.std(fit.influence_ - influence) < 0.1 * np.std(influence)


def test_two_shifts_at_once():
    table, noise, error = doses(3000)
    other = np.random.default_rng(1).normal(size=3000)
    moved = E(Y, given=(A, column("z"), X)).at(A, A + 0.3).at(column("z"), column("z") - 0.3)
    model = Functional(E(moved), QUADRATIC, cv=2, random_state=0)
    fit = model.fit(table.assign(z=other), "y", treatment="a")
    ratio = np.exp(0.3 * (noise - other) - 0.09)
    influence = (table["a"] - 4.7) ** 2 / 2 + table["x"] + ratio * error
    assert np.std(fit.influence_ - influence) < 0.1 * np.std(influence)


def test_a_slope_among_some_rows_needs_the_slope_of_their_chance():
    table, noise, error = doses(3000)
    chance = expit(2 * (table["a"] - 6))
    z = np.random.default_rng(1).binomial(1, chance)
    expression = E((column("z") == 1) * mu.derivative(A))
    model = Functional(expression, QUADRATIC, LogisticRegression(), cv=2, random_state=0)
    fit = model.fit(table.assign(z=z), "y", treatment="a")
    influence = z * (table["a"] - 5) + chance * (noise - 2 * (1 - chance)) * error
    assert np.std(fit.influence_ - influence) < 0.1 * np.std(influence)
    assert sum(name.startswith("P(z") for name in fit.models_) == 1


def test_a_shift_or_slope_that_leaves_the_data_is_warned_of():
    rng = np.random.default_rng(0)
    a = rng.uniform(size=1000)
    y, regression = a + rng.normal(size=1000), E(Y, given=A)

    def fit(expression):
        Functional(E(expression), LinearRegression(), cv=2, random_state=0).fit(None, y, a)

    with pytest.warns(OverlapWarning, match="leaves the data"):
        fit(regression.at(A, A + 0.3))
    with pytest.warns(SkeifWarning, match="does not vanish"):
        fit(regression.derivative(A))
    fit(A**2 * (1 - A) ** 2 * regression.derivative(A))
