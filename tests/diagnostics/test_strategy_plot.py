"""The plot of a strategy's curves, alone and in the report."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skeif
from skeif.diagnostics import plot_estimates
from skeif.exceptions import silenced
from skeif.learners import LeastSquares, Logistic
from tests.diagnostics.pages import MARKUP, Page

pytestmark = pytest.mark.usefixtures("pyplot")

STRATEGIES = {"on": 1, "_off": 0, "usual": None}


def visits(periods=3):
    data = skeif.datasets.make_time_varying_treatment(
        500, periods=periods, outcome="event", random_state=0
    )
    return data.X.assign(**data.roles, y=data.y)


def fitted(table, outcome="event", strategies=STRATEGIES):
    learners = LeastSquares(), Logistic(), Logistic()
    fit = skeif.StrategyMean(*learners, strategies=strategies, outcome=outcome, random_state=0)
    with silenced():
        return fit.fit(table, "y", treatment="treatment", unit="unit", time="time")


def texts(artists):
    return [each.get_text() for each in artists]


@pytest.mark.parametrize("joint", [False, True])
def test_each_strategy_has_its_curve_its_band_and_its_followers(joint):
    table = visits()
    fit = fitted(table)
    ax = plot_estimates(fit, joint=joint, alpha=0.1)
    bands = fit.curves_.conf_int(0.1, joint=joint).reshape(3, 3, 2)
    for name, line, area, band in zip(STRATEGIES, ax.lines, ax.collections, bands, strict=False):
        assert_allclose(line.get_xydata(), np.c_[[1, 2, 3], fit.curves_[name].value])
        edges = pd.DataFrame(area.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
        assert_allclose(edges, band)
    assert texts(ax.get_legend().get_texts()) == list(STRATEGIES)
    assert ("90% joint band" in ax.get_ylabel()) == joint
    kept = [table["treatment"].eq(level).groupby(table["unit"]).cummin() for level in (1, 0)]
    counts = [each.groupby(table["time"]).sum() for each in (*kept, table["time"] > 0)]
    assert texts(ax.texts) == ["followers", *map(str, np.ravel(counts))]


@pytest.mark.parametrize(
    ("periods", "places"),
    [
        (pd.to_datetime(["2020-01-01", "2020-01-11", "2020-01-31"]), [0, 10, 30]),
        (pd.Categorical(["$a$", "mid", "end"], ["$a$", "mid", "end"], ordered=True), [0, 1, 2]),
        (np.array([0, 6, 24]), [0, 6, 24]),
    ],
)
def test_periods_keep_their_names_and_distances(periods, places):
    table = visits()
    ax = plot_estimates(fitted(table.assign(time=periods[table["time"].to_numpy() - 1])))
    assert_allclose(ax.lines[0].get_xdata(), places)
    assert texts(ax.get_xticklabels()) == [str(each).split()[0] for each in periods]


def test_means_far_from_zero_fill_the_plot_and_unmeasured_periods_are_left_out():
    table = visits(4)
    table["y"] = (table["marker"] + table["y"] - 100).where(table["time"] != 2)
    ax = plot_estimates(fitted(table, "each", {"usual": None}))
    assert list(ax.lines[0].get_xdata()) == [1, 3, 4]
    assert -102 < ax.get_ylim()[0] < ax.get_ylim()[1] < -98
    # With no events, following through a period includes staying for the next.
    assert texts(ax.texts)[1:] == [str((table["time"] == t).sum()) for t in (2, 4, 4)]


def test_without_a_curve_or_on_request_it_is_a_forest():
    one, three = fitted(visits(1)), fitted(visits())
    for ax in (plot_estimates(one), plot_estimates(three, kind="forest")):
        assert texts(ax.get_yticklabels()) == list(STRATEGIES)


def test_the_report_has_the_forest_and_the_joint_bands():
    page = Page(skeif.report(fitted(visits(), strategies={MARKUP: 1, "usual": None})).html)
    forest, curves = (" ".join(each.itertext()) for each in page.plots[:2])
    assert "estimate (interval)" in forest
    assert "95% joint band" in curves
    assert "{{ 7 * 7 }}" in curves
