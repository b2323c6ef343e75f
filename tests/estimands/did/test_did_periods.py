"""Periods, starts and covariates as people code them: the right value, or a warning."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from skeif import DifferenceInDifferences, diagnostics, report
from skeif.exceptions import SkeifWarning, silenced
from skeif.learners import LeastSquares, Logistic
from tests.estimands.did.staggered import (
    ROLES,
    SWITCH,
    assert_same,
    clean,
    estimand,
    fit,
    panel,
)


def growing(starts=(3, 5, np.nan), periods=range(8), lead=0, size=30):
    """Each cohort's effect is 1 + its event time, from `lead` periods early. Noise averages to zero."""
    first, time = np.repeat(starts, size), np.array(periods)
    noise = np.random.default_rng(0).normal(size=(len(starts), size, len(time))) / 5
    noise = (noise - noise.mean(axis=1, keepdims=True)).reshape(len(first), -1)
    since = time - first[:, None]
    y = 0.3 * time + np.where(since >= -lead, np.maximum(1 + since, 0.5), 0) + noise
    columns = {"id": np.arange(len(first))[:, None], "year": time, "first": first[:, None], "y": y}
    return pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()})


def recoded(table, periods):
    periods = pd.Series(periods)
    return table.assign(year=table["year"].map(periods), first=table["first"].map(periods))


def switched(table):
    return table.assign(law=1.0 * (table["year"] >= table["first"])).drop(columns="first")


def facts(did):
    return did.description_.facts


def dates(freq, start="2019-11-01", **options):
    return pd.date_range(start, periods=8, freq=freq, **options)


WEEKS = [f"week {number}" for number in range(7, 15)]
STEPS = {
    "years": (range(2001, 2009), 1),
    "quarters as numbers": ((2001 + np.arange(8) / 4).astype("float32"), 0.25),
    "rounded months": ((2001 + np.arange(8) / 12).round(2), 1 / 12),
    "weeks": (dates("7D"), pd.Timedelta(weeks=1)),
    "days as the clocks change": (dates("D", tz="America/New_York"), np.timedelta64(1, "D")),
    "days by name": (dates("D"), "D"),
    "months": (dates("MS"), pd.DateOffset(months=1)),
    "ends of months": (dates(pd.offsets.MonthEnd()), pd.DateOffset(months=1)),
    "an offset anchored elsewhere": (dates("MS"), pd.offsets.MonthEnd()),
    "quarters": (dates("QS").date, "QS"),
    "leap years": (dates("YS"), pd.DateOffset(years=1)),
    "working days": (dates("B"), pd.offsets.BusinessDay()),
    "durations": (pd.to_timedelta(range(8), unit="h"), pd.Timedelta(hours=1)),
    "periods": (pd.period_range("2020Q3", periods=8, freq="Q"), 1),
    "periods by offset": (pd.period_range("2020-11", periods=8, freq="M"), pd.DateOffset(months=1)),
    "categories": (pd.Categorical(WEEKS, WEEKS, ordered=True), 1),
}


@pytest.mark.parametrize("form", STEPS)
def test_step_counts_the_periods_that_the_table_skips(form):
    periods, step = STEPS[form]
    table = growing(starts=(2, 4, 5, np.nan))
    whole, skipping = recoded(table, periods), recoded(table[table["year"] != 4], periods)
    if form == "categories":
        whole, skipping = (each.astype({"year": periods.dtype}) for each in (whole, skipping))
    assert_same(fit(whole), fit(whole, step=step))
    did = fit(skipping, step=step)
    assert_allclose(did.by_event_time_[[0, 1, 2, 3, 4, 5]].value, np.arange(1, 7), atol=1e-9)
    assert did.by_cohort_.labels == [periods[2], periods[4], periods[5]]
    with pytest.warns(SkeifWarning, match="unevenly spaced.*step="):
        fit(skipping[skipping["first"] != periods[4]])


def test_anticipation_counts_steps():
    table = growing(starts=(4, 6, np.nan), periods=range(0, 10, 2), lead=2)
    for counted in ({"anticipation": 1}, {"anticipation": 2, "step": 1}):
        assert fit(table, **counted).cells_[6, 8].value == pytest.approx(3)
    assert fit(table, anticipation=1, step=1).cells_[6, 8].value == pytest.approx(2.5)


