"""The default imputer: its model against known ones, and its draws against the hidden values."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from skeif.learners.imputer.chain import draw_donors
from skeif.learners.imputer.columns import Column
from skeif.learners.imputer.tilt import Tilt


def imputed(x, gaps, others, rng, groupings=(), labelled=False):
    columns = [Column("x", np.where(gaps, np.nan, x), labelled, drawn=True), *others]
    donors = draw_donors(columns, groupings, rng.exponential(size=len(x)), rng)[0]
    assert not gaps[donors].any()
    assert (donors[~gaps] == np.flatnonzero(~gaps)).all()
    return x[donors]


def test_with_a_trait_for_each_label_the_model_is_the_multinomial_logit():
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(5000, 2)), rng.exponential(size=5000)
    labels = (X @ [[0, 1, -1], [0, 0.5, 1]] + rng.gumbel(size=(5000, 3))).argmax(axis=1)
    model = Tilt(X, labels, np.eye(3)[labels, 1:], weights, np.zeros(2))
    peer = LogisticRegression(C=1e9, tol=1e-8).fit(X, labels, weights).predict_proba(X[:4])
    drawn = labels[model.draw(np.repeat(X[:4], 40_000, axis=0), rng)].reshape(4, -1)
    assert_allclose([np.bincount(each) / len(each) for each in drawn], peer, atol=0.01)


@pytest.mark.parametrize("noise", [1.0, 0.15])
def test_a_normal_column_is_drawn_with_its_slope_and_its_noise(noise):
    rng = np.random.default_rng(0)
    z = rng.normal(size=10_000)
    x, gaps = z + noise * rng.normal(size=len(z)), rng.random(len(z)) < expit(z - 0.7)
    filled = imputed(x, gaps, [Column("z", z)], rng)
    assert_allclose(np.polyfit(z[gaps], filled[gaps], 1), [1, 0], atol=0.08 * noise)
    assert_allclose((filled - z)[gaps].std(), noise, rtol=0.06)


SHAPES = {
    "skewed": (lambda x: np.exp(0.8 * x) - 1.3, lambda x: x),
    "binary": (np.sign, lambda x: x),
    "curved": (lambda x: x, lambda x: (x + x**2 - 1) / 2),
    "wavy": (lambda x: x, lambda x: 1.4 * np.sin(3 * x)),
    "labels": (lambda x: np.clip(np.floor(4 * x), -6, 5), lambda x: 1.4 * np.sin(2 * x)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_adjusting_for_the_draws_removes_nine_tenths_of_the_bias(shape):
    (made, pull), rng, n = SHAPES[shape], np.random.default_rng(0), 20_000
    z = rng.normal(size=n)
    x = made(0.4 * z + 0.9 * rng.normal(size=n))
    a = 1.0 * rng.binomial(1, expit(0.8 * pull(x)))
    y = a + pull(x) + z + rng.normal(size=n)
    gaps = rng.random(n) < expit(-1 + 0.5 * a + 0.2 * y)
    others = [Column("z", z), Column("y", y, role=True), Column("a", a, role=True, arm=True)]

    def slope(x):
        return np.linalg.lstsq(np.column_stack([a, np.ones(n), z, pull(x)]), y, rcond=None)[0][0]

    draws = [imputed(x, gaps, others, rng, labelled=shape == "labels") for _ in range(3)]
    bias = np.mean([slope(each) for each in draws]) - slope(x)
    assert abs(bias) < 0.1 * (slope(np.where(gaps, np.median(x), x)) - slope(x))


def test_columns_that_lack_the_same_rows_keep_their_correlation():
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], 4000)
    gaps = np.arange(4000) < 1500
    columns = [Column("x", np.where(gaps, np.nan, each), drawn=True) for each in x.T]
    donors = draw_donors(columns, (), np.ones(4000), rng)
    assert_allclose(
        np.corrcoef(x[donors[0], 0][gaps], x[donors[1], 1][gaps])[0, 1], 0.95, atol=0.015
    )


@pytest.mark.parametrize("size", [4, 200])
def test_draws_vary_within_and_between_groups_as_the_values_do(size):
    rng, groups = np.random.default_rng(0), np.arange(8000) // size
    level = rng.normal(size=groups.max() + 1)[groups]
    x, gaps = level + rng.normal(size=8000), rng.random(8000) < 0.35
    filled = imputed(x, gaps, [], rng, [groups])

    def within(values):
        return (values - (np.bincount(groups, values) / size)[groups]).var()

    assert_allclose([within(filled), filled.var()], [within(x), x.var()], rtol=0.08)


def test_the_draws_carry_the_uncertainty_of_the_model():
    rng, gaps = np.random.default_rng(0), np.arange(2000) >= 100
    x = rng.normal(size=2000)
    means = [imputed(x, gaps, [], rng)[gaps].mean() for _ in range(200)]
    assert_allclose(np.var(means), x[:100].var() * (1 / 100 + 1 / 1900), rtol=0.3)


def test_among_many_columns_the_one_that_matters_is_found():
    rng = np.random.default_rng(0)
    Z, gaps = rng.normal(size=(300, 600)), np.arange(600) % 3 == 0
    x = Z[217] + 0.5 * rng.normal(size=600)
    filled = imputed(x, gaps, [Column("z", each) for each in Z], rng)
    assert np.corrcoef(filled[gaps], Z[217][gaps])[0, 1] > 0.75


@pytest.mark.parametrize("seen", [1, 2, 3, 7, 12, 40])
def test_awkward_columns_with_few_values_are_filled(seen):
    rng, gaps = np.random.default_rng(0), np.arange(60) >= seen
    z, groups = rng.normal(size=60), np.arange(60) % 15
    others = [Column("z", z, role=True), Column("twin", z), Column("flat", np.ones(60))]
    kinds = [z, 1e15 + np.arange(60.0), np.append(8.99e307, z[1:]), np.maximum(z, 1), 1.0 * groups]
    for x, labelled, given in product(kinds, (False, True), (others, [])):
        assert np.isin(imputed(x, gaps, given, rng, [groups], labelled), x[~gaps]).all()


def test_a_column_that_others_determine_is_recovered():
    rng = np.random.default_rng(0)
    z, gaps = rng.normal(size=2000), np.arange(2000) % 3 == 0
    for x, most in [(z, 0.01), (1.0 * (z > 0), 0.02)]:
        assert np.mean((imputed(x, gaps, [Column("z", z)], rng) - x)[gaps] ** 2) < most
