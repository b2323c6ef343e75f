"""One fit of the linear learners, against scikit-learn and closed forms."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import softmax
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.utils.estimator_checks import parametrize_with_checks

from skeif.exceptions import LearnerWarning
from skeif.learners import LeastSquares, Logistic

# How many classes the target has; none means a number.
TARGETS = [0, 2, 3]


def draw(n_classes, n=400, p=4, seed=0, X=None):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) if X is None else X
    scores = X @ rng.normal(size=(X.shape[1], max(n_classes, 1))) * 0.4
    noisy = scores + rng.gumbel(size=scores.shape)
    return X, noisy.argmax(axis=1) if n_classes else noisy[:, 0]


def learner(n_classes, alpha=0.0):
    return Logistic(alpha) if n_classes else LeastSquares(alpha)


def peer(n_classes, alpha=0.0):
    if not n_classes:
        return Ridge(alpha, solver="svd") if alpha else LinearRegression()
    return LogisticRegression(C=1 / alpha if alpha else 1e300, solver="newton-cg", tol=1e-11)


def fitted(model, X):
    return model.predict_proba(X) if hasattr(model, "classes_") else model.predict(X)


def assert_same(model, other, atol=1e-8):
    assert_allclose(model.coef_, other.coef_, atol=atol, rtol=0)
    assert_allclose(model.intercept_, other.intercept_, atol=atol, rtol=0)


@pytest.mark.filterwarnings("ignore:Logistic did not converge")  # The checks' toy data separate.
@parametrize_with_checks([LeastSquares(), Logistic()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:.*line search", "ignore:Line Search")
@pytest.mark.parametrize("n_classes", [*TARGETS, 5])
@pytest.mark.parametrize("alpha", [0.0, 30.0])
@pytest.mark.parametrize("n, weighted", [(400, False), (400, True), (41_000, True)])
def test_matches_scikit_learn(n_classes, alpha, n, weighted):
    X, y = draw(n_classes, n)
    X += [0, 0, 3, -1]
    weight = np.random.default_rng(1).integers(4, size=n) * 0.7 if weighted else None
    model = learner(n_classes, alpha).fit(X, y, weight)
    expected = peer(n_classes, alpha).fit(X, y, weight)
    assert model.coef_.shape == expected.coef_.shape
    assert_same(model, expected, atol=1e-6)
    assert_allclose(fitted(model, X), fitted(expected, X), atol=1e-6)


@pytest.mark.parametrize("n_classes", TARGETS)
@pytest.mark.parametrize("n", [400, 31_000])
@pytest.mark.parametrize(
    "scale, offset",
    [([1e-12, 1, 1e12, 1e5], 0), ([1e-170, 1e170, 1, 1], 0), (1, [2**30, 0, 1, -1e6])],
)
def test_units_and_origin_do_not_matter(n_classes, n, scale, offset):
    X, y = draw(n_classes, n)
    X = np.round(X * 1024) / 1024  # So that adding the offset rounds nothing.
    plain, moved = learner(n_classes).fit(X, y), learner(n_classes).fit(X * scale + offset, y)
    assert_allclose(moved.coef_ * scale, plain.coef_, atol=1e-8)
    assert_allclose(fitted(moved, X * scale + offset), fitted(plain, X), atol=1e-6)


@pytest.mark.parametrize("n_classes", TARGETS)
@pytest.mark.parametrize("n", [400, 31_000])
def test_collinear_columns_get_the_shortest_slopes(n_classes, n):
    X, y = draw(n_classes, n)
    mixing = np.column_stack([np.eye(4), [3, 0, 0, 0], [0, 1, -2, 0], np.zeros(4)])
    model = learner(n_classes).fit(X @ mixing + 0.1, y)
    expected = learner(n_classes).fit(X, y).coef_ @ np.linalg.pinv(mixing).T
    assert_allclose(model.coef_, expected, atol=1e-8)


@pytest.mark.parametrize("n_classes", TARGETS)
def test_collinear_badly_scaled_and_far_off_at_once(n_classes):
    X, y = draw(n_classes)
    a, b, c, d = X.T
    wild = np.column_stack([a * 1e9, a * 3e9, b * 1e-9, b * 7e-9, c + 1e7, d, c + d - 1e7])
    expected = fitted(learner(n_classes).fit(X, y), X)
    assert_allclose(fitted(learner(n_classes).fit(wild, y), wild), expected, atol=1e-6)


@pytest.mark.parametrize("n_classes", TARGETS)
@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-8])
def test_nearly_collinear_columns_are_both_used(n_classes, gap):
    X, y = draw(n_classes)
    near = np.column_stack([X[:, :3], X[:, 0] + gap * X[:, 3]])
    expected = fitted(learner(n_classes).fit(X, y), X)
    assert_allclose(fitted(learner(n_classes).fit(near, y), near), expected, atol=1e-6)


@pytest.mark.parametrize("alpha", [0.0, 2.0])
def test_more_columns_than_rows(alpha):
    X, y = draw(0, n=30, p=80)
    assert_same(LeastSquares(alpha).fit(X, y), peer(0, alpha).fit(X, y))


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("size", [1e4, -1e4, 1e10, -1e10])
def test_logistic_is_at_its_optimum_despite_an_outlier(n_classes, size):
    X, y = draw(n_classes)
    X[0, 0] = size
    model = Logistic().fit(X, y)

    def loss(coef):
        chance = softmax(np.pad(X @ coef.T + model.intercept_, [(0, 0), (n_classes == 2, 0)]), 1)
        return -np.log(np.maximum(chance[np.arange(len(y)), y], 1e-300)).sum()

    residual = model.predict_proba(X) - np.eye(n_classes)[y]
    assert_allclose(residual.T @ X[:, 1:], 0, atol=1e-6)
    for factor in [0.0, 0.99, 1.01, 100.0]:
        assert loss(model.coef_ * [factor, 1, 1, 1]) > loss(model.coef_) - 1e-7


@pytest.mark.parametrize("n_classes", [2, 3])
def test_complete_separation_warns(n_classes):
    X, _ = draw(0)
    y = X[:, :n_classes].argmax(axis=1)
    with pytest.warns(LearnerWarning, match="separate the classes"):
        model = Logistic().fit(X, y)
    assert_allclose(model.predict_proba(X), np.eye(n_classes)[y], atol=1e-6)
    Logistic(alpha=0.01).fit(X, y)


@pytest.mark.parametrize("n_classes, label", [(2, 0), (2, 1), (3, 0), (3, 2)])
@pytest.mark.parametrize("n, wide", [(3000, False), (3000, True), (31_000, False)])
def test_one_separated_row_warns_and_leaves_the_rest_right(n_classes, label, n, wide):
    X, y = draw(n_classes, n)
    y[(y == label) & (np.arange(n) % 30 > 0)] = (label + 1) % n_classes
    y[1] = label
    flagged = np.column_stack([X, np.arange(n) == 1])
    if wide:
        flagged = sparse.hstack([flagged, sparse.csr_matrix((n, 300))]).tocsr()
    with pytest.warns(LearnerWarning, match="separate the classes"):
        chance = Logistic().fit(flagged, y).predict_proba(flagged)
    rest = np.arange(n) != 1
    assert chance[1, label] > 1 - 1e-6
    assert_allclose(chance[rest], fitted(Logistic().fit(X[rest], y[rest]), X[rest]), atol=1e-6)


def test_labels_may_be_words_and_a_weightless_class_is_absent():
    X, y = draw(3)
    words = pd.Series(np.array(["b", "c", "a"])[y])
    model = Logistic().fit(X, words, sample_weight=y != 2)
    assert model.classes_.tolist() == ["b", "c"]
    assert_same(model, Logistic().fit(X[y != 2], y[y != 2]))


def test_a_single_class_is_certain():
    model = Logistic().fit([[0.0], [1.0]], ["a", "a"])
    assert_array_equal(model.predict_proba([[5.0]]), [[1.0]])
    assert model.predict([[5.0]]).tolist() == ["a"]


@pytest.mark.parametrize("n_classes", TARGETS)
@pytest.mark.parametrize("alpha", [0.0, 3.0])
def test_wide_sparse_matches_dense(n_classes, alpha):
    rng = np.random.default_rng(0)
    n = 3000
    levels = np.eye(30)[rng.integers(30, size=n)]
    X, y = draw(n_classes, X=np.column_stack([levels, rng.normal(size=(n, 2))]))
    X = np.column_stack([X[:, :-1], X[:, -1] * 50 + 1e4, np.full(n, 0.1)])
    weight = rng.integers(5, size=n) / 3
    wide = sparse.hstack([X, sparse.csr_matrix((n, 300))]).tocsc()
    model, dense = (learner(n_classes, alpha).fit(each, y, weight) for each in (wide, X))
    assert_allclose(model.coef_[..., :33], dense.coef_, atol=1e-7)
    assert_allclose(fitted(model, wide), fitted(dense, X), atol=1e-7)


@pytest.mark.parametrize("n_classes", [0, 2])
def test_very_wide_sparse_stays_sparse(n_classes):
    rng = np.random.default_rng(0)
    n, p = 2000, 50_000
    places = np.repeat(np.arange(n), 5), rng.integers(p, size=5 * n)
    X, y = draw(n_classes, X=sparse.csr_matrix((rng.normal(size=5 * n), places), shape=(n, p)))
    tracemalloc.start()
    model = learner(n_classes, alpha=1.0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.02 * n * p * 8
    residual = y - (model.predict_proba(X)[:, 1] if n_classes else model.predict(X))
    assert_allclose(residual @ X, model.coef_.ravel(), atol=1e-8)


def test_wide_sparse_least_squares_warns_if_it_cannot_converge():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(210, 210)))[0]
    X = rng.normal(size=(120, 210)) * np.logspace(0, -14, 210) @ rotation
    with pytest.warns(LearnerWarning, match="did not converge"):
        LeastSquares().fit(sparse.csr_matrix(X), rng.normal(size=120))


@pytest.mark.parametrize("n_classes", [0, 2])
@pytest.mark.parametrize("n", [50, 31_000])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_values_raise(n_classes, n, bad):
    X, y = draw(n_classes, n)
    model = learner(n_classes).fit(X, y)
    spoil = np.where(np.arange(n) == 7, bad, 1.0)
    bad_X = np.column_stack([spoil, X[:, 1:]])
    for arguments, message in [
        ((bad_X, y), "Input X contains"),
        ((X, np.where(spoil == 1, y, bad)), "Input y contains"),
        ((X, y, spoil), "sample_weight must be finite"),
        ((X, y, -np.ones(n)), "not negative"),
        ((X, y, np.zeros(n)), "zero in every row"),
        ((X, y[1:]), "one value for each of the"),
    ]:
        with pytest.raises(ValueError, match=message):
            learner(n_classes).fit(*arguments)
    for slope in [1.0, 0.0]:
        model.coef_[..., 0] = slope
        with pytest.raises(ValueError, match="Input X contains"):
            model.predict(bad_X)


@pytest.mark.parametrize("alpha, error", [(-1, ValueError), (np.nan, ValueError), ("1", TypeError)])
def test_bad_alpha_raises(alpha, error):
    with pytest.raises(error, match="alpha must be"):
        LeastSquares(alpha).fit(*draw(0))
