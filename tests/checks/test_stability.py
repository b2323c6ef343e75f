"""The warning of an outcome model that has not settled."""

import numpy as np
import pytest
from scipy.special import expit

from skeif import AverageTreatmentEffect
from skeif.exceptions import LearnerWarning
from skeif.learners import Logistic


def kang_and_schafer(randomised=False, count=600):
    """The true confounders, their distorted versions, the outcome and the treatment."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(4, count))
    seen = [
        np.exp(z[0] / 2),
        z[1] / (1 + np.exp(z[0])) + 10,
        (z[0] * z[2] / 25 + 0.6) ** 3,
        (z[1] + z[3] + 20) ** 2,
    ]
    a = rng.binomial(1, expit(np.array([-1, 0.5, -0.25, -0.1]) @ z * (not randomised)))
    y = 10 * a + np.array([27.4, 13.7, 13.7, 13.7]) @ z + rng.normal(size=count)
    return z.T, np.column_stack(seen), y, a


def fit(X, y, a):
    return AverageTreatmentEffect(propensity_model=Logistic(), random_state=0).fit(X, y, a)


def test_distorted_confounders_are_named():
    _, seen, y, a = kang_and_schafer()
    with pytest.warns(LearnerWarning, match="has not settled"):
        fit(seen, y, a)


def test_the_true_confounders_raise_nothing():
    true, _, y, a = kang_and_schafer()
    assert fit(true, y, a).estimate_ == pytest.approx(10, abs=0.4)


def test_an_experiment_raises_nothing_however_unsettled_its_outcome_model():
    _, seen, y, a = kang_and_schafer(randomised=True)
    effect = fit(seen, y, a)
    assert effect.estimate_ == pytest.approx(10, abs=4 * effect.stderr_)


@pytest.mark.filterwarnings("ignore::skeif.exceptions.LearnerWarning")
def test_a_long_tailed_price_seldom_raises_it():
    """Its model is noisy in the dearest rows, which widen the interval by as much."""
    warned = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        size, others = rng.lognormal(0, 0.6, 1000), rng.normal(size=(1000, 3))
        price = size**2 * np.exp(others @ [0.2, 0.2, 0.1] + 0.1 * rng.normal(size=1000))
        a = rng.random(1000) < expit(np.log(size) / 0.6)
        effect = AverageTreatmentEffect(random_state=0).fit(np.c_[size, others], price, a)
        warned += bool(effect.warnings_)
    assert warned <= 4


def test_the_outcomes_of_weightless_rows_raise_nothing():
    rng = np.random.default_rng(0)
    X, a, weights = rng.normal(size=(600, 2)), rng.random(600) < 0.5, np.arange(600) % 3
    y = np.where(weights > 0, X[:, 0] + a + rng.normal(size=600), 99_999)
    effect = AverageTreatmentEffect(random_state=0).fit(X, y, a, sample_weight=weights)
    assert not effect.warnings_
