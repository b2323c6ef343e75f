"""Periods whose categories are in alphabetical order, by choice or by default."""

import numpy as np
import pandas as pd
import pytest

from skeif import DifferenceInDifferences
from skeif.exceptions import SkeifWarning

pytestmark = pytest.mark.filterwarnings("ignore:The periods are unevenly spaced")


def read(time):
    """The periods in the order in which a fit read them."""
    table = pd.DataFrame({"unit": range(40)}).merge(pd.DataFrame({"time": time}), how="cross")
    table["on"] = (table["unit"] < 20) & (table["time"] == time.max())
    y = np.random.default_rng(0).normal(size=len(table))
    did = DifferenceInDifferences().fit(table, y, treatment="on", unit="unit", time="time")
    periods = [period for _, period in did.cells_.labels]
    (base,) = set(time).difference(periods)
    return [*periods[:-1], base, periods[-1]]


@pytest.mark.parametrize(
    "labels",
    [
        ["week 9", "week 10", "week 11"],
        ["9", "10"],
        ["-2", "-1", "0"],
        ["Jan", "Feb", "Mar"],
        ["Q4 2010", "Q1 2011", "Q2 2011"],
        ["Q42010", "Q12011", "Q22011"],
        ["Q4-19", "Q1-20", "Q2-20"],
        ["2020m9", "2020m10", "2021m1"],
        ["12/01/2019", "01/01/2020"],
        ["pre", "post"],
        ["before", "after"],
        ["Pre-test", "Post-test"],
        ["start", "end"],
        ["baseline", "6 months"],
        ["baseline", "midline", "endline"],
        ["baseline", "month 3", "month 12"],
        ["day 1", "week 1", "month 1"],
        ["first", "second", "third", "fourth"],
    ],
)
def test_an_order_that_is_only_alphabetical_warns(labels):
    with pytest.warns(SkeifWarning, match="alphabetical"):
        read(pd.Categorical(labels, ordered=True))
    assert (read(pd.Categorical(labels, labels, ordered=True))) == labels


@pytest.mark.parametrize(
    "labels",
    [
        ["2019-12", "2020-01"],
        ["2019Q4", "2020Q1"],
        ["t1", "t2", "t3"],
        ["wave A", "wave B", "wave C"],
        ["baseline", "follow-up"],
        ["before", "during"],
        ["baseline", "month 3", "month 6"],
        ["Baseline", "Follow-up 1", "Follow-up 2"],
        ["first", "second", "third"],
        ["First wave", "Second wave"],
        ["1 month", "3 months", "6 months"],
        ["1. spring", "2. summer", "3. autumn"],
        ["0_pre", "1_post"],
    ],
)
def test_labels_that_bear_out_their_alphabetical_order_are_quiet(labels):
    assert (read(pd.Categorical(labels, ordered=True))) == labels
