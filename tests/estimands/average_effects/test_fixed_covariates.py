"""`fixed_covariates=True`: the effect for the rows in hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skeif import AverageTreatmentEffect, PotentialOutcomeMean
from tests.common.learners import Discriminant, Line


@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.parametrize("population", ["all", "treated", "control"])
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_the_influence_is_the_derivative_with_the_cells_held_fixed(method, population, contrast):
    rng = np.random.default_rng(0)
    x, a, w = rng.integers(3, size=120), rng.integers(2, size=120), rng.uniform(0.5, 2, 120)
    y = 3 + a * x + rng.normal(size=120)
    members = w * {"all": 1, "treated": a, "control": 1 - a}[population]

    def psi(weights):
        cells = (np.bincount(2 * x + a, weights * y) / np.bincount(2 * x + a, weights)).reshape(
            3, 2
        )
        control, treated = members @ cells[x] / members.sum()
        return treated - control if contrast == "difference" else treated / control

    steps = 1e-5 * np.diag(w)
    derivative = [120 * (psi(w + step) - psi(w - step)) / 2e-5 for step in steps]
    trees = DecisionTreeRegressor(), DecisionTreeClassifier()
    options = {"method": method, "population": population, "contrast": contrast}
    fit = AverageTreatmentEffect(*trees, cv=1, clip=None, fixed_covariates=True, **options)
    fit.fit(x[:, None], y, a, sample_weight=w)
    assert fit.estimate_ == pytest.approx(psi(w))
    assert_allclose(fit.influence_, derivative, atol=1e-6)


def test_the_standard_error_is_the_spread_when_only_outcomes_are_redrawn():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 1))
    a = rng.binomial(1, expit(0.5 * X[:, 0]))
    outcomes = [a * 4 * X[:, 0] + rng.normal(size=500) for _ in range(150)]
    fixed = AverageTreatmentEffect(
        Line(), Discriminant(), cv=2, fixed_covariates=True, random_state=0
    )
    estimates = [fixed.fit(X, y, a).estimate_ for y in outcomes]
    assert fixed.stderr_ == pytest.approx(np.std(estimates), rel=0.15)
    assert "these rows" in str(fixed.summary())

    population = AverageTreatmentEffect(Line(), Discriminant(), cv=2, random_state=0)
    population.fit(X, outcomes[-1], a)
    assert population.estimate_ == fixed.estimate_
    assert population.stderr_ > 1.8 * fixed.stderr_
    assert "these rows" not in str(population.summary())

    means = PotentialOutcomeMean(
        Line(), Discriminant(), cv=2, fixed_covariates=True, random_state=0
    )
    assert_allclose(means.fit(X, outcomes[-1], a).influence_, fixed.means_.influence, atol=1e-9)
