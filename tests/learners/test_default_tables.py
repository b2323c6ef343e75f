"""The default learners as scikit-learn estimators, on tables as people have them."""

import datetime
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

from skeif.learners import DefaultClassifier, DefaultRegressor


@parametrize_with_checks([DefaultRegressor(), DefaultClassifier()])
def test_estimator_checks(estimator, check):
    check(estimator)


def fitted(X, y, **arguments):
    return DefaultRegressor(random_state=0).fit(X, y, **arguments)


def rmse(predicted, truth):
    return np.sqrt(np.mean((predicted - truth) ** 2))


@pytest.fixture(scope="module")
def numbers():
    """Values that float32 holds exactly, with zeros and gaps, and a target that needs trees."""
    rng = np.random.default_rng(0)
    X = np.round(rng.normal(size=(600, 5)) * 64) / 64
    X[:, 3] *= rng.random(600) < 0.3
    y = np.floor(2 * X[:, 0] + X[:, 1]) % 2 * (X[:, 2] > 0) + X[:, 3] + rng.normal(0, 0.1, 600)
    X[::17, 4] = np.nan
    return X, y, fitted(X, y).predict(X)


def read_only(X):
    X = np.asfortranarray(X)
    X.flags.writeable = False
    return X


CONTAINERS = {
    "list": np.ndarray.tolist,
    "float32": lambda X: X.astype(np.float32),
    "object": lambda X: X.astype(object),
    "read-only": read_only,
    "csr": sparse.csr_matrix,
    "coo": sparse.coo_array,
    "lil": sparse.lil_array,
    "odd names": lambda X: pd.DataFrame(X, columns=[0, "a[1]", "b<2", ("c", 1), 0]),
    "nullable": lambda X: pd.DataFrame(X).astype("Float64"),
    "polars": lambda X: pytest.importorskip("polars").DataFrame(X),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_the_container_does_not_matter(numbers, container):
    X, y, expected = numbers
    table = CONTAINERS[container](X)
    assert_allclose(fitted(table, y).predict(table), expected, atol=1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e6, -3e8), (-1, 0)])
def test_the_units_of_the_target_do_not_matter(numbers, scale, shift):
    X, y, expected = numbers
    assert_allclose((fitted(X, scale * y + shift).predict(X) - shift) / scale, expected, atol=1e-6)


def test_the_order_of_rows_does_not_matter(numbers):
    X, y, expected = numbers
    assert_allclose(fitted(X[::-1], y[::-1]).predict(X), expected, atol=1e-9)


def test_weights_count_only_relative_to_each_other_and_zero_drops_a_row(numbers):
    X, y, expected = numbers
    weight = np.append(np.full(600, 70.0), np.zeros(50))
    model = fitted(np.vstack([X, X[:50] + 9]), np.append(y, y[:50] + 99), sample_weight=weight)
    assert_allclose(model.predict(X), expected, atol=1e-9)


def test_inputs_are_unchanged_and_the_model_pickles(numbers):
    X, y, expected = numbers
    table, target = X.copy(), y.copy()
    model = pickle.loads(pickle.dumps(fitted(table, target)))
    assert_array_equal(model.predict(table), expected)
    assert_array_equal(table, X)
    assert_array_equal(target, y)


@pytest.fixture(scope="module")
def messy():
    rng, n = np.random.default_rng(1), 500
    city, grade = rng.choice(["Oslo", "Lima", "Pune", None], n), rng.choice([30, 10, 20], n)
    day, wait, flag = rng.integers(0, 1000, n), rng.integers(0, 48, n), rng.random(n) < 0.5
    income, withheld = rng.normal(size=n), rng.random(n) < 0.2
    start = pd.Timestamp("2020-01-01", tz="Europe/Paris")
    X = pd.DataFrame(
        {
            "city": city,
            "grade": pd.Categorical(grade, categories=[10, 20, 30, 40]),
            "day": start + pd.to_timedelta(day, unit="D"),
            "wait": pd.to_timedelta(wait, unit="h"),
            "flag": pd.array(flag, dtype="boolean"),
            "income": pd.Series(income, dtype="Float64").mask(withheld),
            "born": [datetime.date(1980, 1, 1) + datetime.timedelta(int(d)) for d in day[::-1]],
            "identifier": [f"row {i}" for i in range(n)],
            "constant": 1,
            "empty": np.nan,
        }
    )
    mean = (city == "Lima") - 2 * pd.isna(city) + (grade == 20) + day / 500 + wait / 24 + flag
    mean += np.where(withheld, 3, income) + day[::-1] / 500
    return X, mean + rng.normal(0, 0.1, n), mean


