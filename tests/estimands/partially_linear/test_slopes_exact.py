"""With full trees on discrete data, each slope and its influence are the empirical distribution's."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit
from sklearn.tree import DecisionTreeRegressor

from skeif import PartiallyLinearEffect
from skeif.calculus import gateaux
from skeif.design import leverage
from tests.estimands.empirical import TABLE, Law

pytestmark = pytest.mark.filterwarnings("ignore::skeif.exceptions.WeakInstrumentWarning")

# The link, the outcome, the treatments, the instruments and the modifier.
CASES = {
    "treatments": ("identity", "y", ["a", "m"], [], None),
    "instruments that disagree": ("identity", "y", ["dose"], ["z", "m"], None),
    "two of each": ("identity", "y", ["a", "dose"], ["z", "m"], None),
    "modifiers": ("identity", "y", ["dose"], [], "u"),
    "modifiers and instruments": ("identity", "y", ["dose"], ["z", "m"], "u"),
    "odds ratio": ("logit", "event", ["a"], [], None),
    "odds ratio of a dose": ("logit", "event", ["dose"], [], None),
    "odds ratios with modifiers": ("logit", "event", ["a", "m"], [], "v"),
    "risk ratio": ("log", "event", ["a"], [], "u"),
    "rate ratio": ("log", "count", ["dose"], [], None),
}
DATA = TABLE.assign(count=TABLE.y + 2)
UNIFORM = np.full(len(TABLE), 1 / len(TABLE))
FITS = [(name, "one_step") for name in CASES]
FITS += [(name, "tmle") for name, case in CASES.items() if case[0] == "identity"]


@pytest.fixture(autouse=True)
def plain_influence(monkeypatch):
    monkeypatch.setattr(leverage, "LEAST_GAIN", np.inf)


def truth(name, weights=UNIFORM):
    link, outcome, treatments, instruments, modifier = CASES[name]
    law, y = Law(weights), DATA[outcome].to_numpy(float)
    if link != "identity":
        cells = DATA.groupby(["u", "v", *treatments]).ngroup().to_numpy()
        y = (logit if link == "logit" else np.log)(law.regress(y, on=cells))

    def residuals(names):
        factors = [1, getattr(law, modifier)] if modifier else [1]
        own = (getattr(law, each) - law.regress(getattr(law, each)) for each in names)
        return np.array([each * factor for each in own for factor in factors])

    a, z = residuals(treatments), residuals(instruments or treatments)
    projected = np.linalg.solve(z * weights @ z.T, z * weights @ a.T).T @ z * weights
    return np.linalg.solve(projected @ a.T, projected @ (y - law.regress(y))).squeeze()


def fit(name, method="one_step", cv=1, **options):
    link, outcome, treatments, instruments, modifier = CASES[name]
    trees = [DecisionTreeRegressor()] * 3
    return PartiallyLinearEffect(*trees, link=link, method=method, cv=cv).fit(
        DATA[["u", "v"]],
        DATA[outcome],
        DATA[treatments],
        instrument=DATA[instruments] if instruments else None,
        modifiers=modifier,
        **options,
    )


@pytest.mark.parametrize(("name", "method"), FITS)
def test_estimate_and_influence(name, method):
    found = fit(name, method)
    assert_allclose(found.estimate_, truth(name), atol=1e-9)
    assert_allclose(found.plug_in_, truth(name), atol=1e-9)
    assert_allclose(found.influence_, gateaux(lambda _, w: truth(name, w), TABLE), atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_influence_with_weights_is_the_derivative_in_each_weight(name):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(TABLE))
    found = fit(name, sample_weight=weights)
    assert_allclose(found.estimate_, truth(name, weights / weights.sum()), atol=1e-9)
    for row in range(0, len(TABLE), 17):
        step = np.where(np.arange(len(TABLE)) == row, 1e-4, 0) * weights
        up, down = (truth(name, moved / moved.sum()) for moved in (weights + step, weights - step))
        assert_allclose(found.influence_[row], len(TABLE) * (up - down) / 2e-4, atol=1e-5)


def moved_off(name, predictions, epsilon):
    """Every nuisance moved by epsilon times a function of what it conditions on."""
    moved = predictions.copy()
    for column in moved:
        given = CASES[name][2] if column == "outcome_given_treatment" else []
        cells = DATA.groupby(["u", "v", *given]).ngroup()
        shifts = np.random.default_rng(zlib.crc32(column.encode())).uniform(-0.5, 1.5, 16)
        moved[column] += epsilon * shifts[cells]
    return moved


@pytest.mark.filterwarnings("ignore:The columns .* of predictions")
@pytest.mark.parametrize("cv", [1, 2])  # with folds, a product with a modifier is not regressed
@pytest.mark.parametrize(("name", "method"), FITS)
def test_the_error_is_of_second_order_in_those_of_the_learners(name, method, cv):
    exact = fit(name).predictions_
    fits = [fit(name, method, cv, predictions=moved_off(name, exact, e)) for e in (4e-4, 4e-5)]
    assert not fits[1].models_
    large, small = (np.abs(each.estimate_ - truth(name)).max() for each in fits)
    if method == "tmle" and large < 1e-12:  # its directions span all four cells of the covariates
        assert small < 1e-12
    else:
        assert 80 < large / small < 125
    large, small = (np.abs(each.plug_in_ - truth(name)).max() for each in fits)
    assert 8 < large / small < 12.5
