"""The warning of confounding that both models have missed."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from skeif import AverageTreatmentEffect
from skeif.checks import neighbours
from skeif.exceptions import LearnerWarning
from skeif.learners import Logistic

COUNT = 2000


def chequered(in_outcome, in_treatment, seed=0):
    """A chequerboard too fine to learn from these rows, beside a plain confounder."""
    rng = np.random.default_rng(seed)
    X = rng.random((COUNT, 3))
    detail = np.sign(np.sin(6 * np.pi * X).prod(axis=1))
    a = rng.random(COUNT) < expit(3 * X[:, 0] - 1.5 + in_treatment * detail)
    return X, X.sum(axis=1) + in_outcome * detail + rng.normal(size=COUNT), 1 * a


def fit(X, y, a, **roles):
    return AverageTreatmentEffect(random_state=0).fit(X, y, a, **roles)


def test_detail_that_drives_both_is_named():
    with pytest.warns(LearnerWarning, match="Some confounding is left"):
        effect = fit(*chequered(2, 1.5))
    assert effect.conf_int()[0] > 0


@pytest.mark.parametrize("strengths", [(2, 0), (0, 1.5)])
def test_detail_that_drives_only_one_raises_nothing(strengths):
    assert not fit(*chequered(*strengths)).warnings_


def test_what_the_rows_of_a_cluster_share_by_chance_raises_nothing():
    rng = np.random.default_rng(0)
    clusters = np.arange(400).repeat(5)
    X, shock = rng.normal(size=(400, 3)), rng.normal(size=400)
    a = rng.random(400) < expit(X[:, 0])
    y = (X[:, 0] + 3 * shock)[clusters] + rng.normal(size=COUNT)
    assert not fit(X[clusters], y, a[clusters], clusters=clusters).warnings_


def test_the_test_keeps_its_level_when_the_propensity_is_right(monkeypatch):
    monkeypatch.setattr(neighbours, "LEVEL", 0.2)
    monkeypatch.setattr(neighbours, "warn", lambda *_: None)
    rejected = 0
    for seed in range(100):
        X, y, a = chequered(2, 0, seed)
        chance = expit(3 * X[:, 0] - 1.5)
        columns = {"outcome[0]": X[:, 0], "outcome[1]": X[:, 0]}
        columns |= {"propensity[0]": 1 - chance, "propensity[1]": chance}
        effect = AverageTreatmentEffect()
        arms = effect.arms(effect._read(X, {"y": y, "treatment": a}))
        rejected += neighbours.warn_if_neighbours_agree(arms, columns, np.ones(COUNT, bool))
    assert stats.binomtest(int(rejected), 100, 0.2).pvalue > 0.01


def test_skewed_noise_of_varying_spread_is_no_error_of_the_outcome_model():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(3000, 3))
        is_wide = np.abs(X[:, 1]) > 1
        a = rng.random(3000) < expit(0.7 * X[:, 0] + 1.5 * is_wide - 0.5)
        y = X[:, 0] + np.where(is_wide, 3, 0.3) * (rng.lognormal(size=3000) - np.exp(0.5))
        effect = AverageTreatmentEffect(propensity_model=Logistic(), random_state=0).fit(X, y, a)
        assert not effect.warnings_
