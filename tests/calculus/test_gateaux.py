import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from skeif.calculus import gateaux


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=120)
    a = rng.binomial(1, 0.3 + 0.2 * x)
    return {"x": x, "a": a, "y": x + a + rng.normal(size=120)}


def treated_mean(data, weights):
    x, a, y = data["x"], data["a"], data["y"]
    means = np.bincount(x, weights * a * y) / np.bincount(x, weights * a)
    return weights @ means[x]


def terms(data):
    x, a, y = data["x"], data["a"], data["y"]
    outcome = (np.bincount(x, a * y) / np.bincount(x, a))[x]
    propensity = (np.bincount(x, a) / np.bincount(x))[x]
    return a / propensity * (y - outcome), outcome - outcome.mean()


def test_it_agrees_with_a_known_influence_function(table):
    residual, spread = terms(table)
    np.testing.assert_allclose(gateaux(treated_mean, table), residual + spread, atol=1e-8)


def test_it_catches_a_wrong_sign(table):
    residual, spread = terms(table)
    assert np.abs(gateaux(treated_mean, table) - (spread - residual)).max() > 1


def test_it_catches_a_missing_term(table):
    residual, _ = terms(table)
    assert np.abs(gateaux(treated_mean, table) - residual).max() > 0.5


def test_it_is_accurate_where_one_row_is_a_whole_group():
    y = np.arange(500.0)
    found = gateaux(lambda y, weights: np.log(weights[0]), y)
    np.testing.assert_allclose(found, 500 * (y == 0) - 1, atol=1e-6)


@pytest.mark.parametrize(
    ("wrap", "read"),
    [
        (list, np.array),
        (lambda y: np.c_[y, y], lambda data: data[:, 0]),
        (lambda y: pd.DataFrame({"y": y}), lambda data: data["y"]),
        (lambda y: (None, np.c_[y, y], y), lambda data: data[2]),
        (lambda y: {"y": y, "z": y}, lambda data: data["y"]),
        (lambda y: sparse.csr_array(y[:, None]), lambda data: data.toarray()[:, 0]),
    ],
)
def test_data_may_come_in_any_container(table, wrap, read):
    y = table["y"]
    found = gateaux(lambda data, weights: weights @ read(data), wrap(y))
    np.testing.assert_allclose(found, y - y.mean(), atol=1e-8)


def test_a_vector_gets_a_column_per_entry(table):
    powers = np.c_[table["y"], table["y"] ** 2]
    found = gateaux(lambda data, weights: weights @ data, powers)
    np.testing.assert_allclose(found, powers - powers.mean(axis=0), atol=1e-8)


def test_weights_are_a_distribution():
    seen = []
    gateaux(lambda y, weights: seen.append(weights) or 0.0, np.zeros(7))
    assert np.min(seen) > 0
    np.testing.assert_allclose(np.sum(seen, axis=1), 1)


def test_memory_is_linear_in_the_rows():
    y = np.arange(1500.0)
    tracemalloc.start()
    gateaux(lambda y, weights: weights @ y, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * y.nbytes


@pytest.mark.parametrize(
    ("functional", "data", "error", "message"),
    [
        (3.0, np.ones(3), TypeError, "function of"),
        (lambda data, weights: np.nan, np.ones(3), ValueError, "finite"),
        (lambda data, weights: 0.0, (np.ones(3), np.ones(4)), ValueError, r"\[3, 4\]"),
        (lambda data, weights: 0.0, np.ones(0), ValueError, "must have rows"),
        (lambda data, weights: 0.0, (np.ones(3), 2.0), TypeError, "one entry per row"),
    ],
)
def test_bad_input_is_named(functional, data, error, message):
    with pytest.raises(error, match=message):
        gateaux(functional, data)
