"""`fit_folds` must give what one `fit` per training set gives, and see no other row."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import MaxAbsScaler

from skeif.exceptions import LearnerWarning
from skeif.learners import LeastSquares, Logistic
from skeif.learners.linear import logistic

from .test_linear import TARGETS, assert_same, draw, fitted, learner


def complements(n, k=5):
    fold = np.random.default_rng(2).permutation(n) % k
    fold[0] = 0
    return [np.flatnonzero(fold != j).astype(np.int32) for j in range(k)]


def assert_as_separate_fits(model, X, y, trains, weight=None, atol=1e-8):
    models = model.fit_folds(X, y, trains, weight)
    for shared, train in zip(models, trains, strict=True):
        alone = clone(model).fit(X[train], y[train], None if weight is None else weight[train])
        assert_same(shared, alone, atol)
        assert_array_equal(getattr(shared, "classes_", []), getattr(alone, "classes_", []))
    return models


SPLITS = {
    "five folds": complements,
    "twelve folds": lambda n: complements(n, 12),
    "twenty folds": lambda n: complements(n, 20),
    "one arm": lambda n: [train[train % 3 == 0] for train in complements(n)],
    "nested": lambda n: [np.arange(n * k // 4) for k in (1, 2, 3, 4, 4)],
    "disjoint": lambda n: [np.arange(k, n, 3) for k in range(3)],
    "single": lambda n: [np.arange(n // 2)],
    "none": lambda n: [],
    "random": lambda n: [np.flatnonzero(u < 0.6) for u in np.random.default_rng(0).random((9, n))],
    "repeats": lambda n: list(np.sort(np.random.default_rng(0).integers(n, size=(3, n)))),
    "unsorted": lambda n: [train[::-1] for train in complements(n, 3)],
}


@pytest.mark.parametrize("n_classes", TARGETS)
@pytest.mark.parametrize("split", SPLITS)
def test_any_training_sets(n_classes, split):
    X, y = draw(n_classes, 600)
    assert_as_separate_fits(learner(n_classes), X + 3, y, SPLITS[split](600))


@pytest.mark.parametrize("n_classes", TARGETS)
@pytest.mark.parametrize("alpha, collinear", [(0.0, False), (50.0, False), (0.0, True)])
@pytest.mark.parametrize("n", [1000, 41_000])
def test_weighted_folds_converge_together(n_classes, alpha, collinear, n, monkeypatch):
    X, y = draw(n_classes, n)
    if collinear:
        X = np.column_stack([X, X[:, 0] > 0, X[:, 0] <= 0, 2 * X[:, 1]])
    weight = np.random.default_rng(1).integers(4, size=n) * 0.7
    model, trains = learner(n_classes, alpha), complements(n)
    assert_as_separate_fits(model, X + 5, y, trains, weight)
    monkeypatch.setattr(logistic, "_solve", lambda *_: pytest.fail("a fold was fitted alone"))
    model.fit_folds(X + 5, y, trains, weight)


def test_a_rare_column_converges_as_fully_as_the_rest():
    X, y = draw(2, 100_000)
    X[:, 3] = np.arange(len(X)) % 3001 == 1
    trains = complements(len(X))
    for model, train in zip(Logistic().fit_folds(X, y, trains), trains, strict=True):
        design, chance = np.c_[np.ones(len(train)), X[train]], model.predict_proba(X[train])
        hessian = design.T * chance.prod(axis=1) @ design
        assert_allclose(np.linalg.solve(hessian, (y[train] - chance[:, 1]) @ design), 0, atol=1e-7)


@pytest.mark.filterwarnings("ignore::skeif.exceptions.LearnerWarning")  # From the other folds.
@pytest.mark.parametrize("n_classes", TARGETS)
@pytest.mark.parametrize("collinear", [False, True])
@pytest.mark.parametrize("size", [30.0, 1e9, 1e200])
def test_a_wild_test_row_does_not_reach_its_model(n_classes, collinear, size):
    X, y = draw(n_classes)
    if collinear:
        X = np.column_stack([X, X[:, 0] - X[:, 1], np.zeros(len(X))])
    trains = complements(len(X))
    expected = learner(n_classes).fit(X[trains[0]], y[trains[0]])
    X[0] = size
    y[0] = y[0] if n_classes else size
    assert_same(learner(n_classes).fit_folds(X, y, trains)[0], expected, atol=1e-9)


@pytest.mark.parametrize("n_classes", TARGETS)
def test_a_column_that_varies_only_in_a_test_fold_gets_no_slope(n_classes):
    X, y = draw(n_classes)
    trains = complements(len(X))
    X[trains[0], 3] = 0.1
    for features in [X, np.column_stack([X, X[:, 0]])]:
        models = assert_as_separate_fits(learner(n_classes), features, y, trains)
        assert_array_equal(models[0].coef_[..., 3], 0)


def test_only_the_separated_fold_warns():
    X, y = draw(2)
    trains = complements(len(X))
    y[trains[0]] = X[trains[0], 0] > 0
    with pytest.warns(LearnerWarning, match="separate") as caught:
        Logistic().fit_folds(X, y, trains)
    assert len(caught) == 1
    with warnings.catch_warnings(action="ignore", category=LearnerWarning):
        assert_as_separate_fits(Logistic(), X, y, trains)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_training_set_may_lack_a_class(n_classes):
    X, y = draw(n_classes)
    trains = complements(len(X))
    y[trains[0]] = np.maximum(y[trains[0]], 1)
    models = assert_as_separate_fits(Logistic(), X, np.array(["a", "b", "c"])[y], trains)
    assert [len(model.classes_) for model in models] == [n_classes - 1] + [n_classes] * 4


@pytest.mark.parametrize("n_classes", TARGETS)
def test_rows_in_no_set_may_hold_anything(n_classes):
    X, y = draw(n_classes, 900)
    y, weight = y.astype(float), np.ones(900)
    X[1::3], y[1::3], y[2::3], weight[2::3] = np.nan, np.nan, 0.123, -1
    assert_as_separate_fits(learner(n_classes), X, y, SPLITS["one arm"](900), weight)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


CONTAINERS = {
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "float32": lambda X: X.astype(np.float32),
    "pandas": lambda X: pd.DataFrame(X).add_prefix("x").astype({"x0": "float32", "x1": "Int64"}),
    "polars": lambda X: pytest.importorskip("polars").DataFrame(X),
    "csr": sparse.csr_matrix,
    "coo": sparse.coo_array,
    "wide sparse": lambda X: sparse.hstack([X, sparse.csr_matrix((len(X), 300))]),
}


@pytest.mark.parametrize("n_classes", [0, 2])
@pytest.mark.parametrize("n", [300, 33_000])  # A large frame is read column by column.
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(n_classes, n, container):
    X, y = draw(n_classes, n)
    X = np.round(X * 4)
    table, trains, model = CONTAINERS[container](X), complements(n, 2), learner(n_classes)
    # Whether a polars frame has names depends on the version of scikit-learn.
    names = getattr(MaxAbsScaler().fit(table), "feature_names_in_", [])
    models = model.fit_folds(table, pd.Series(y), trains)
    for shared, expected in zip(models, model.fit_folds(X, y, trains), strict=True):
        assert_allclose(fitted(shared, table), fitted(expected, X), atol=1e-8)
        assert shared.n_features_in_ == table.shape[1]
        assert list(getattr(shared, "feature_names_in_", [])) == list(names)
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize("container", ["read-only", "fortran", "strided", "float32", "pandas"])
def test_x_is_never_copied(container):
    X, y = draw(2, 150_000, 20)
    table, trains = CONTAINERS[container](np.round(X * 4)), complements(len(X))
    tracemalloc.start()
    for model in [LeastSquares(), Logistic()]:
        model.fit_folds(table, y, trains)[0].predict(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * X.nbytes


@pytest.mark.parametrize(
    "train, error, message",
    [
        (np.ones(400, dtype=bool), TypeError, "integer row positions"),
        (np.array([-1, 3]), ValueError, "numbered 0 to 399"),
        (np.array([3, 400]), ValueError, "numbered 0 to 399"),
        (np.array([], dtype=int), ValueError, "is empty"),
    ],
)
def test_bad_training_sets_raise(train, error, message):
    for trains in [[train], [np.arange(100), train], [train, train]]:
        with pytest.raises(error, match=message):
            LeastSquares().fit_folds(*draw(0), trains)
