"""Delayed entry, populations, subgroups and one curve, as a user meets them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

import skeif
from skeif import CumulativeIncidenceEffect, RestrictedMeanEffect, SurvivalEffect, diagnostics
from skeif.exceptions import OverlapWarning
from skeif.learners import Logistic
from tests.estimands.survival.test_survival_exact import StratifiedKaplanMeier

ROLES = {"treatment": "arm", "event": "event", "entry": "entry"}


def cohort(n=1500, seed=0):
    """The frail enter late, so many of them are never seen. The hazard is 0.1 · (1 + 4x) / (1 + arm)."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=n)
    arm = rng.binomial(1, expit(x - 0.5))
    entry = rng.uniform(-1, 1 + 3 * x).clip(0)
    time, leaves = rng.exponential(10 * (1 + arm) / (1 + 4 * x)), entry + rng.exponential(5, n)
    table = pd.DataFrame({"x": x, "arm": arm, "entry": entry, "event": 1 * (time < leaves)})
    return table.assign(time=np.minimum(time, leaves))[time > entry]


def fitted(table, roles=ROLES, **parameters):
    parameters = {"at": 2.0, "cv": 2, "random_state": 0} | parameters
    return SurvivalEffect(*[Logistic()] * 3, **parameters).fit(table, "time", **roles)


def test_it_has_the_numbers_of_r_s_survival():
    """survival 3.8: survfit(Surv(entry, time, event) ~ arm, id=), with its robust standard errors."""
    i = np.arange(400)
    entry, event = 50 + (i * 7 % 23 - 5).clip(0), np.array([0, 1, 1, 2, 0])[i % 5]
    given = None, entry + 1 + i * i % 17, i % 2
    survival = SurvivalEffect(at=[62, 70], cv=1).fit(*given, event=event > 0, entry=entry)
    risk = CumulativeIncidenceEffect(at=[62, 70], cv=1).fit(*given, event=event, entry=entry)
    area = RestrictedMeanEffect(at=70, cv=1).fit(*given, event=event > 0, entry=entry)
    values = [0.544377535, 0.290645511, 0.530168192, 0.302348472]
    values += [0.315330633, 0.494750419, 0.284411643, 0.444478848]
    errors = [0.051498837, 0.036179069, 0.054201591, 0.037694195]
    errors += [0.049360989, 0.045316651, 0.050392024, 0.047190364]
    assert_allclose([*survival.means_.value, *risk.means_.value], values, rtol=1e-7)
    found = np.append(survival.means_.stderr, risk.means_.stderr)
    assert_allclose(found * np.sqrt(399 / 400), errors, rtol=1e-7)
    assert_allclose(area.means_.value, [62.804191816, 62.200853766], rtol=1e-9)
    assert survival.at_risk_[[62, 70]].to_numpy().tolist() == [[85, 59], [81, 62]]
    assert survival.at_risk_.columns[0] == 50
    assert "event-free at y = 50" in survival.description_.facts["population"]


@pytest.mark.parametrize(("population", "frail"), [("all", 0.5), ("treated", expit(0.5))])
def test_the_population_includes_those_who_never_entered(population, frail):
    table = cohort(40_000)
    fit = fitted(table, population=population)
    curves = np.exp(-0.2 * np.outer([1, 0.5], [1, 5]))
    assert (np.abs(fit.means_.value - curves @ [1 - frail, frail]) < 3 * fit.means_.stderr).all()
    seen = table["x"][(table["arm"] == 1) | (population == "all")].mean()
    assert (curves @ [1 - seen, seen] - fit.means_.value > 3 * fit.means_.stderr).all()


def test_one_curve_is_adjusted_for_censoring_that_depends_on_the_covariates():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=6000)
    time, leaves = rng.exponential([10 - 8 * x, 20 - 18.5 * x])
    table = pd.DataFrame({"x": x, "time": np.minimum(time, leaves), "event": time < leaves})
    fit, truth = fitted(table, {"event": "event"}), np.exp([-0.2, -1]).mean()
    plain = SurvivalEffect(at=2, cv=1).fit(None, table["time"], event=table["event"])
    assert abs(fit.estimate_ - truth) < 2.5 * fit.stderr_ < plain.estimate_ - truth
    assert fit.curves_.labels[-1] == 2.0
    assert np.isnan(fit.pvalue_)
    assert fit.summary().attrs["title"] == "Survival"