def test_the_diagnostics_count_steps():
    table = growing(starts=(6, np.nan), periods=range(0, 10, 2))
    table["y"] += 0.1 * table["year"] * table["first"].notna()
    yearly, biennial = fit(table, step=1), fit(table)
    assert yearly.pretrend_steps_.labels == [-4, -2]
    assert_allclose(yearly.pretrend_steps_.value, 0.1)
    assert_allclose(yearly.horizons_.value, [2, 4])
    # The drift is all the bias there is, so the lower bound is the effect.
    for did, event_time in ((yearly, 2), (biennial, 1)):
        assert diagnostics.trend_sensitivity(did, event_time=event_time).bounds[0] == pytest.approx(
            3
        )
        assert diagnostics.trend_sensitivity(did).bounds[0] == pytest.approx(2)
    ax = diagnostics.plot_estimates(yearly)
    hollow = [line for line in ax.lines if line.get_fillstyle() == "none"]
    assert [line.get_xdata()[0] for line in hollow] == [-2]
    pytest.importorskip("matplotlib.pyplot").close(ax.figure)


@pytest.mark.parametrize(
    ("periods", "step", "message"),
    [
        (range(8), 0, "must be the length"),
        (range(8), True, "must be the length"),
        (range(8), "fortnight", "must be the length"),
        (dates("MS"), pd.DateOffset(months=-1), "must be the length"),
        (range(8), 2, "period 1 lies 0.5 steps"),
        (range(8), pd.Timedelta(days=1), "not in the units.*step=1"),
        (dates("MS"), 1, r"not in the units.*DateOffset\(months=1\)"),
        (dates("MS"), pd.Timedelta(weeks=4), "a step that divides"),
    ],
)
def test_a_step_that_does_not_suit_the_periods_is_refused(periods, step, message):
    with pytest.raises(ValueError, match=message):
        fit(recoded(growing(), periods), step=step)


def test_a_treatment_that_is_first_on_after_a_skip_warns():
    table = switched(growing(periods=[0, 1, 2, 3, 5, 6]))
    with pytest.warns(
        SkeifWarning, match="law is first on just after periods that the table skips"
    ):
        fit(table, SWITCH, step=1)


def test_the_summary_says_how_periods_and_starts_were_read():
    table = recoded(growing(starts=(3, 7, np.nan)), dates("MS")).query("year < '2020-05-15'")
    found = facts(fit(table, step=pd.DateOffset(months=1)))
    assert found["time"] == (
        "year, 7 periods from 2019-11-01 to 2020-05-01, in ascending order, 1 month apart"
    )
    assert found["step"] == "1 month"
    assert found["never treated"] == (
        "60 units, where first is missing or 2020-06-01 (after the last period)"
    )
    did = fit(switched(growing()), SWITCH)
    assert "never treated: 30 units, where law is never on" in str(did.summary())
    assert "where law is never on" in report(did)._repr_html_()


def test_codes_that_jump_after_the_last_period_warn():
    table = growing(starts=(3, 6, np.nan), periods=range(6), lead=1)
    coded = recoded(table, [*range(202307, 202313), 202401])
    with pytest.warns(SkeifWarning, match="202401.*89 periods after the last"):
        fit(coded, anticipation=1)
    as_dates = recoded(table, dates("MS", "2023-07-01"))
    assert fit(as_dates, anticipation=1).by_event_time_[2].value == pytest.approx(3)


@pytest.mark.parametrize("step", [None, 1])
@pytest.mark.parametrize("codes", ["%Y%m", "%Y%m%d"])
def test_codes_across_a_new_year_are_sent_to_dates_and_not_to_step(codes, step):
    table = recoded(growing(), dates("MS").strftime(codes).astype(int))
    with pytest.warns(SkeifWarning, match="step= cannot count them: convert"):
        fit(table, step=step)


