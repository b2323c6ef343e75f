"""On discrete data a full tree is the empirical distribution, so everything can be checked exactly."""

import zlib
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import skeif
from skeif.calculus import gateaux
from skeif.design import leverage
from skeif.exceptions import SkeifWarning
from tests.estimands.empirical import TABLE, WITH_NUISANCES, WITHOUT_NUISANCES, Law

CASES = WITHOUT_NUISANCES | WITH_NUISANCES
FITS = [(name, method) for name, case in WITH_NUISANCES.items() for method in case.estimand.methods]
UNIFORM = np.full(len(TABLE), 1 / len(TABLE))
CLASSIFIERS = ("propensity_model", "missingness_model", "instrument_model")


@pytest.fixture(autouse=True)
def plain_influence(monkeypatch):
    """That of a small group's rows is scaled up, which tests/design checks."""
    monkeypatch.setattr(leverage, "LEAST_GAIN", np.inf)


def fit(name, method, **options):
    estimand = clone(CASES[name].estimand)
    exact = {"method": method, "cv": 1, "clip": None}
    for parameter in estimand.get_params():
        if parameter.endswith("_model"):
            tree = DecisionTreeClassifier if parameter in CLASSIFIERS else DecisionTreeRegressor
            estimand.set_params(**{parameter: tree()})
        elif parameter in exact:
            estimand.set_params(**{parameter: exact[parameter]})
    data, roles = CASES[name].arguments()
    unsplit = isinstance(estimand, skeif.VariableImportance)
    with pytest.warns(SkeifWarning, match="cv=1") if unsplit else nullcontext():
        return estimand.fit(*data, **roles, **options)


def result(name, fitted):
    return CASES[name].read(fitted) if CASES[name].read else fitted.result_


def truth(name, weights=UNIFORM):
    return np.asarray(CASES[name].psi(Law(weights)))


@cache
def derivative(name):
    return gateaux(lambda _, weights: truth(name, weights), TABLE)


@pytest.mark.parametrize(("name", "method"), [(name, None) for name in WITHOUT_NUISANCES] + FITS)
def test_estimate_and_influence_are_those_of_the_empirical_distribution(name, method):
    fitted = fit(name, method)
    assert_allclose(result(name, fitted).value, truth(name), atol=1e-9)
    assert_allclose(result(name, fitted).influence, derivative(name), atol=1e-6)
    if not CASES[name].read:
        assert_allclose(fitted.plug_in_, truth(name), atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_influence_with_weights_is_the_derivative_in_each_weight(name):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(TABLE))
    found = result(name, fit(name, "one_step", sample_weight=weights))
    assert_allclose(found.value, truth(name, weights / weights.sum()), atol=1e-9)
    for row in range(0, len(TABLE), 17):
        step = np.where(np.arange(len(TABLE)) == row, 1e-4, 0) * weights
        up, down = (truth(name, moved / moved.sum()) for moved in (weights + step, weights - step))
        assert_allclose(found.influence[row], len(TABLE) * (up - down) / 2e-4, atol=1e-6)


def moved_off(predictions, epsilon):
    """Every nuisance moved by epsilon times a function of what it conditions on."""
    moved = predictions.copy()
    for column in moved.columns:
        cell = TABLE.u + 2 * TABLE.v + 4 * TABLE.m * ("given_mediator" in column)
        if "without" in column:
            cell = TABLE.v if "without u" in column else TABLE.u
        shift = np.random.default_rng(zlib.crc32(column.encode())).uniform(-0.5, 1.5, 8)[cell]
        bounded = moved[column].between(0, 1).all()
        moved[column] += epsilon * shift * (moved[column] * (1 - moved[column]) if bounded else 1)
    for name in ("propensity[", "propensity_given_mediator[", "instrument["):
        chances = [column for column in moved if column.startswith(name)]
        moved[chances] = moved[chances].div(moved[chances].sum(axis=1), axis=0)
    return moved


@pytest.mark.parametrize(("name", "method"), FITS)
def test_each_method_removes_the_first_order_error_of_the_plug_in(name, method):
    exact = fit(name, method).predictions_
    large, small = (fit(name, method, predictions=moved_off(exact, e)) for e in (4e-3, 4e-4))
    assert not small.models_

    def shrinkage(read):
        return np.abs(read(large) - truth(name)).max() / np.abs(read(small) - truth(name)).max()

    assert 80 < shrinkage(lambda fitted: result(name, fitted).value) < 125
    if not CASES[name].read:
        assert 8 < shrinkage(lambda fitted: fitted.plug_in_) < 12.5
    assert_allclose(large.influence_.mean(axis=0), 0, atol=1e-9)


@pytest.mark.parametrize("name", [name for name, method in FITS if method == "tmle"])
def test_tmle_is_not_the_one_step_under_another_name(name):
    predictions = moved_off(fit(name, "one_step").predictions_, 0.4)
    one_step, tmle = (fit(name, method, predictions=predictions) for method in ("one_step", "tmle"))
    assert np.abs(result(name, one_step).value - result(name, tmle).value).max() > 1e-7