def test_without_covariates_each_subgroup_has_its_own_product_limit():
    table = cohort()
    columns = {role: table[name] for role, name in ROLES.items()}
    fit = SurvivalEffect(at=2, cv=1, propensity_model=Logistic())
    fit.fit(None, table["time"], **columns, subgroup=table["x"].map({0: "fit", 1: "frail"}))
    for label, (_, part) in zip(fit.labels_, table.groupby("x"), strict=True):
        own = SurvivalEffect(at=2, cv=1).fit(
            None, part["time"], **{r: part[n] for r, n in ROLES.items()}
        )
        assert fit.result_[label].value == pytest.approx(own.estimate_, abs=1e-9)
    gap = fit.result_["fit"] - fit.result_["frail"]
    assert fit.heterogeneity_pvalue_ == pytest.approx(
        2 * norm.sf(abs(gap.value) / gap.stderr), rel=0.01
    )
    assert fit.means_.labels == [(a, g) for a in (0, 1) for g in ("fit", "frail")]


def test_other_containers_durations_and_rounding_give_the_same():
    table = cohort().round(1).query("time > entry")
    expected = fitted(table).estimate_
    days = {
        name: pd.to_timedelta(table[name] * 10, "D").dt.round("D") for name in ("time", "entry")
    }
    assert fitted(table.assign(**days), at=pd.Timedelta(days=20)).estimate_ == pytest.approx(
        expected
    )
    assert fitted(pl.DataFrame(table.to_dict("list"))).estimate_ == pytest.approx(expected)
    assert fitted(table.assign(entry=table["entry"] + 65.3 - 65.3)).estimate_ == pytest.approx(
        expected
    )


def test_rows_with_no_weight_may_lack_an_entry():
    table = cohort().reset_index(drop=True)
    inside = table.index % 5 > 0
    marked = table.assign(entry=table["entry"].where(inside))
    fit = fitted(marked, ROLES | {"sample_weight": 1.0 * inside}, cv=1)
    assert fit.estimate_ == pytest.approx(fitted(table[inside], cv=1).estimate_, abs=1e-4)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (
            lambda t: t["entry"].mask(t.index == "r7", 99),
            "1 row.* leave before they enter, with index 'r7'",
        ),
        (lambda t: t["entry"].mask(t.index == "r7", t["time"]), "'r7', and so are never at risk"),
        (lambda t: t["entry"].mask(t.index == "r7", -1), "entry is negative in 1 row"),
        (lambda t: t["entry"].mask(t.index == "r7"), "entry has 1 missing"),
        (lambda t: pd.to_datetime(t["entry"], unit="D"), "entry holds dates"),
        (lambda t: pd.to_timedelta(t["entry"], unit="D"), "entry must hold numbers, as y does"),
        (lambda t: t["x"].map({0: "early", 1: "late"}), "entry must be the time at which"),
    ],
)
def test_entries_that_cannot_be_are_refused(entry, message):
    table = cohort().reset_index(drop=True).rename(index="r{}".format)
    with pytest.raises(ValueError, match=message):
        fitted(table.assign(entry=entry))


def test_what_has_no_answer_is_refused():
    table, alone = cohort(), {"event": "event", "entry": "entry"}
    with pytest.raises(ValueError, match=r"at=2 is not after the first entry.*at 50"):
        fitted(table.assign(entry=table["entry"] + 50, time=table["time"] + 50))
    with pytest.raises(ValueError, match="population= is about the arms"):
        fitted(table, alone, population="treated")
    with pytest.raises(ValueError, match="propensity= is about the arms"):
        fitted(table, alone | {"propensity": 0.5})
    with pytest.raises(ValueError, match="no rows with arm = 0 and x = 1"):
        fitted(table.query("arm == 1 or x == 0"), ROLES | {"subgroup": "x"})
    with pytest.raises(TypeError, match="outcome_model cannot be told when a row entered"):
        SurvivalEffect(StratifiedKaplanMeier(), at=2).fit(table, "time", **ROLES)


