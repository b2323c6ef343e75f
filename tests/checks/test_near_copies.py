"""Covariates that nearly repeat a role, and honest ones that only look as if they did."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.dummy import DummyRegressor

from skeif import PartiallyLinearEffect
from skeif.exceptions import SkeifWarning

N = 1000
RNG = np.random.default_rng(0)
NOISE, DRAW = RNG.normal(size=(2, N)), RNG.random(N)
A = RNG.binomial(1, 0.4, N)
Y = 70 + 12 * RNG.normal(size=N)
EVENT = RNG.binomial(1, 0.3, N)
SPENT = np.where(RNG.random(N) < 0.9, 0, RNG.lognormal(3, 1, N))
SCORE = RNG.integers(1, 6, N)
NAMED = "'again' of X (is nearly a copy of|orders the rows just as) the"


def fit(column, y=Y, treatment=A, container=lambda table: table, **roles):
    X = container(pd.DataFrame({"noise": NOISE[0], "again": column}))
    learner = DummyRegressor()
    return PartiallyLinearEffect(learner, learner, random_state=0).fit(X, y, treatment, **roles)


def edited(values, share, new):
    return np.where(share > DRAW, new, values)


def capped(values):
    return np.clip(values, *np.quantile(values, [0.1, 0.9]))


CHANGES = {
    "gaps": lambda v: edited(v, 0.005, np.nan),
    "many gaps": lambda v: edited(v, 0.4, np.nan),
    "gaps filled with the mean": lambda v: edited(v, 0.2, v.mean()),
    "gaps coded -999": lambda v: edited(v, 0.15, -999),
    "one corrected cell": lambda v: v + 9 * (np.arange(N) == 2),
    "slips of the decimal point": lambda v: edited(v, 0.03, 10 * v),
    "capped, with gaps": lambda v: edited(capped(v), 0.01, np.nan),
    "capped and corrected": lambda v: edited(capped(v), 0.01, 71.0),
    "rounded and corrected": lambda v: edited(v.round(), 0.01, 71.5),
    "in pounds, rounded and corrected": lambda v: edited((2.2046 * v).round(), 0.01, 150),
    "in tens and corrected": lambda v: edited(v.round(-1), 0.005, 70),
    "single precision": lambda v: edited(5 - v / 3, 0.01, 0).astype(np.float32),
    "a log with gaps": lambda v: edited(np.log(v), 0.02, np.nan),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_near_copy_of_a_number_is_named(change):
    with pytest.warns(SkeifWarning, match=f"{NAMED} outcome"):
        fit(CHANGES[change](Y))
    with pytest.warns(SkeifWarning, match=f"{NAMED} treatment"):
        fit(CHANGES[change](Y), y=NOISE[1], treatment=Y)


@pytest.mark.parametrize(
    ("column", "outcome"),
    [
        (edited(Y, 0.01, np.nan), capped(Y)),
        (edited(Y, 0.01, 60), Y.round()),
        ((2.2046 * Y).round(), Y.round(1)),
        (edited(SPENT, 0.005, 12), SPENT),
        (edited(SCORE, 0.01, 3), SCORE),
        (edited(EVENT, 0.01, 1 - EVENT), EVENT),
        (edited(np.where(EVENT, "died", "lived"), 0.05, None), EVENT),
    ],
)
def test_outcomes_of_every_kind_have_near_copies(column, outcome):
    with pytest.warns(SkeifWarning, match=f"{NAMED} outcome"):
        fit(column, outcome)


@pytest.mark.parametrize(
    "column",
    [
        edited(A, 0.01, 1 - A),
        edited(2 - A, 0.1, np.nan),
        edited(A, 0.01, 9),
        np.where(edited(A, 0.01, 1 - A), "drug", "placebo"),
    ],
)
def test_a_near_copy_of_the_arms_is_named(column):
    with pytest.warns(SkeifWarning, match=f"{NAMED} treatment"):
        fit(column)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, pl.from_pandas])
def test_any_container_is_searched(container):
    with pytest.warns(SkeifWarning, match="(number 1|'again') of X is nearly a copy"):
        fit(edited(Y, 0.01, 0), container=container)


@pytest.mark.parametrize(
    ("baseline", "outcome"),
    [
        (Y + 0.5 * NOISE[1], Y),
        ((Y + 1.5 * NOISE[1]).round(), Y.round()),
        (edited(Y, 0.5, Y + NOISE[1]), Y),
        (edited(SPENT, 0.05, 20) * np.exp(NOISE[1] / 5), SPENT),
        (edited(EVENT, 0.06, 1 - EVENT), EVENT),
        (edited(SCORE, 0.15, SCORE - 1), SCORE),
        (DRAW < 0.01, NOISE[1] > 2.2),
    ],
)
def test_a_strong_baseline_is_no_copy(baseline, outcome):
    fit(baseline, outcome)


STATE, YEAR = np.divmod(np.arange(N), 20)
ORDERS = {"state": np.arange(N), "year": np.argsort(YEAR, kind="stable"), "none": DRAW.argsort()}


def topped(gap):
    """An outcome in which every year of state 7 is above every year of the others."""
    return np.where(STATE == 7, Y.max() + gap + np.abs(NOISE[1]) * 5, Y)


@pytest.mark.parametrize("order", ORDERS)
def test_a_state_that_tops_the_others_is_no_cut_off(order):
    rows = ORDERS[order]
    dummy = (STATE == 7)[rows]
    fit(dummy, topped(40)[rows])
    fit(np.where(dummy, "capital", "state"), -topped(40)[rows])
    fit(dummy, topped(0)[rows], clusters=STATE[rows])
    fit(dummy, treatment=np.where(STATE == 7, 3, NOISE[1][STATE])[rows])
    if order != "none":
        fit(dummy, topped(0)[rows])
    others = {"next": (STATE == 8)[rows]}, {"state": STATE[rows].astype(str).astype(object)}
    for other in others:
        fit(dummy, topped(0)[rows], container=lambda X, other=other: X.assign(**other))


@pytest.mark.parametrize("share", [0.015, 0.1, 0.5])
@pytest.mark.parametrize("rows", [np.arange(N), Y.argsort()], ids=["unsorted", "sorted"])
@pytest.mark.parametrize("clusters", [None, STATE], ids=["rows", "clusters"])
def test_a_true_cut_off_is_still_named(share, rows, clusters):
    with pytest.warns(SkeifWarning, match="orders the rows just as the outcome"):
        fit(np.quantile(Y, 1 - share) < Y[rows], Y[rows], clusters=clusters)
