"""Difference in differences against its definition, its numerical derivative and DoubleML."""

import itertools
import zlib
from functools import cache

import numpy as np
import pandas as pd
import pytest
from doubleml.data import DoubleMLPanelData
from doubleml.did import DoubleMLDIDBinary
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skeif import DifferenceInDifferences
from skeif.design import leverage
from skeif.exceptions import silenced
from tests.estimands.did.staggered import PARTS, ROLES, fit, panel

PERIODS, METHODS = np.arange(1, 6), DifferenceInDifferences.methods


@cache
def units(design):
    """Each unit's cohort, covariate and outcomes, of which cross-sections show one."""
    rng = np.random.default_rng(0)
    kinds, least = (
        list(itertools.product([3, 4, 5, np.inf], [0, 1])),
        5 if design == "sections" else 12,
    )
    g, x = np.repeat(kinds, rng.integers(least, 2 * least, len(kinds)), axis=0).T
    if design == "sections":  # their formula takes each period to be drawn from the same population
        g, x, when = np.tile(g, 5), np.tile(x, 5), PERIODS.repeat(len(g))
    y = (
        rng.normal(size=(len(g), 5))
        + np.outer(x, PERIODS)
        + (g[:, None] <= PERIODS) * (1 + x[:, None])
    )
    if design == "sections":
        y[when[:, None] != PERIODS] = np.nan
    if design == "gaps":
        y[np.arange(0, len(g), 7), rng.integers(5, size=len(g[::7]))] = np.nan
    return g, x, y


def definition(w, design, controls="never", base_period="universal", anticipation=0):
    """Every number of a fit, from weighted group means alone."""
    g, x, y = units(design)

    def mean(values, rows):
        return w[rows] @ values[rows] / w[rows].sum()

    def cell(cohort, t):
        b = t - 1 if base_period == "varying" and t < cohort else cohort - anticipation - 1
        if b < 1 or b == t:
            return None
        D, C = g == cohort, np.isinf(g)
        if controls == "not_yet":
            C = (g > max(t, b) + anticipation) & ~D
        now, then = y[:, t - 1], y[:, b - 1]
        seen_now, seen_then = ~np.isnan(now), ~np.isnan(then)
        if design != "sections":
            seen_now = seen_then = seen_now & seen_then

        def change(rows):
            return mean(now, rows & seen_now) - mean(then, rows & seen_then)

        gaps = [change(D & (x == v)) - change(C & (x == v)) for v in (0, 1)]
        return mean(np.take(gaps, x.astype(int)), D & (seen_now | seen_then))

    def pooled(keys, of):
        return sum(w[g == c].sum() * of[c, t] for c, t in keys) / sum(
            w[g == c].sum() for c, _ in keys
        )

    every = {(c, t): cell(c, t) for c in (3, 4, 5) for t in range(1, 6)}
    cells = {key: value for key, value in every.items() if value is not None}
    after = [(c, t) for c, t in cells if t >= c]
    cohorts = {(c, c): np.mean([cells[c, t] for t in range(c, 6)]) for c in (3, 4, 5)}
    periods = [pooled([key for key in after if key[1] == t], cells) for t in (3, 4, 5)]
    times = sorted({t - c for c, t in cells})
    events = [pooled([(c, t) for c, t in cells if t - c == e], cells) for e in times]
    overall = [
        pooled(cohorts, cohorts),
        pooled(after, cells),
        np.mean(periods),
        np.mean(events[-3:]),
    ]
    return np.array([*cells.values(), *cohorts.values(), *periods, *events, *overall])


def exact_fit(design, arguments=None, binary=False, **options):
    g, x, y = units(design)
    unit, period = np.nonzero(~np.isnan(y))
    roles = {"time": PERIODS[period], "first_treated": g[unit], **(arguments or {})}
    roles |= {} if design == "sections" else {"unit": unit}
    trees = DecisionTreeRegressor(), DecisionTreeClassifier()
    outcome = y[unit, period] > 1 if binary else y[unit, period]
    with silenced():  # of gaps and small groups
        estimand = DifferenceInDifferences(*trees, cv=1, clip=None, **options)
        return estimand.fit(x[unit, None], outcome, **roles)


def gathered(fitted, attribute="value"):
    return np.concatenate([getattr(getattr(fitted, part), attribute) for part in PARTS], axis=-1)


def uniform(design):
    return np.full(n := len(units(design)[0]), 1 / n)