CODES = {
    "2000.1 for a quarter": (lambda k: 2000 + k // 4 + (k % 4 + 1) / 10, 0.1),
    "20001 for a quarter": (lambda k: 20001 + k // 4 * 10 + k % 4, 1),
    "2019.02 for a month": (lambda k: 2019 + (k + 8) // 12 + ((k + 8) % 12 + 1) / 100, 0.01),
    "YYMM": (lambda k: 1901 + (k + 8) // 12 * 100 + (k + 8) % 12, 1),
    "YYWW": (lambda k: 1901 + (k + 48) // 52 * 100 + (k + 48) % 52, 1),
}


@pytest.mark.parametrize("length", [8, 60])
@pytest.mark.parametrize("form", CODES)
def test_codes_for_even_periods_are_right_as_they_are_and_warn_with_a_step(form, length):
    code, step = CODES[form]
    table = recoded(growing(periods=range(length)), code(np.arange(length)))
    with pytest.warns(SkeifWarning, match="codes for even periods.*Only if the table skips"):
        assert_allclose(fit(table).by_event_time_[[0, 1, 2, 3]].value, [1, 2, 3, 4])
    with pytest.warns(SkeifWarning, match="have no row. If these are codes"):
        fit(table, step=step)


def test_a_step_warns_of_holes_that_recur_but_not_of_a_survey_that_turns_biennial():
    with pytest.warns(SkeifWarning, match="19 periods, of which 4 have no row"):
        fit(growing(starts=(3, np.nan), periods=[d for d in range(19) if d % 7 < 5]), step=1)
    did = fit(growing(periods=[0, 1, 2, 3, 4, 5, 7, 9, 11]), step=1)
    assert did.by_event_time_[6].value == pytest.approx(7)


def test_a_start_of_zero_warns_only_where_it_could_mean_either():
    table = growing(starts=(-1, 2, np.nan), periods=range(-3, 4)).fillna(0)
    with pytest.warns(SkeifWarning) as caught:
        fit(table, controls="not_yet")
    assert "Since 0 is a period" in str(caught[0].message)
    with pytest.warns(SkeifWarning, match="read as never treated"):
        fit(table[table["year"] != 0], step=1)
    meant = fit(growing(starts=(0, np.nan), periods=range(-3, 4)))
    assert meant.by_cohort_.labels == [0]


def test_a_few_blank_starts_do_not_settle_what_zero_means():
    table = growing(starts=(-1, 2, np.nan), periods=range(-3, 4)).fillna(0)
    table["first"] = table["first"].mask(table["id"] >= 78)
    with pytest.warns(SkeifWarning, match="Since 0 is a period"):
        fit(table)
    assert fit(table.fillna(np.inf)).by_cohort_.labels == [-1, 0, 2]


def test_years_from_a_stata_file_with_value_labels():
    table, file = recoded(growing(), range(2001, 2009)), io.BytesIO()
    labels = {"year": {year: str(year) for year in range(2001, 2009)}}
    table.to_stata(file, write_index=False, value_labels=labels)
    assert_same(fit(pd.read_stata(io.BytesIO(file.getvalue()))), fit(table))


def test_outcomes_after_the_treatment_was_last_recorded_are_no_controls():
    table = switched(growing())
    table["law"] = table["law"].mask((table["year"] > 3) & (table["id"] < 60))
    with pytest.warns(SkeifWarning, match="30 unit.*after law was last recorded"):
        did = fit(table, SWITCH)
    assert_allclose(did.by_event_time_[[0, 1, 2, 3, 4]].value, np.arange(1, 6))
    assert set(did.left_out_["period"]) == {4}


@pytest.mark.parametrize("blank_from", [0, 1])
def test_controls_whose_treatment_is_left_blank_stay_controls(blank_from):
    table = switched(growing())
    blank = table.assign(law=table["law"].mask((table["id"] >= 60) & (table["year"] >= blank_from)))
    with pytest.warns(SkeifWarning, match="law is blank .* count as never treated"):
        assert_same(fit(blank, SWITCH), fit(table, SWITCH))


@pytest.mark.parametrize("base_period", ["universal", "varying"])
def test_the_pretrend_test_leaves_out_declared_anticipation(base_period):
    table = growing(starts=(5, np.nan), lead=1, size=200)
    assert fit(table, base_period=base_period).pretrend_pvalue_ < 1e-9
    declared = fit(table, base_period=base_period, anticipation=np.int64(1))
    assert declared.pretrend_pvalue_ == pytest.approx(1)


CONTAINERS = {
    "pandas": lambda table: table.sample(frac=1, random_state=0),
    "nullable": lambda table: table.convert_dtypes(),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_covariate_in_the_first_row_only_is_carried_forward(container):
    table = panel()
    once = table.assign(x1=table["x1"].where(table["year"] == 2001))
    learners = {"outcome_model": LeastSquares(), "propensity_model": Logistic()}
    did, filled = fit(given := CONTAINERS[container](once), **learners), fit(table, **learners)
    assert_same(did, filled)
    pd.testing.assert_frame_equal(
        diagnostics.balance(did, given), diagnostics.balance(filled, table)
    )
    assert facts(did)["blanks"].startswith("in x1,")


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("blank", ["", " ", ".", "N/A"])
def test_text_in_the_first_row_only_is_carried_over_any_spelling_of_a_blank(blank, container):
    table = panel(covariates=["x0"])
    table["x0"] = np.where(table["x0"] > table["x0"].median(), "north", "south")
    once = table.assign(x0=table["x0"].where(table["year"] == 2001, blank))
    learners = {"outcome_model": None, "propensity_model": None}
    assert_same(fit(CONTAINERS[container](once), **learners), fit(table, **learners))


def test_covariates_in_an_array_are_carried_and_left_alone():
    table = panel()
    X = table[["x0", "x1"]].where(table["year"] == 2001, axis=0).to_numpy()
    before, roles = X.copy(), {role: table[name] for role, name in ROLES.items()}
    assert_same(estimand().fit(X, table["y"], **roles), clean())
    np.testing.assert_array_equal(X, before)


def test_a_blank_first_period_is_filled_from_no_later_than_the_base_period():
    table = panel()
    assert_same(fit(table.assign(x1=table["x1"].mask(table["year"] == 2001))), clean())
    late = table.assign(x1=table["x1"].where(table["year"] == 2004))
    with pytest.warns(SkeifWarning) as caught:
        did = DifferenceInDifferences(cv=2, random_state=0).fit(late, "y", **ROLES)
    assert any("x1 is blank up to period 2002" in str(each.message) for each in caught)
    assert "propensity[cohort=2003, controls=never, covariates=2002]" in did.models_


@pytest.mark.parametrize("column", ["size", "noise"])
def test_units_that_never_have_a_covariate_warn_if_it_confounds_the_trend(column):
    rng, n = np.random.default_rng(0), 2000
    size, noise = rng.normal(size=(2, n))
    units = pd.DataFrame({"size": size, "noise": noise, "first": 2 * (rng.logistic(size=n) < size)})
    units[column] = units[column].mask(rng.random(n) < 0.3)
    table = units.reset_index(names="id").merge(pd.DataFrame({"year": [1, 2]}), how="cross")
    table["y"] = np.repeat(size, 2) * table["year"] + rng.normal(size=2 * n) / 2
    with silenced():
        did = fit(table, outcome_model=None, propensity_model=None)
    assert any("The gaps in column" in str(each) for each in did.warnings_) == (column == "size")


def test_stored_predictions_that_read_earlier_cells_in_the_base_period_keep_their_result():
    table = panel().query("first != 2003")
    moving = table.assign(x0=table["x0"] + np.random.default_rng(0).normal(size=len(table)))
    in_base = moving["x0"].where(table["year"] == 2003).groupby(table["id"]).transform("max")
    frozen = fit(table.assign(x0=in_base))
    named = {
        name: name.replace("=never", "=never, covariates=2003") for name in frozen.predictions_
    }
    stored = frozen.predictions_.rename(columns=named)
    did = estimand().fit(moving, "y", **ROLES, predictions=stored)
    assert_same(did, frozen)
    assert "in the base period" in facts(did)["read by period"]


def sections(gains):
    sizes = {2: [100] * 4, 4: [900, 900, 100, 100], 0: [200] * 4}
    first = np.repeat(list(sizes), [sum(each) for each in sizes.values()])
    year = np.concatenate([np.repeat([1, 2, 3, 4], each) for each in sizes.values()])
    gain = pd.Series(first).map(gains).fillna(0) * (year >= first)
    y = gain + np.random.default_rng(0).normal(size=len(year)) / 5
    return pd.DataFrame({"year": year, "first": first, "y": y})


def test_cross_sections_whose_shares_change_warn_where_an_average_depends_on_it():
    roles, table = ROLES | {"unit": None}, sections({2: 1, 4: 5})
    with pytest.warns(SkeifWarning, match="shares of the rows change.*cohort 4"):
        fit(table, roles)
    assert fit(sections({2: 1, 4: 1}), roles).estimate_ == pytest.approx(1, abs=0.1)
    weights = 1 / table.groupby(["first", "year"])["y"].transform("size")
    restored = fit(table, roles | {"sample_weight": weights})
    assert restored.averages_["cell"].value == pytest.approx(2, abs=0.1)
