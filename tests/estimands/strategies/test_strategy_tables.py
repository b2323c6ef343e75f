"""StrategyMean on long tables as people have them, and what it says when it cannot answer."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

import skeif
from skeif.diagnostics import overlap
from skeif.exceptions import OverlapWarning, SkeifWarning
from tests.common.cases import assert_same, striped_folds
from tests.common.learners import Discriminant, Line, Recorder, Untouchable, UntouchableClassifier
from tests.estimands.strategies.strategy_studies import ROLES, WHEN_LOW, fit, make, visits

TABLE, EVENTS = visits(800), visits(800, outcome="event")


@cache
def clean():
    return fit(TABLE, strategies=WHEN_LOW)


def test_order_labels_and_dates_do_not_matter():
    table = TABLE.sample(frac=1, random_state=0)
    table = table.assign(
        unit=table["unit"].map("p{:04}".format),
        time=pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"] ** 2, "D"),
        drug=table["drug"].map({0: "none", 1: "pill"}),
    )
    rule = {"always": "pill", "when_low": lambda now: np.where(now.marker < -0.5, "pill", "none")}
    found = fit(table, strategies=rule)
    assert list(found.units_) == sorted(set(table["unit"]))
    assert_allclose(found.influence_, clean().influence_, atol=1e-8)


def test_other_containers():
    assert_same(fit(pl.from_pandas(TABLE), strategies=WHEN_LOW), clean())
    roles = {role: TABLE[name].to_numpy() for role, name in ROLES.items()}
    X = TABLE[["marker", "older"]].to_numpy()
    for each in (X, sparse.csr_array(X)):
        found = make(strategies={"always": 1, "when_low": lambda now: now[0] < -0.5})
        assert_same(found.fit(each, TABLE["y"].to_numpy(), **roles), clean())


def test_a_rule_sees_its_own_copy_of_the_period_with_time_in_order():
    weeks, seen = ["week 4", "week 8", "week 12"], []
    table = TABLE.assign(time=pd.Categorical.from_codes(TABLE["time"] - 1, weeks, ordered=True))

    def rule(now):
        seen.append(now.copy())
        now["marker"] = 0
        return (now["time"] >= "week 8").iloc[::-1]

    found = fit(table, strategies={"rule": rule, "list": [0, 1, 1]})
    assert_array_equal(*found.influence_.T)
    assert_allclose(found.estimate_[1], fit(TABLE, strategies={"list": [0, 1, 1]}).estimate_)
    assert list(seen[1]) == ["marker", "older", "time"]
    assert seen[1]["marker"].equals(TABLE[TABLE["time"] == 2].set_index("unit")["marker"])


@pytest.mark.parametrize(
    ("history", "added"),
    [
        (None, ["marker_lag1", "marker_lag2", "drug_lag2", "drug_lag1"]),
        (2, ["marker_lag1", "drug_lag2", "drug_lag1"]),
        (1, ["drug_lag1"]),
    ],
)
def test_learners_see_the_history_and_fixed_covariates_once(history, added):
    table = TABLE.assign(town=np.array(["Ely", "Wells"])[TABLE["unit"] % 2])
    learners = Recorder(), LogisticRegression(), LogisticRegression()
    seen = fit(table, *learners, history=history, cv=1).models_["outcome[time=3][1]"][0].X_
    assert list(seen) == ["marker", "older", "town", *added]
    wide = table.pivot(index="unit", columns="time")
    wide = wide[wide["drug", 3] == 1]
    for name in added:
        assert_array_equal(seen[name], wide[name[:-5], 3 - int(name[-1])])


@pytest.mark.parametrize("history", [None, 1])
@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_a_baseline_covariate_may_be_in_the_first_row_only(history, container):
    once = TABLE.assign(older=TABLE["older"].where(TABLE["time"] == 1))
    once = once.sample(frac=1, random_state=0)
    table = container(once.copy())
    found, expected = fit(table, history=history), fit(TABLE, history=history)
    assert_allclose(found.influence_, expected.influence_, atol=1e-8)
    assert found.description_.facts["blanks"].startswith("in older, filled")
    assert table.equals(container(once))
    assert found.score(table) == pytest.approx(expected.score(TABLE))


def test_learners_see_which_values_were_carried_and_none_from_the_future():
    skipped = (TABLE["unit"] % 3 == 0) & (TABLE["time"] > 1)
    table = TABLE.assign(marker=TABLE["marker"].mask(skipped))
    table["late"] = table["time"].where(table["time"] == 3)
    learner = make_pipeline(SimpleImputer(keep_empty_features=True), LogisticRegression())
    found = fit(table, make_pipeline(learner[0], Recorder()), learner, learner, history=2, cv=1)
    model = found.models_["outcome[time=3][1]"][0]
    seen = pd.DataFrame(model[-1].X_, columns=model[0].feature_names_in_)
    rows = (table["time"] == 3) & (table["drug"] == 1)
    assert_array_equal(seen["marker"], table.groupby("unit")["marker"].ffill()[rows])
    assert_array_equal(seen["marker_carried"], skipped[rows])
    assert not seen["late_lag1"].any()
    assert np.isfinite(found.score(TABLE.assign(late=3.0)))


def test_gaps_that_no_earlier_row_fills_are_warned_of():
    rng, (unit, time) = np.random.default_rng(0), np.divmod(np.arange(3000), 2)
    z = rng.normal(size=1500)[unit]
    table = pd.DataFrame({"unit": unit, "time": time, "y": 2 * z + rng.normal(size=3000)})
    table = table.assign(drug=z + rng.logistic(size=3000) > 0, z=np.where(unit % 2, z, np.nan))
    with pytest.warns(SkeifWarning, match=r"gaps in column 'z' \(50% missing\)"):
        fit(table.assign(z=table["z"].where(time == 0)), None)


def test_a_linear_model_gets_the_same_history_as_a_matrix():
    found = fit(TABLE, LinearRegression(), Discriminant(), Discriminant(), strategies=WHEN_LOW)
    assert_same(found, clean())


def test_default_learners_take_text_and_gaps_and_find_the_truth():
    data, rng = skeif.datasets.make_time_varying_treatment(periods=2), np.random.default_rng(0)
    table = visits(800, periods=2)
    table = table.assign(
        older=table["older"].map({0: "young", 1: "old"}),
        mood=rng.choice(["good", "bad", None], len(table)),
        lab=table["marker"].where(rng.random(len(table)) < 0.5),
    )
    found = fit(table, None, strategies={"always": 1})
    assert abs(found.estimate_[0] - data.truth["always"]) < 3 * found.stderr_[0] < 0.2


def test_treatment_and_dropout_models_are_shared_and_none_is_fitted_for_a_certainty():
    def shared(found):
        return {name for name in found.models_ if name.startswith(("propensity", "stays"))}

    expected = {*(f"propensity[time={t}]" for t in (1, 2, 3)), "stays[time=1]", "stays[time=2]"}
    assert shared(clean()) == shared(fit(TABLE, strategies={"never": 0})) == expected
    table = TABLE[TABLE.groupby("unit")["time"].transform("max") != 1]
    table = table.assign(
        drug=table["drug"].where(table["time"] < 3, table["drug"].shift(fill_value=0))
    )
    assert shared(fit(table)) == expected - {"stays[time=1]", "propensity[time=3]"}


def test_a_treatment_that_never_stops():
    table = TABLE.assign(drug=TABLE.groupby("unit")["drug"].cummax())
    found = fit(table, strategies={"always": 1}, clip=None)
    always = found.followers_.query("strategy == 'always' and period == 2")["propensity"]
    known = found.predictions_.loc[always.index]
    expected = known[["propensity[time=1][1]", "stays[time=1][1]", "stays[time=2][1]"]]
    assert_allclose(always, expected.prod(axis=1))
    with pytest.warns(OverlapWarning, match="'stop' runs out in period 3: no unit has followed"):
        found = fit(table, strategies={"stop": [1, 1, 0]})
    assert overlap(found).loc[("stop", 3), "followers"] == 0
    with pytest.warns(OverlapWarning, match="'when_low' runs out in period 2: by then it asks"):
        fit(table, strategies=WHEN_LOW)


@pytest.mark.parametrize(("table", "outcome"), [(TABLE, "final"), (EVENTS, "event")])
def test_the_empty_rows_of_a_wide_table_made_long_are_no_rows(table, outcome):
    padded = table.set_index(["unit", "time"]).unstack().stack(future_stack=True).reset_index()
    if outcome == "event":
        padded["y"] = padded["y"].mask(padded.groupby("unit")["y"].ffill() == 1, 1)
    assert len(padded) == 2400 > len(table)
    learners = Line(), Discriminant(), LogisticRegression()
    assert_same(*(fit(each, *learners, outcome=outcome) for each in (padded, table)))


def test_a_unit_that_returns_has_dropped_out_and_is_counted():
    whole = TABLE.loc[TABLE["time"] == 3, "unit"]
    skips, late = TABLE["unit"].isin(whole[:7]), TABLE["unit"].isin(whole[7:9])
    with pytest.warns(SkeifWarning) as caught:
        found = fit(TABLE[~(skips & (TABLE["time"] == 2) | late & (TABLE["time"] == 1))])
    assert [str(each.message)[:23] for each in caught] == [
        "2 of 800 units have no ",
        "7 unit(s) skip a period",
    ]
    assert_same(found, fit(TABLE[~(skips & (TABLE["time"] > 1) | late)]))
    assert found.attrition_["returned_later"].tolist() == [7, 0, 0]
    assert len(found.units_) == len(found.influence_) == 798
    complete = TABLE["y"].count() - TABLE.loc[skips | late, "y"].count()
    assert found.description_.facts["histories"] == (
        f"{complete} complete, {798 - complete} dropped out (7 returned), 2 left out for starting late"
    )


def going_on(table):
    """Every unit has all its rows, and keeps its last treatment, as after a merge."""
    padded = table.set_index(["unit", "time"]).unstack().stack(future_stack=True).reset_index()
    return padded.assign(**padded.groupby("unit")[["drug", "older"]].ffill())


def test_rows_that_go_on_without_an_outcome_are_no_return():
    table = EVENTS.assign(drug=EVENTS["unit"] % 2)
    found = fit(going_on(table).drop(columns=["marker", "older"]), outcome="event", cv=1)
    hazards = table.groupby(["drug", "time"])["y"].mean()
    assert_allclose(found.estimate_, 1 - (1 - hazards).groupby("drug").prod())
    assert not found.attrition_["returned_later"].any()
    events, complete = int(table["y"].sum()), len(table.query("time == 3 and y == 0"))
    assert found.description_.facts["histories"] == (
        f"{complete} complete, {events} ended by the event, {800 - events - complete} dropped out"
    )
    assert found.description_.facts["time"].startswith("time, 3 periods from 1 to 3")
    with pytest.warns(SkeifWarning, match='For the risk by the end, set outcome="event"'):
        fit(going_on(table).drop(columns="marker"))


def test_only_the_first_row_without_an_outcome_counts_after_a_dropout():
    padded = going_on(EVENTS).drop(columns="marker")
    counts = padded.groupby("unit")["y"].shift(fill_value=0) == 0
    assert padded.loc[counts, "y"].isna().any() and not counts.all()
    found, expected = (fit(each, outcome="event", cv=1) for each in (padded, padded[counts]))
    assert_same(found, expected)
    assert_array_equal(found.attrition_["units"], padded[counts].groupby("time").size())


@pytest.mark.parametrize(("table", "outcome"), [(TABLE, "final"), (EVENTS, "event")])
def test_gaps_that_give_dropout_away_are_named(table, outcome):
    def read(table):
        estimand = make(outcome=outcome)
        return estimand.prepare(estimand._read(table, {"y": "y", **ROLES}))

    with pytest.warns(SkeifWarning, match="'marker' of X goes missing.*Drop the rows of units"):
        read(going_on(table))
    sporadic = table.assign(marker=table["marker"].mask(np.arange(len(table)) % 7 == 0))
    assert len(read(sporadic)) == 800


def test_a_long_history_is_warned_of_before_anything_is_fitted():
    unit, time = np.divmod(np.arange(60 * 61), 61)
    table = pd.DataFrame({"unit": unit, "time": time, "drug": unit % 2, "y": np.sin(unit)})
    with pytest.raises(SkeifWarning, match=r"each of the 61 periods.*Set history="):
        fit(table, Untouchable(), UntouchableClassifier(), UntouchableClassifier())
    found = fit(table, history=1, cv=1)
    assert_allclose(found.estimate_, table.groupby("drug")["y"].mean(), atol=1e-6)


def test_events_and_dropout_are_counted_and_give_kaplan_and_meier_without_covariates():
    table = EVENTS.assign(drug=EVENTS["unit"] % 2).drop(columns=["marker", "older"])
    found = fit(table, outcome="event", cv=1)
    hazards = table.groupby(["drug", "time"])["y"].mean()
    assert_allclose(found.estimate_, 1 - (1 - hazards).groupby("drug").prod())
    counts, by_time = found.attrition_, table.groupby("time")["y"]
    assert_array_equal(counts[["units", "events"]], by_time.agg(["size", "sum"]))
    assert_array_equal(-np.diff(counts["units"]), (counts["events"] + counts["dropped_out"])[:2])


def test_an_event_read_as_a_final_outcome_is_named():
    with pytest.warns(SkeifWarning, match='For the risk by the end, set outcome="event"'):
        fit(EVENTS)
    # A state that comes and goes is a final outcome.
    state = 1.0 * (TABLE["marker"] + np.sin(np.arange(len(TABLE))) > 0)
    last = state.where(TABLE["time"] == 3)
    assert_same(fit(TABLE.assign(y=state)), fit(TABLE.assign(y=last)))


def test_overlap_counts_the_followers_and_the_floor_is_on_the_product():
    found = fit(TABLE, strategies={"always": 1}, clip=0.2)
    wide, known = TABLE.pivot(index="unit", columns="time"), found.predictions_
    follows, probability = True, 1
    for time in (1, 2, 3):
        follows &= (wide["drug", time] == 1) & wide["drug", min(time + 1, 3)].notna()
        probability *= known[f"propensity[time={time}][1]"] * known.get(f"stays[time={time}][1]", 1)
        weights, row = 1 / probability[follows].clip(0.2), overlap(found).loc[("always", time)]
        assert row["followers"] == follows.sum()
        assert row["effective_size"] == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
        assert row["share_clipped"] == pytest.approx(np.mean(probability[follows] < 0.2))
    assert row["share_clipped"] > 0


def test_the_warning_names_the_period_in_which_support_ran_out():
    table = visits(1500, periods=4, dropout=False)
    with pytest.warns(OverlapWarning) as caught:
        found = fit(table, strategies={"never": 0, "switch": [0, 1, 0, 1]})
    sizes = overlap(found).loc["switch", "effective_size"]
    assert sizes[1] > 20 > sizes[4]
    assert f"'switch' runs out in period {(sizes < 20).idxmax()}:" in str(caught[0].message)
    assert "never" not in str(caught[0].message)


def test_followers_in_few_clusters_are_no_support():
    table = visits(800, periods=2, dropout=False)
    site = (table["unit"] % 30).where(table.groupby("unit")["drug"].transform("min") == 0)
    site = site.fillna(table["unit"] % 4)
    with pytest.warns(OverlapWarning, match="period 2: its followers lie in only 4 of the 30"):
        fit(table, strategies={"always": 1}, roles={"clusters": site}, cv=4)


def test_weights_are_repeated_units_and_copies_in_a_cluster_add_nothing():
    counts, folds = 1 + np.arange(800) % 3, striped_folds(800, 2)
    origin = np.repeat(np.arange(800), counts)
    copies = pd.DataFrame({"unit": origin, "copy": range(len(origin))}).merge(TABLE)
    carried = [[np.flatnonzero(np.isin(origin, side)) for side in pair] for pair in folds]
    options = {"strategies": WHEN_LOW, "clip": None}
    repeated = fit(copies, roles={"unit": "copy", "clusters": "unit"}, cv=carried, **options)
    weighted = fit(TABLE, roles={"sample_weight": counts[TABLE["unit"]]}, cv=folds, **options)
    assert_same(repeated, weighted)


def test_workers_stored_predictions_and_pickles_change_nothing():
    with parallel_config("threading"):
        assert_array_equal(fit(TABLE, strategies=WHEN_LOW, n_jobs=2).influence_, clean().influence_)
    untouched = Untouchable(), UntouchableClassifier(), UntouchableClassifier()
    stored = {"predictions": clean().predictions_}
    assert_same(fit(TABLE, *untouched, strategies=WHEN_LOW, roles=stored), clean())
    with pytest.warns(SkeifWarning, match="later_outcome.always.*were fitted to another"):
        fit(TABLE, *untouched, strategies={"always": [1, 1, 0]}, roles=stored)
    new, good = visits(seed=1), pickle.loads(pickle.dumps(fit(TABLE)))
    assert good.score(new) > fit(TABLE, Line(1e6), Discriminant(), Discriminant()).score(new)


def test_a_rare_dropout_gets_its_share_and_the_summary_counts_units():
    table = visits(periods=2, dropout=False).iloc[:-1]
    with pytest.warns(SkeifWarning, match=r"stays.time=1.*1 in its rarest class"):
        found = fit(table)
    first = table.loc[table["time"] == 1, "drug"]
    arm = first.iloc[-1]
    for train, test in found.folds_:
        among = first.iloc[train] if len(first) - 1 in train else first  # the last unit left
        stays = found.predictions_[f"stays[time=1][{arm}]"].iloc[test]
        assert_allclose(stays, 1 - 1 / (among == arm).sum())
    assert_array_equal(found.predictions_[f"stays[time=1][{1 - arm}]"], 1)
    assert found.description_.facts["units"] == "500"
    assert "mean y at time 2" in found.description_.question.text


def test_the_bootstrap_draws_whole_units():
    found = skeif.bootstrap(make(), TABLE, "y", n_resamples=6, random_state=0, **ROLES)
    whole = fit(TABLE)
    assert np.all(np.abs(found.estimates.mean(axis=0) - whole.estimate_) < 2 * whole.stderr_)
    assert np.all((whole.stderr_ / 3 < found.stderr) & (found.stderr < 3 * whole.stderr_))


LAST_ROW = TABLE[TABLE["time"] == 3].head(1)
REFUSED = {
    "must map each name": (TABLE, {"strategies": [0, 1]}),
    "lists 2 levels, but there are 3 periods": (TABLE, {"strategies": {"s": [0, 1]}}),
    "gives 2, which is not one of the levels": (TABLE, {"strategies": {"s": 2}}),
    "gives (True|False), which is not": (
        TABLE.assign(drug=TABLE["drug"] + 1),
        {"strategies": WHEN_LOW},
    ),
    "returned the shape": (TABLE, {"strategies": {"s": lambda now: now > 0}}),
    "returned a missing value": (TABLE, {"strategies": {"s": lambda now: now["older"].shift()}}),
    "the strategy 's' failed": (TABLE, {"strategies": {"s": lambda now: bool(now["older"])}}),
    "outcome must be": (TABLE, {"outcome": "last"}),
    "history must be": (TABLE, {"history": 0}),
    "y must be 1 in the period of an event": (TABLE, {"outcome": "event"}),
    "have rows after their event": (EVENTS.assign(y=1 - EVENTS["y"]), {"outcome": "event"}),
    "more than one row for unit": (pd.concat([TABLE, LAST_ROW]), {}),
    "to beyond period 3": (pd.concat([TABLE, LAST_ROW.assign(time=4)]), {}),
    "only holds the outcome": (TABLE.assign(drug=TABLE["drug"].where(TABLE["time"] < 3)), {}),
    "1 has no support in period 1": (TABLE.assign(drug=TABLE["drug"] * (TABLE["time"] > 1)), {}),
    "must be the same in all of a unit's rows": (
        TABLE,
        {"roles": {"sample_weight": TABLE["time"]}},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused_before_any_fit(message):
    table, parameters = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        fit(table, Untouchable(), UntouchableClassifier(), UntouchableClassifier(), **parameters)


def test_the_report_shows_the_strategies_and_their_followers():
    html = skeif.report(clean()).html
    assert "when_low" in html
    assert f"{overlap(clean()).loc[('when_low', 3), 'followers']}<" in html