@pytest.mark.parametrize("design", ["balanced", "gaps", "sections"])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("one_step", {}),
        ("tmle", {"controls": "not_yet", "anticipation": 1}),
        ("estimating_equation", {"controls": "not_yet", "base_period": "varying"}),
    ],
)
def test_cells_and_aggregates_are_those_of_the_empirical_distribution(design, method, options):
    fitted, w = exact_fit(design, method=method, **options), uniform(design)
    assert_allclose(gathered(fitted), definition(w, design, **options), atol=1e-9)
    influence = gathered(fitted, "influence")
    for row in range(0, len(w), 1 + len(w) // 40):  # some of every cohort, covariate and period
        step = 1e-6 * ((np.arange(len(w)) == row) - w)
        ahead, behind = (definition(w + each, design, **options) for each in (step, -step))
        assert_allclose(influence[row], (ahead - behind) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("design", ["gaps", "sections"])
def test_weights_tilt_the_distribution(design, monkeypatch):
    monkeypatch.setattr(leverage, "LEAST_GAIN", np.inf)  # small groups' influence is scaled up
    n, copies = len(uniform(design)), 5 if design == "sections" else 1
    w = np.tile(np.random.default_rng(1).uniform(1, 4, n // copies), copies)
    rows = np.nonzero(~np.isnan(units(design)[2]))[0]
    fitted = exact_fit(design, {"sample_weight": w[rows]})
    assert_allclose(gathered(fitted), definition(w, design), atol=1e-9)
    push = np.random.default_rng(2).normal(size=len(w))
    ahead, behind = (definition(w * (1 + e * push), design) for e in (1e-6, -1e-6))
    found = push @ gathered(fitted, "influence") / len(w)
    assert_allclose(found, (ahead - behind) / 2e-6, atol=1e-7)


def moved_off(predictions, design, epsilon):
    moved, x = predictions.copy(), units(design)[1].astype(int)
    for column in moved:
        shift = np.random.default_rng(zlib.crc32(column.encode())).normal(size=2)[x]
        moved[column] *= 1 + epsilon * shift
    zero, one = ([c for c in moved if c.startswith("propensity")][k::2] for k in (0, 1))
    moved[zero] = 1 - moved[one].to_numpy()
    return moved


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("design", ["balanced", "sections"])
def test_each_method_removes_the_first_order_error_of_the_plug_in(design, method):
    exact, truth = exact_fit(design).predictions_, definition(uniform(design), design)
    large, small = (
        exact_fit(design, {"predictions": moved_off(exact, design, e)}, method=method)
        for e in (4e-3, 4e-4)
    )
    assert not small.models_
    assert 80 < np.abs(gathered(large) - truth).max() / np.abs(gathered(small) - truth).max() < 125
    assert 8 < (large.plug_in_ - truth[-4]) / (small.plug_in_ - truth[-4]) < 12.5
    assert_allclose(gathered(large, "influence").mean(axis=0), 0, atol=1e-9)


def test_tmle_keeps_the_change_of_a_binary_outcome_in_range():
    wild = exact_fit("balanced", binary=True).predictions_.copy()
    x = units("balanced")[1]
    for column in wild:  # a propensity that is wrong too, so that the correction falls short
        wild[column] = 0.5 if column.startswith("propensity") else 80 * x
    one_step, tmle = (
        exact_fit("balanced", {"predictions": wild}, binary=True, method=method).cells_.value
        for method in ("one_step", "tmle")
    )
    assert np.abs(tmle).max() <= 2 < np.abs(one_step).max()


@pytest.mark.parametrize("controls", ["never", "not_yet"])
def test_on_the_same_folds_the_cells_are_those_of_doubleml(controls):
    table, learners = panel(300), (LinearRegression(), LogisticRegression())
    named = dict(zip(("outcome_model", "propensity_model"), learners, strict=True))
    ours = fit(table, controls=controls, cv=3, clip=None, **named)
    theirs = table.assign(first=table["first"].replace(0, np.inf))
    data = DoubleMLPanelData(theirs, "y", "first", "year", "id", x_cols=["x0", "x1"])
    first = table.groupby("id")["first"].first().to_numpy()
    for cohort, year in [(2003, 2003), (2003, 2004), (2004, 2004)]:
        options = {"control_group": f"{controls}_treated", "draw_sample_splitting": False}
        peer = DoubleMLDIDBinary(data, cohort, cohort - 1, year, *learners, **options)
        used = np.flatnonzero(np.isin(first, [0, cohort]) | (first > year) & (controls != "never"))
        folds = [
            tuple(np.flatnonzero(np.isin(used, side)) for side in pair) for pair in ours.folds_
        ]
        peer.set_sample_splitting(folds).fit()
        assert_allclose(ours.cells_[cohort, year].value, peer.coef[0], atol=1e-7)
        if cohort == year:
            # DoubleML takes the weights' sums as fixed, which shifts its influence by a multiple of
            # the weights. The multiple is the controls' mean residual, and vanishes with n.
            weights = ours.cohort_weighting_.loc[cohort]
            sides = (weights["weight"] * (weights["arm"] == arm) for arm in ("cohort", "controls"))
            contrast = np.subtract(*(each.to_numpy() / each.mean() for each in sides))
            own = ours.cells_[cohort, year].influence[used] * len(used) / len(first)
            multiple = (peer.psi.ravel()[used] - own) / contrast
            assert_allclose(multiple, multiple[0], atol=1e-6)
            assert abs(multiple[0]) < peer.se[0]


def test_the_textbook_case_is_a_difference_of_four_means():
    y = [1, 4, 2, 6, 1, 2, 3, 3.5]
    table = pd.DataFrame({"id": np.repeat(list("abcd"), 2), "year": [1, 2] * 4, "y": y})
    with pytest.warns(match="Too few units"):
        did = DifferenceInDifferences().fit(table.assign(first=[2] * 4 + [0] * 4), "y", **ROLES)
    assert did.estimate_ == pytest.approx((5 - 1.5) - (2.75 - 2))
    assert did.stderr_ == pytest.approx(np.sqrt(0.5 / 2 + 0.125 / 2))  # Welch's
    assert np.isnan(did.pretrend_pvalue_)
