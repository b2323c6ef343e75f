"""The natural course, curves, competing events and known probabilities of StrategyMean."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skeif
from skeif import Modify
from skeif.exceptions import OverlapWarning, SkeifWarning
from tests.common.cases import assert_same, striped_folds
from tests.common.learners import Line, Untouchable, UntouchableClassifier
from tests.estimands.strategies.strategy_studies import (
    ROLES,
    Cells,
    CellShares,
    discrete,
    fit,
    make,
    visits,
)

UNTOUCHED = Untouchable(), UntouchableClassifier(), UntouchableClassifier()
EVENTS = visits(3000, outcome="event", periods=4)
BOTH = {"always": 1, "natural": None}
spare = Modify(lambda now: now["drug"] * now["marker"])
MIXED = {
    "rule": (lambda now: now["marker"] != now["time"], lambda m, t, a: m != t),
    "natural": (None, lambda m, t, a: a),
    "spare": (spare, lambda m, t, a: a * m),
    "list": ([None, spare, 1], lambda m, t, a: [a, a * m, 1][t]),
}
STUDIES = {
    "events": lambda: discrete(3, 2, True),
    "competing": lambda: discrete(3, 2, True, (2, 1)),
    "each": lambda: discrete(2, 2, False, each=True),
}


def saturated(study, outcome=(), probabilities=(), **parameters):
    learners = Cells(outcome), CellShares(probabilities), CellShares(probabilities)
    strategies = {n: s[: study.last + 1] if n == "list" else s for n, (s, _) in MIXED.items()}
    own = {"cv": 1, "clip": None, "strategies": strategies, "cause": study.cause}
    return fit(study.table, *learners, outcome=study.outcome, **own | parameters)


def truths(study):
    return [
        study.g_formula(rule, study.counts, end=end, modifies=True)
        for _, rule in MIXED.values()
        for end in range(study.last + 1)
    ]


@pytest.mark.parametrize(("method", "pool"), [("one_step", False), ("tmle", True)])
@pytest.mark.parametrize("name", STUDIES)
def test_every_point_of_every_kind_of_strategy_is_exact(name, method, pool):
    study = STUDIES[name]()
    found = saturated(study, method=method, pool=pool)
    assert found.curves_.labels == [(s, t) for s in MIXED for t in range(study.last + 1)]
    assert_allclose(found.curves_.value, truths(study), atol=1e-9)
    for strategy, end in found.curves_.labels:
        expected = study.influence(MIXED[strategy][1], study.counts, end=end, modifies=True)
        assert_allclose(found.curves_[strategy, end].influence, expected, atol=1e-6)
    last = found.curves_[[(strategy, study.last) for strategy in MIXED]]
    assert_array_equal(last.conf_int(), found.conf_int())


@pytest.mark.parametrize("name", ["competing", "each"])
def test_one_right_model_in_each_period_is_enough_for_a_curve(name):
    study = STUDIES[name]()
    for wrong in ([(0, 2), (1,)], [(1,), (0, 2)]):
        assert_allclose(saturated(study, *wrong).curves_.value, truths(study), atol=1e-9)
    assert np.abs(saturated(study, (1,), (1,)).curves_.value - truths(study)).max() > 1e-5


def test_interpolated_regressions_are_corrected_by_the_weights():
    study = STUDIES["competing"]()
    found = saturated(study, n_horizons=1)
    assert not [name for name in found.models_ if "until" in name]
    assert_allclose(found.curves_.value, truths(study), atol=1e-9)
    assert "1 of them with interpolated" in found.description_.facts["curves"]


def measured(**options):
    """A table with an outcome in every row, which rises unevenly."""
    table = visits(3000, **options)
    noise = np.random.default_rng(0).normal(size=len(table))
    return table.assign(y=table["marker"] + table["drug"] + table["time"] ** 2 + noise)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.parametrize("outcome", ["event", "each"])
def test_the_natural_course_without_dropout_is_the_observed_mean(outcome, method):
    table = measured(dropout=False)
    table = visits(outcome="event", dropout=False) if outcome == "event" else table
    weights = 1.0 + table["unit"] % 3
    roles = {"sample_weight": weights}
    found = fit(table, strategies=BOTH, outcome=outcome, method=method, roles=roles)
    wide = table.pivot(index="unit", columns="time", values="y").ffill(axis=1)
    for time in wide:
        mean = skeif.Mean().fit(None, wide[time], sample_weight=1.0 + wide.index % 3)
        point = found.curves_["natural", time]
        assert_allclose([point.value, point.stderr], [mean.estimate_, mean.stderr_], rtol=1e-7)
    alone = fit(table, Line(), UntouchableClassifier(), strategies={"as is": None}, outcome=outcome)
    assert_allclose(alone.estimate_, wide[3].mean())
    assert "as is is the natural course" in alone.description_.facts["strategies"]


@pytest.mark.parametrize("outcome", ["event", "each"])
def test_a_point_is_the_fit_of_the_table_up_to_its_period(outcome):
    table = EVENTS if outcome == "event" else measured(periods=4)
    if outcome == "each":  # a missed measurement ends nothing
        table["y"] = table["y"].mask(np.arange(len(table)) % 7 == 0)
    options = {"strategies": BOTH, "cv": striped_folds(3000, 2)}
    found = fit(table, outcome=outcome, **options)
    for time in (2, 3, 4):
        part = table[table["time"] <= time]
        alone = fit(part, outcome=outcome.replace("each", "final"), **options)
        point = found.curves_[[(name, time) for name in BOTH]]
        assert_allclose(point.value, alone.estimate_)
        assert_allclose(point.influence, alone.influence_, atol=1e-9)
    assert hasattr(alone, "curves_") == (outcome == "event")
    difference = found.curves_["always"] - found.curves_["natural"]
    assert difference.labels == [1, 2, 3, 4]
    assert (
        np.ptp(difference.conf_int(joint=True), axis=1) > np.ptp(difference.conf_int(), 1)
    ).all()


def test_a_period_in_which_nobody_was_measured_has_no_point():
    table = measured(periods=5)
    table["y"] = table["y"].mask(table["time"].isin([1, 3]))
    whole, few = (fit(table, strategies=BOTH, outcome="each", n_horizons=n) for n in (12, 1))
    assert whole.curves_["always"].labels == few.curves_["always"].labels == [2, 4, 5]
    assert_array_equal(few.estimate_, whole.estimate_)
    assert (np.abs(few.curves_.value - whole.curves_.value) < whole.curves_.stderr).all()
    assert_allclose(few.curves_.stderr, whole.curves_.stderr, rtol=0.15)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.filterwarnings("ignore::skeif.exceptions.SkeifWarning")  # the tables are far too small
def test_a_risk_curve_never_falls_and_ends_in_the_result(method):
    flat = 0
    for seed in range(4):
        table = visits(150, seed, outcome="event", periods=6)
        strategies = {"never": 0, "late": [0, 0, 0, 1, 0, 1]}
        found = fit(table, outcome="event", method=method, strategies=strategies, n_repeats=2)
        for name in strategies:
            curve = found.curves_[name]
            assert (np.diff(curve.value) >= 0).all()
            assert curve[6].value == found.result_[name].value
            flat += (np.diff(curve.value) == 0).sum()
    assert flat


def test_a_period_before_any_event_has_an_interval():
    table = EVENTS[~EVENTS["unit"].isin(EVENTS.query("time == 1 and y == 1")["unit"])]
    curve = fit(table, outcome="event").curves_[1]
    treated = len(table.query("time == 1 and drug == 1"))
    assert curve[1].value == 0
    for band in (curve.conf_int(), curve.conf_int(joint=True)):
        assert 3 / treated < band[0, 1] < 10 / treated


def test_the_regressions_grow_in_proportion_to_the_periods():
    unit, time = np.divmod(np.arange(200 * 30), 30)
    table = pd.DataFrame({"unit": unit, "time": time, "drug": unit % 2})
    table["y"] = np.random.default_rng(0).normal(time)
    found = fit(table, outcome="each", history=1, cv=1, strategies={"on": 1})
    assert sum(name.startswith("later") for name in found.models_) < 6.5 * 29
    assert_allclose(found.curves_.value, table.query("drug == 1").groupby("time")["y"].mean())


def test_a_table_of_the_last_horizon_alone_gives_a_curve_with_no_fit():
    whole = fit(EVENTS, outcome="event")
    again = fit(EVENTS, *UNTOUCHED, outcome="event", roles={"predictions": whole.predictions_})
    assert_array_equal(again.curves_.value, whole.curves_.value)
    old = whole.predictions_.loc[:, ~whole.predictions_.columns.str.contains("until")]
    found = fit(EVENTS, *UNTOUCHED, outcome="event", roles={"predictions": old})
    assert_same(found, whole)
    assert (np.abs(found.curves_.value - whole.curves_.value) < 0.5 * whole.curves_.stderr).all()


def with_causes(table):
    return table.assign(y=table["y"] * (1 + table["unit"] % 3))


def test_competing_events_give_aalen_and_johansen_without_covariates():
    table = with_causes(EVENTS).assign(drug=EVENTS["unit"] % 2).drop(columns=["marker", "older"])
    found = fit(table, outcome="event", cause=2, cv=1)
    cells = table.assign(own=table["y"] == 2, none=table["y"] == 0).groupby(["drug", "time"]).mean()
    before = cells["none"].groupby("drug").cumprod().groupby("drug").shift(fill_value=1)
    assert_allclose(found.curves_.value, (before * cells["own"]).groupby("drug").cumsum())
    counts, facts = found.attrition_, found.description_.facts
    others = table["y"].isin([1, 3])
    assert_array_equal(counts["competing_events"], others.groupby(table["time"]).sum())
    assert_array_equal(-np.diff(counts["units"]), counts.iloc[:-1, 1:4].sum(axis=1))
    assert facts["event"] == "y = 2; competing: y = 1, 3"
    assert f"{others.sum()} by a competing event" in facts["histories"]
    assert facts["quantity"] == "risk of y = 2 by the end of time 4"
    html = skeif.report(found).html
    assert "Competing events" in html
    assert "The same in every period" in html


def trial(n=1500, seed=0):
    """Those who respond to the first treatment keep it, and the others are randomised again."""
    rng = np.random.default_rng(seed)
    first, risk = rng.random(n) < 0.3, rng.normal(size=n)
    responds = rng.normal(first + risk) > 0.5
    p = np.where(responds, first, 0.6)
    second = rng.random(n) < p
    columns = {"unit": np.arange(n), "risk": risk}
    y = rng.normal(first + 2 * second * ~responds + risk)
    rows = [
        pd.DataFrame(columns).assign(time=1, responds=0, drug=1 * first, p=0.3, y=np.nan),
        pd.DataFrame(columns).assign(time=2, responds=1 * responds, drug=1 * second, p=p, y=y),
    ]
    return pd.concat(rows, ignore_index=True)


SWITCH = {"switch": [0, lambda now: 1 - now["responds"]]}


@pytest.mark.parametrize("clip", ["auto", 0.45])
def test_a_known_propensity_is_neither_fitted_nor_clipped(clip):
    table, learners = trial(), (Line(), UntouchableClassifier())
    found = fit(table, *learners, strategies=SWITCH, clip=clip, roles={"propensity": "p"})
    wide, known = table.pivot(index="unit", columns="time"), found.predictions_
    given = 1 - wide["responds", 2]
    first = known["later_outcome[switch][time=1][0]"]
    second = known["outcome[time=2][1]"].where(given == 1, known["outcome[time=2][0]"])
    weight = (wide["drug", 1] == 0) / 0.7
    later = weight * (wide["drug", 2] == given) / np.where(given, 0.6, 1)
    z = first + weight * (second - first) + later * (wide["y", 2] - second)
    assert_allclose(found.influence_[:, 0] + found.estimate_, z)
    assert not found.followers_["clipped"].any()
    assert found.description_.facts["propensity"] == "known in every period"
    assert skeif.diagnostics.sample_ratio(found).counts["observed"].sum() == len(table)
    assert "those of the design" in skeif.report(found).html
    assert np.isfinite(found.score(trial(seed=1)))
    mapped = {"propensity": {0: 1 - table["p"]}}
    assert_same(fit(table.drop(columns="p"), *learners, strategies=SWITCH, roles=mapped), found)


def test_the_true_shares_as_a_known_propensity_are_exact_with_wrong_regressions():
    study = STUDIES["competing"]()
    table = study.table
    past = table.groupby("unit")[["marker", "drug"]]
    history = pd.concat([table[["time", "marker"]], past.shift(1), past.shift(2)], axis=1).fillna(
        -1
    )
    shares = table["drug"].groupby(list(history.to_numpy().T)).transform("mean")
    found = saturated(study, range(3), roles={"propensity": shares})
    assert_allclose(found.curves_.value, truths(study), atol=1e-9)


def test_a_propensity_that_the_trial_cannot_have_had_is_named():
    table = trial()
    own = table["p"].where(table["drug"] == 1, 1 - table["p"])
    with pytest.raises(
        ValueError, match=r"probability of 0 to the treatment.*of drug = 1, whatever"
    ):
        fit(table.assign(p=own), *UNTOUCHED, roles={"propensity": "p"})
    with pytest.raises(SkeifWarning, match="Sample ratio mismatch"):
        fit(table.assign(p=table["p"].replace(0.6, 0.3)), *UNTOUCHED, roles={"propensity": "p"})
    with pytest.raises(ValueError, match="must lie between 0 and 1"):
        fit(table, *UNTOUCHED, roles={"propensity": 50})
    with pytest.warns(OverlapWarning, match="'start' runs out in period 2: by then it asks"):
        fit(table, strategies={"start": [0, 1]}, roles={"propensity": "p"})


@pytest.mark.parametrize("roles", [{}, {"clusters": "site"}, {"sample_weight": "w"}])
def test_a_treatment_that_was_drawn_once_is_not_taken_as_drawn_in_every_period(roles):
    rng, n = np.random.default_rng(0), 600
    drug, unit = rng.permutation(n) % 2, np.arange(n)
    y = rng.normal(5 + drug)
    first = pd.DataFrame({"unit": unit, "time": 1, "drug": drug, "site": unit % 40, "y": y})
    table = pd.concat([first, first.assign(time=2)], ignore_index=True)
    table["w"] = 1 + table["unit"] % 3
    with pytest.warns(SkeifWarning, match="50% of the later draws would repeat.*but 100% do"):
        fit(table, Line(), roles=roles | {"propensity": 0.5})
    once = np.where(table["time"] == 1, 0.5, table["drug"])
    found = fit(table, Line(), roles=roles | {"propensity": once})
    assert np.all(np.abs(found.estimate_ - [5, 6]) < 3 * found.stderr_)
    assert_allclose(found.followers_["propensity"], 0.5)
    table["drug"] = np.append(drug, rng.permutation(drug))
    assert not fit(table, Line(), roles=roles | {"propensity": 0.5}).warnings_


@pytest.mark.parametrize("outcome", ["final", "each"])
def test_competing_events_are_not_taken_for_a_measurement_in_silence(outcome):
    with pytest.warns(SkeifWarning, match=r'y is 1 or 2 or 3 for \d+ units.*set outcome="event"'):
        fit(with_causes(EVENTS), outcome=outcome)


def test_a_score_that_is_taken_on_leaving_is_no_event():
    leaves = EVENTS["time"] == EVENTS.groupby("unit")["time"].transform("max")
    assert not fit(EVENTS.assign(y=(1 + EVENTS["unit"] % 3).where(leaves))).warnings_


def test_the_bootstrap_takes_a_known_propensity_with_its_rows():
    table, estimand = trial(), make(Line(), UntouchableClassifier(), strategies=SWITCH)
    roles = ROLES | {"propensity": table.pop("p").to_numpy()}
    found = skeif.bootstrap(estimand, table, "y", n_resamples=6, random_state=0, **roles)
    whole = estimand.fit(table, "y", **roles)
    assert np.all(np.abs(found.estimates.mean(axis=0) - whole.estimate_) < 2 * whole.stderr_)


REFUSED = {
    "cause=4 is not among the events in y, which are 1, 2, 3": (with_causes(EVENTS), {"cause": 4}),
    "cause must be the whole number": (EVENTS, {"cause": 0}),
    'Set outcome="event" too': (EVENTS, {"cause": 2, "outcome": "each"}),
    "have rows after their event": (EVENTS.assign(y=2 - EVENTS["y"]), {}),
    "n_horizons must be": (EVENTS, {"n_horizons": 0}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused_before_any_fit(message):
    table, parameters = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        fit(table, *UNTOUCHED, **{"outcome": "event"} | parameters)