@pytest.mark.parametrize(
    ("event", "message"), [(1, "only 1 row.* with arm = 1"), (0, "for a long time")]
)
def test_thin_early_risk_sets_warn_and_the_advice_works(event, message):
    table = cohort()
    table = table.assign(entry=table["entry"] + 1, time=table["time"] + 1)
    first = pd.DataFrame({"x": [0], "arm": 1, "entry": 0.0, "event": event, "time": 0.5})
    table = pd.concat([table, first], ignore_index=True)
    with pytest.warns(OverlapWarning) as caught:
        fit = fitted(table, at=3)
    assert caught.pop().message.args[0].startswith("Thin early risk sets")
    assert pd.Series(map(str, fit.warnings_)).str.contains(f"{message}.* t of 1 or more").any()
    assert (fit.means_[1].value == 0) == event  # as Kaplan and Meier's
    assert not fitted(table.query("time > 1"), at=3).warnings_


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_time_since_entry_among_the_covariates_is_named(frame):
    table = cohort()
    table["days"] = (365.25 * (table["time"] - table["entry"])).round()
    with pytest.warns(skeif.exceptions.SkeifWarning) as caught:
        fitted(frame(table.to_dict("list")))
    assert any("'days' of X is the time from entry to y" in str(each.message) for each in caught)


def test_a_date_of_entry_that_settles_only_the_censored_times_is_no_time_since_entry():
    rng, n = np.random.default_rng(0), 3000
    date, entry = rng.uniform(0, 2, n), rng.uniform(-1, 1, n).clip(0)
    lives, closes = rng.exponential(60, n), 6 - date
    table = pd.DataFrame({"date": date, "entry": entry, "event": 1 * (lives < closes)})
    table["time"] = entry + np.minimum(lives, closes)
    found = fitted(table, {"event": "event", "entry": "entry"}, at=3)
    assert not found.warnings_
    assert abs(found.estimate_ - np.exp(-3 / 60)) < 3 * found.stderr_


def test_the_first_parts_of_a_label_select_a_subgroup_s_curve():
    found = fitted(cohort(), ROLES | {"subgroup": "x"})
    curves = found.curves_
    effect = curves[1, 0] - curves[0][0]
    assert effect.labels[-1] == 2
    assert_allclose(effect[2].value, found.result_[0].value)
    assert_allclose(effect[2].stderr, found.result_[0].stderr)
    assert_allclose(curves[1, 0].value, found.curve_values_.loc[(1, 0), list(effect.labels)])
    with pytest.raises(KeyError, match="There is no label"):
        curves[1, 2]


def test_a_covariate_that_nearly_fixes_the_entry_warns():
    table = cohort(4000)
    born = np.random.default_rng(1).normal(-table["entry"], 0.05)
    with pytest.warns(skeif.exceptions.SkeifWarning) as caught:
        fitted(table.assign(born=born))
    assert any("hardly any row like it" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("further", "curves"),
    [({"treatment": None}, 1), ({"treatment": None, "subgroup": "x"}, 2), ({"subgroup": "x"}, 4)],
)
def test_every_kind_of_fit_is_drawn_with_its_numbers_at_risk_and_reported(further, curves):
    pytest.importorskip("matplotlib").use("agg")
    table = cohort()
    fit = fitted(table, ROLES | further, at=[1, 2])
    ax = diagnostics.plot_estimates(fit)
    counts = [text.get_text() for text in ax.texts[1:]]
    assert len(counts) == 6 * curves == 6 * len(fit.at_risk_)
    assert sum(map(int, counts[5::6])) == len(table.query("entry < 2 <= time"))
    assert "Independent entry" in skeif.report(fit)._repr_html_()
    assert np.isfinite(fit.score(cohort(seed=1)))
    pytest.importorskip("matplotlib.pyplot").close("all")
