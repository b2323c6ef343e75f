"""Panels as people keep them: each gives the clean answer, or a message that names the place."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skeif
from skeif.datasets import make_staggered_adoption
from skeif.exceptions import LearnerWarning, SkeifWarning, silenced
from tests.estimands.did.staggered import (
    ROLES,
    SWITCH,
    assert_same,
    clean,
    estimand,
    fit,
    is_treated,
    panel,
    with_switch,
)

TABLE, BARE = panel(), panel(covariates=())
FIRST = TABLE.groupby("id")["first"].first()
EARLY, LATE = (int(FIRST.index[year == FIRST][0]) for year in (2003, 2004))
SEASONS = pd.CategoricalDtype(["winter", "spring", "summer", "autumn"], ordered=True)


def dates(years):
    return pd.to_datetime(years.astype("Int64").astype("string"), format="%Y")


def labelled(years):
    return years.astype(pd.CategoricalDtype(ordered=True)).cat.rename_categories(str)


def retimed(convert, convert_first=None):
    first = (convert_first or convert)(TABLE["first"].replace(0, np.nan))
    return TABLE.assign(year=convert(TABLE["year"]), first=first)


def at(table, unit, year):
    return (table["id"] == unit) & (table["year"] == year)


FORMS = {
    "shuffled": lambda: TABLE.sample(frac=1, random_state=0),
    "text identifiers": lambda: TABLE.assign(id=TABLE["id"].map("county {:03}".format)),
    "never is infinity": lambda: TABLE.assign(first=TABLE["first"].replace(0, np.inf)),
    "never is 9999": lambda: TABLE.assign(first=TABLE["first"].replace(0, 9999)),
    "nullable integers": lambda: retimed(lambda years: years.astype("Int64")),
    "biennial": lambda: retimed(lambda years: 2 * years),
    "a start between surveys": lambda: retimed(lambda t: 2 * t, lambda first: 2 * first - 1),
    "Stata's yearly format": lambda: retimed(dates, lambda first: first),
    "Stata's value labels": lambda: retimed(labelled, lambda first: first),
    "a labelled start": lambda: TABLE.assign(first=labelled(TABLE["first"])),
    "from zero": lambda: retimed(lambda years: years - 2001),
    "single precision": lambda: retimed(lambda t: t / 10, lambda t: (t / 10).astype("float32")),
    "single-precision time": lambda: retimed(lambda t: (t / 7).astype("float32"), lambda t: t / 7),
    "dates": lambda: retimed(dates),
    "periods": lambda: retimed(lambda years: dates(years).dt.to_period("Y")),
    "categories": lambda: retimed(
        lambda years: years.map(dict(enumerate(SEASONS.categories, 2001))).astype(SEASONS)
    ),
    "polars": lambda: pl.from_pandas(TABLE),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_table_does_not_matter(form):
    found = fit(FORMS[form]())
    assert_same(found, clean())
    assert found.by_event_time_.labels == [-3, -2, 0, 1]
    assert_allclose(found.influence_, clean().influence_, atol=1e-9)


def test_uneven_periods_are_counted_with_a_warning():
    with pytest.warns(SkeifWarning, match="unevenly spaced.* step=1"):
        found = fit(retimed(lambda years: (years - 2000) ** 3))
    assert_same(found, clean())
    assert found.by_event_time_.labels == [-3, -2, 0, 1]


def test_labels_are_the_user_s_own_and_the_table_is_left_alone():
    table = retimed(dates).sample(frac=1, random_state=0)
    before, found = table.copy(), fit(table)
    pd.testing.assert_frame_equal(table, before)
    assert found.by_cohort_.labels == [pd.Timestamp("2003"), pd.Timestamp("2004")]
    assert clean().cells_.labels[:3] == [(2003, 2001), (2003, 2003), (2003, 2004)]
    assert list(found.units_) == list(found.predictions_.index) == list(range(200))


def test_a_treatment_that_stays_on_gives_the_cohorts():
    assert_same(fit(with_switch(TABLE), SWITCH), clean())
    words = with_switch(TABLE).assign(law=np.where(is_treated(TABLE), "yes", "no"))
    assert_same(fit(words, SWITCH), clean())


@pytest.mark.parametrize("controls", ["never", "not_yet"])
def test_a_covariate_measured_after_treatment_is_never_used(controls):
    drifting = TABLE.assign(x0=TABLE["x0"] + np.random.default_rng(0).normal(size=len(TABLE)))
    expected = fit(drifting, controls=controls)
    for spoilt in (np.nan, TABLE["y"]):
        table = drifting.assign(x0=drifting["x0"].mask(is_treated(TABLE), spoilt))
        assert_same(fit(table, controls=controls), expected)
    frozen = drifting["x0"].where(TABLE["year"] == 2002).groupby(TABLE["id"]).transform("max")
    in_base = fit(drifting.assign(x0=frozen), controls=controls)
    assert in_base.by_cohort_[2003].value == pytest.approx(expected.by_cohort_[2003].value)


@pytest.mark.parametrize(
    ("table", "roles", "message"),
    [
        (pd.concat([TABLE, TABLE[at(TABLE, 7, 2002)]]), ROLES, "one row for unit 7 in period 2002"),
        (
            TABLE.assign(first=TABLE["first"].mask(at(TABLE, EARLY, 2002), 2004)),
            ROLES,
            f"first_treated must be the same.* unit {EARLY} in period 2002",
        ),
        (
            with_switch(TABLE).assign(law=is_treated(TABLE) & ~at(TABLE, EARLY, 2004)),
            SWITCH,
            f"switches off again for unit {EARLY} in period 2004",
        ),
        (TABLE, ROLES | {"sample_weight": TABLE["year"]}, "sample_weight must be the same"),
        (TABLE, ROLES | {"clusters": TABLE["year"]}, "clusters must be the same"),
        (TABLE[TABLE["first"] > 0], ROLES, 'Use controls="not_yet"'),
        (TABLE.assign(first=TABLE["first"].replace(0, -1)), ROLES, "-1 means never"),
        (retimed(dates, lambda first: first - 2000), ROLES, "Timestamp, not"),
        (TABLE.assign(year=TABLE["year"].map("Q{}".format)), ROLES, "order is not plain"),
        (
            TABLE.assign(ever=TABLE["first"] > 0),
            ROLES,
            "'ever' of X is a copy of the first_treated",
        ),
        (with_switch(TABLE).assign(law=TABLE["first"] > 0), SWITCH, "mark the treated group"),
        (TABLE.assign(law=is_treated(TABLE)), ROLES | SWITCH, "and not both"),
        (with_switch(TABLE), SWITCH | {"unit": None}, "repeated cross-sections"),
        (TABLE[TABLE["year"] == 2003], ROLES, "only one level"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_cannot_be_read_is_refused(table, roles, message):
    with pytest.raises(ValueError, match=message):
        fit(table, roles)


def test_a_gap_leaves_a_unit_out_of_the_comparisons_that_need_it_and_no_others():
    gap, whole = at(BARE, EARLY, 2004), fit(BARE).cells_
    found, without = fit(BARE[~gap]), fit(BARE[BARE["id"] != EARLY]).cells_
    assert found.cells_[2003, 2003].value == pytest.approx(whole[2003, 2003].value)
    assert found.cells_[2003, 2004].value == pytest.approx(without[2003, 2004].value)
    assert found.left_out_.loc[EARLY].tolist() == ["no row", 2004]
    assert "left out: 1 of the units" in " ".join(str(found.summary()).split())
    with pytest.warns(SkeifWarning, match=f"unit {EARLY} in period 2004, have a missing outcome"):
        assert_same(fit(BARE.assign(y=BARE["y"].mask(gap))), found)


def test_a_gap_just_before_treatment_is_reported():
    table = BARE[~at(BARE, LATE, 2003)]
    with pytest.warns(
        SkeifWarning, match=f"unit {LATE} in period 2003, are not seen in their base"
    ):
        fit(table)
    with pytest.warns(SkeifWarning, match=f"unit {LATE} in period 2003, .* cohort is unknown"):
        found = fit(with_switch(table), SWITCH)
    assert found.estimate_ == pytest.approx(fit(BARE[BARE["id"] != LATE]).estimate_)


def test_units_treated_from_the_start_are_left_out():
    with pytest.warns(SkeifWarning, match="unit 5 in period 2001, are treated from their first"):
        found = fit(TABLE.assign(first=TABLE["first"].mask(TABLE["id"] == 5, 1999)))
    assert_same(found, fit(TABLE[TABLE["id"] != 5]))
    assert 5 not in found.units_


def test_with_no_never_treated_units_the_last_cohort_is_a_control():
    with pytest.warns(SkeifWarning, match="whole of cohort 2004, cohort 2003 in period 2004"):
        found = fit(BARE[BARE["first"] > 0], controls="not_yet")
    means = BARE.groupby(["first", "year"])["y"].mean().unstack()
    changes = means[2003] - means[2002]
    assert found.estimate_ == pytest.approx(changes[2003] - changes[2004])


def test_clusters_above_the_unit_share_a_fold_and_add_their_influence():
    found = fit(TABLE, ROLES | {"clusters": TABLE["id"] // 4})
    assert all(not set(train // 4) & set(test // 4) for train, test in found.folds_)
    totals = found.influence_.reshape(50, 4).sum(axis=1)
    assert found.stderr_ == pytest.approx(np.sqrt(50) * totals.std(ddof=1) / 200)


def states(first, covariates=()):
    table = panel(50, 6, covariates)
    return table.assign(first=np.append(first, np.zeros(50 - len(first), int))[table["id"]])


def test_cohorts_of_one_or_two_states_get_constants_and_warnings():
    table = states([2003, 2004, 2004, 2005, 2006, 2006], ["x0"])
    with pytest.warns((LearnerWarning, SkeifWarning)) as caught:
        found = fit(table, cv=5)
    messages = " ".join(str(each.message) for each in caught)
    assert "Too few rows to train a learner for propensity[cohort=2003" in messages
    assert "cohort 2003 (1 unit)" in messages
    assert np.isfinite(found.by_event_time_.conf_int(joint=True)).all()


def test_the_pre_trend_test_of_large_cohorts_is_wald_s():
    before = clean().cells_[[(2003, 2001), (2004, 2001), (2004, 2002)]]
    statistic = before.value @ np.linalg.solve(before.covariance, before.value)
    assert clean().pretrend_pvalue_ == pytest.approx(stats.chi2.sf(statistic, 3))
    assert clean().pretrend_test_ == "wald"


def test_the_pre_trend_test_of_small_cohorts_sees_a_trend_and_not_noise():
    table, rng = states(np.repeat([2003, 2004, 2005, 2006], [1, 2, 2, 3])), np.random.default_rng(0)
    trend = 3 * table["year"] * (table["first"] > 0)
    with silenced():
        calm = [fit(table.assign(y=rng.normal(size=300))) for _ in range(8)]
        parting = fit(table.assign(y=rng.normal(size=300) + trend))
        alone = fit(states([2005]))
    before = [j for j, (g, t) in enumerate(parting.cells_.labels) if t < g]
    walds = [each.cells_.take(before, leverage=False).joint_pvalue() for each in calm]
    assert sum(each < 0.05 for each in walds) > 4
    assert sum(each.pretrend_pvalue_ < 0.05 for each in calm) <= 2
    assert (parting.pretrend_test_, parting.pretrend_pvalue_ < 0.01) == ("max_t", True)
    assert np.isnan(alone.pretrend_pvalue_)


def test_each_propensity_and_each_change_is_fitted_once():
    kinds = [name.partition("[")[0] for name in clean().models_]
    assert (len(clean().cells_.labels), kinds.count("change"), kinds.count("propensity")) == (
        6,
        5,
        2,
    )


def test_a_panel_s_fit_can_be_stored_reused_and_scored():
    again = estimand().fit(TABLE[::-1], "y", **ROLES, predictions=clean().predictions_)
    assert not again.models_
    assert_same(again, clean())
    restored = pickle.loads(pickle.dumps(clean()))
    assert_same(restored, clean())
    other = panel(120)
    assert restored.score(other) > restored.score(other.assign(y=other["y"] * other["x1"] * 9))


def test_the_bootstrap_draws_whole_units():
    # Levels cancel only within a unit, so drawing rows would leave a huge spread.
    table = BARE.assign(y=BARE["y"] + 1000 * BARE["id"])
    drawn = skeif.bootstrap(estimand(), table, "y", **ROLES, n_resamples=20, random_state=0)
    assert 0.6 < drawn.estimates.std() / fit(BARE).stderr_ < 1.5


@pytest.mark.parametrize("is_panel", [True, False])
def test_the_simulator_knows_its_truth(is_panel):
    data = make_staggered_adoption(20_000, panel=is_panel, random_state=0)
    X = np.column_stack([np.sin(2 * data.X["x0"]), np.exp(-(data.X["x1"] ** 2)), data.X["x2"]])
    found, truth = estimand().fit(X, data.y, **data.roles), data.truth
    expected = {
        "cells_": [truth["cell"](*label) for label in found.cells_.labels],
        "by_event_time_": [truth["event_time"](e) for e in found.by_event_time_.labels],
        "result_": truth["att"],
    }
    for part, values in expected.items():
        assert np.all(
            np.abs(getattr(found, part).value - values) < 3.5 * getattr(found, part).stderr
        )
    unadjusted = estimand().fit(None, data.y, **data.roles)
    assert unadjusted.estimate_ - truth["att"] > 4 * unadjusted.stderr_