def test_every_kind_of_column_is_used(messy):
    X, y, mean = messy
    assert rmse(fitted(X[:400], y[:400]).predict(X[400:]), mean[400:]) < 0.05


def test_polars_reads_like_pandas(messy):
    polars = pytest.importorskip("polars")
    pytest.importorskip("pyarrow", exc_type=ImportError)
    X, y, _ = messy
    X = X.assign(grade=X["grade"].cat.rename_categories(str))
    table = polars.from_pandas(X)
    assert_allclose(fitted(table, y).predict(table), fitted(X, y).predict(X), atol=1e-9)


def test_new_levels_and_new_gaps_get_ordinary_predictions(messy):
    X, y, _ = messy
    new = X[:20].assign(city="Quito", wait=pd.NaT, flag=None, empty=5.0, constant=7)
    predicted = fitted(X, y).predict(new)
    assert np.all((y.min() < predicted) & (predicted < y.max()))


def test_text_where_fit_saw_numbers_is_refused(messy):
    X, y, _ = messy
    with pytest.raises(ValueError, match="Column 5 of X held numbers"):
        fitted(X, y).predict(X.assign(income="high"))


@pytest.mark.parametrize("seen", [[None] * 4, [1, 2, 4, 3]])
def test_text_that_only_another_fold_holds_is_read_as_a_gap(seen):
    X = pd.DataFrame({"x": np.arange(7.0), "note": [*seen, "refused", 4, None]}, dtype=object)
    model = fitted(X[:4], [1.0, 2, 5, 4])
    assert_array_equal(model.predict(X[4:]), model.predict(X[4:].assign(note=[np.nan, 4, np.nan])))


def test_a_wide_sparse_table_is_screened_and_never_made_dense():
    rng, n, width = np.random.default_rng(2), 2000, 50_000
    positions = rng.integers(0, n, 100_000), rng.integers(0, width, 100_000)
    signal = rng.normal(size=(n, 1))
    noise = sparse.coo_array((np.ones(100_000), positions), (n, width))
    X = sparse.hstack([noise, sparse.coo_array(signal)], "csr")
    y = signal[:, 0] + rng.normal(size=n)
    tracemalloc.start()
    predicted = fitted(X[:1500], y[:1500]).predict(X[1500:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * width / 5
    assert rmse(predicted, signal[1500:, 0]) < 0.15


@pytest.mark.parametrize("n", [1, 2, 5, 12])
def test_a_handful_of_rows(n):
    rng = np.random.default_rng(n)
    X, y = rng.normal(size=(n + 20, 30)), rng.normal(size=n)
    assert np.abs(fitted(X[:n], y, focus=[29]).predict(X)).max() < 6
    chances = DefaultClassifier().fit(X[:n], np.arange(n) % 2, focus=[29]).predict_proba(X)
    assert_allclose(chances.sum(axis=1), 1)


def test_without_variation_the_prediction_is_the_weighted_mean():
    assert_allclose(
        fitted(np.ones((3, 2)), [0, 0, 6], sample_weight=[1, 1, 2]).predict([[5, 5]]), 3
    )
    assert_array_equal(fitted(np.eye(3), [0.1] * 3).predict(np.eye(3)), 0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sample_weight": [1, -1, 1]}, "not negative"),
        ({"groups": [1, 2]}, "groups must have one value for each of the 3 rows"),
        ({"focus": [3]}, "focus must hold column positions below 3"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted(np.eye(3), [1.0, 2, 3], **arguments)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+00:00"])
def test_iso_text_is_read_as_the_dates_that_it_spells(form):
    days = pd.Series(pd.date_range("2020-01-01", periods=120)).mask(np.arange(120) == 110)
    y = np.arange(120) / 30 + np.random.default_rng(0).normal(size=120)
    written = days.dt.strftime(form).fillna("unknown")
    dates, text = (
        DefaultRegressor(random_state=0).fit(table[:100], y[:100]).predict(table)
        for table in (days.to_frame("seen"), written.to_frame("seen"))
    )
    np.testing.assert_allclose(text, dates)
    assert text[99] - text[0] > 2


def test_numpys_dates_as_objects_are_read_in_the_units_of_a_column_of_dates():
    days = np.datetime64("2020-01-01") + np.arange(100)
    dates, objects = pd.DataFrame({"seen": days}), pd.DataFrame({"seen": list(days)}, dtype=object)
    model = DefaultRegressor(random_state=0).fit(dates, np.arange(100.0))
    assert_allclose(model.predict(objects), model.predict(dates))
