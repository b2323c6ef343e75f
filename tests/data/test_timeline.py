"""The order and the spacing of periods, and their words."""

import pandas as pd
import pytest

from skeif.data.timeline import Timeline


def timeline(values):
    time = pd.Series(values)
    return Timeline.of(time.drop_duplicates().tolist()[::-1], time)


def dates(freq, start="2019-11-01", **options):
    return pd.date_range(start, periods=9, freq=freq, **options)


@pytest.mark.parametrize(
    ("values", "apart"),
    [
        ([2001, 2003, 2005], "2"),
        ([2001.0, 2001.25, 2001.5], "0.25"),
        (dates("MS"), "1 month"),
        (dates(pd.offsets.MonthEnd()), "1 month"),
        (dates(pd.DateOffset(months=1), "2019-01-15"), "1 month"),
        (dates("QS"), "3 months"),
        (dates("YS").date, "1 year"),
        (dates("28D"), "4 weeks"),
        (dates("B"), "1 working day"),
        (dates("D", tz="America/New_York"), "1 day"),
        (pd.to_timedelta([0, 6, 12], unit="h"), "6 hours"),
        (pd.period_range("2020Q3", periods=4, freq="Q"), "1"),
        (pd.Categorical(["1990", "1995", "2000"], ordered=True), "5"),
    ],
)
def test_even_periods_and_the_same_with_one_skipped(values, apart):
    assert timeline(values).text().endswith(f", {apart} apart")
    if len(values) > 3:
        assert timeline(pd.Series(values).drop(2)).uneven == 1


def test_uneven_periods_name_the_gap():
    assert timeline([2001, 2002, 2003, 2005]).text() == (
        "4 periods from 2001 to 2005, in ascending order, unevenly spaced: 1 apart, but 2 from "
        "2003 to 2005"
    )
    assert timeline(pd.Categorical(["wave 1", "wave 2", "wave 4"], ordered=True)).uneven == 1
    seasons = ["spring", "summer", "autumn", "winter"]
    assert timeline(pd.Categorical(seasons, seasons, ordered=True)).uneven is None
    assert timeline(pd.Categorical(seasons[:2] + seasons[3:], seasons, ordered=True)).uneven == 1
