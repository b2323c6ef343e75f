"""What real outcomes ask of the default learners: bounds, arms that differ, and faint detail."""

import numpy as np
import pytest
from scipy.special import expit

from skeif import AverageTreatmentEffect
from skeif.learners import DefaultClassifier, DefaultRegressor


def rmse(predicted, truth):
    return np.sqrt(np.mean((predicted - truth) ** 2))


BOUNDED = {
    "share": lambda x, rng: rng.beta(8 * (0.5 + 0.1 * x).clip(0.1, 0.9), 4),
    "share without noise": lambda x, rng: 0.5 + x / 2.001 / np.abs(x).max(),
    "heaped at both ends": lambda x, rng: (20 + 15 * x + rng.normal(size=len(x))).clip(5, 40),
    "count": lambda x, rng: rng.poisson(np.maximum(2 + x, 0.1)),
    "binary": lambda x, rng: 1.0 * (rng.random(len(x)) < 0.5 + 0.2 * x),
}


@pytest.mark.parametrize("kind", BOUNDED)
def test_an_outlying_covariate_is_not_predicted_out_of_the_range(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 3))
    y = BOUNDED[kind](X[:, 0], rng)
    low, high = (0, 1) if kind == "share without noise" else (y.min(), y.max())
    predicted = DefaultRegressor(random_state=0).fit(X, y).predict(10 * X)
    assert low <= predicted.min() < y.mean() < predicted.max() <= high


def test_the_predictions_of_an_effect_on_a_share_are_shares():
    rng = np.random.default_rng(0)
    X = rng.standard_t(2, size=(1000, 3))
    y = (0.5 + 0.2 * X[:, 0] + 0.1 * rng.normal(size=1000)).clip(0, 1)
    effect = AverageTreatmentEffect(random_state=0).fit(X, y, rng.random(1000) < 0.5)
    predicted = effect.predictions_[["outcome[False]", "outcome[True]"]].to_numpy()
    assert predicted.min() >= 0 and predicted.max() <= 1


def test_a_trend_that_explains_the_extremes_goes_on_past_them():
    X = np.random.default_rng(0).normal(size=(500, 1))
    beyond = np.array([[X.min() - 0.3], [X.max() + 0.3]])
    predicted = DefaultRegressor(random_state=0).fit(X, 3 * X[:, 0]).predict(beyond)
    assert predicted == pytest.approx(3 * beyond[:, 0], abs=0.05)


def test_arms_with_different_curves_are_fitted_as_well_as_by_a_model_each():
    """Hill's surface B: exponential for the controls, and linear for a small treated arm."""
    errors = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X, a = rng.normal(size=(750, 12)), rng.random(750) < 0.2
        index = X @ rng.choice([0, 0.2, 0.4], 12) + 1
        y = np.where(a, index, np.exp(index)) + rng.normal(size=750)
        pooled = DefaultRegressor(random_state=0).fit(np.c_[X, a], y, focus=[12])
        own = DefaultRegressor(random_state=0).fit(X[a], y[a])
        predicted = pooled.predict(np.c_[X, np.ones(750)]), own.predict(X)
        errors.append([rmse(each, index) for each in predicted])
    pooled, own = np.mean(errors, axis=0)
    assert pooled < 1.1 * own


def test_arms_with_one_curve_share_it():
    rng = np.random.default_rng(0)
    X, a = rng.normal(size=(750, 12)), rng.random(750) < 0.1
    y = X.sum(axis=1) + 2 * a + rng.normal(size=750)
    model = DefaultRegressor(random_state=0).fit(np.c_[X, a], y, focus=[12])
    effects = model.predict(np.c_[X, np.ones(750)]) - model.predict(np.c_[X, np.zeros(750)])
    assert effects.std() < 0.1


def test_a_probability_levels_off_at_an_outlying_covariate():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 3))
    a, far = rng.random(1000) < expit(X[:, 0]), [[-7, 0, 0], [7, 0, 0]]
    ridge, stacked = (DefaultClassifier(max_rounds=n, random_state=0).fit(X, a) for n in (0, 300))
    assert (stacked.predict_proba(far).min(axis=1) > 5 * ridge.predict_proba(far).min(axis=1)).all()
    assert rmse(stacked.predict_proba(X)[:, 1], expit(X[:, 0])) < 0.05
