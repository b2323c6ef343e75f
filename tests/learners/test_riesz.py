import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from skeif.exceptions import LearnerWarning
from skeif.learners import RieszRegressor


def draw(n, noise, seed):
    rng = np.random.default_rng(seed)
    X, residual = rng.standard_normal((n, 3)), noise.rvs(n, random_state=rng)
    scale = np.exp(0.3 * np.tanh(X[:, 2]))
    return np.c_[X, np.sin(2 * X[:, 0]) + 0.5 * X[:, 1] ** 2 + scale * residual], residual, scale


def linear(**options):
    return RieszRegressor(LinearRegression(), DummyRegressor(), **options)


@pytest.mark.parametrize("noise", [stats.norm(), stats.t(4), stats.gumbel_r()], ids="ntg")
@pytest.mark.parametrize("shift", [None, -0.5])
def test_default_is_close_under_curved_confounding_and_uneven_spread(noise, shift):
    model = RieszRegressor(shift=shift, random_state=0).fit(draw(4000, noise, 0)[0])
    table, residual, scale = draw(4000, noise, 1)
    if shift is None:
        truth = (noise.logpdf(residual - 1e-5) - noise.logpdf(residual + 1e-5)) / (2e-5 * scale)
    else:
        truth = noise.pdf(residual - shift / scale) / noise.pdf(residual)
    # Gumbel's steep side makes the truth itself heavy-tailed, so the error is an absolute one.
    assert np.abs(model.predict(table) - truth).mean() < 0.25 * np.abs(truth - truth.mean()).mean()


def test_the_riesz_loss_corrects_a_wrong_first_guess():
    """The spread is declared constant, and is not: only the ridge can see that."""
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 20_000))
    scale = np.exp(0.4 * np.tanh(x))
    table = np.c_[x, x + scale * noise]
    riesz = linear().fit(table).predict(table)
    for rows in (x < 0, x > 0):  # g = (A − x) · 1{rows} has slope 1 in those rows
        assert np.mean((riesz * scale * noise)[rows]) == pytest.approx(1, abs=0.05)


def test_a_tail_that_no_row_reached_is_not_taken_for_a_flaw():
    """Under unit normal noise, α = exp(d · noise − d² / 2), whose variance is exp(d²) − 1."""
    rng, shift, errors = np.random.default_rng(0), 1.5, []
    for _ in range(20):
        x, noise = rng.standard_normal((2, 2200))
        table = np.c_[x, x + noise]
        riesz = linear(shift=shift).fit(table[:200]).predict(table[200:])
        errors.append(np.mean((riesz - np.exp(shift * noise[200:] - shift**2 / 2)) ** 2))
    assert np.mean(errors) < np.expm1(shift**2)  # the error of the constant 1


def test_the_riesz_loss_corrects_a_wrong_ratio():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 20_000))
    scale = np.exp(0.4 * np.tanh(x))
    table = np.c_[x, x + scale * noise]
    riesz = linear(shift=0.5).fit(table).predict(table)
    for rows in (x < 0, x > 0):  # the shift moves the mean of A − x to 0.5
        assert np.mean((riesz * scale * noise)[rows]) == pytest.approx(0.5, abs=0.05)


def test_an_overfitted_centre_is_judged_on_held_out_rows():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 2000))
    table = np.c_[x, x + noise]
    model = RieszRegressor(DecisionTreeRegressor(), DummyRegressor()).fit(table[:1000])
    assert 0.5 < model.predict(table[1000:]).std() < 1.2


def test_containers_units_and_row_order_change_nothing():
    table = draw(300, stats.norm(), 0)[0]
    expected = linear(shift=0.5).fit(table).predict(table)
    for same in (pd.DataFrame(table), sparse.csr_array(table), table.tolist()):
        np.testing.assert_allclose(linear(shift=0.5).fit(same).predict(same), expected, rtol=1e-3)
    moved = table * [1, 1, 1, 1e4] + [0, 0, 0, 5e5]
    found = linear(shift=[5e3, 1.0]).fit(moved[::-1]).predict(moved)
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-6)


def test_score_prefers_the_better_centre():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 2000))
    table = np.c_[x, 2 * x + noise]
    blind = RieszRegressor(DummyRegressor(), DummyRegressor()).fit(table[:1000])
    assert linear().fit(table[:1000]).score(table[1000:]) == pytest.approx(1, abs=0.15)  # E[α²]
    assert blind.score(table[1000:]) == pytest.approx(0.2, abs=0.1)


def test_bad_input():
    table = draw(100, stats.norm(), 0)[0]
    with pytest.raises(ValueError, match="shift must be"):
        linear(shift="one").fit(table)
    with pytest.raises(ValueError, match="NaN"):
        linear().fit(np.c_[table, np.full(100, np.nan)])
    with pytest.raises(ValueError, match="expecting 4 features"):
        linear().fit(table).predict(table[:, 1:])
    with pytest.warns(LearnerWarning, match="KNeighborsRegressor cannot take sample_weight"):
        RieszRegressor(KNeighborsRegressor(), DummyRegressor()).fit(table, None, np.ones(100))
