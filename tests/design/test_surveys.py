"""Strata, finite populations and replicate weights, against R's survey package."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import skeif
from skeif import ConditionalMean, Mean, PartiallyLinearEffect
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares
from tests.common.cases import effect
from tests.design.surveys import fay, jackknife, survey

TABLE = survey()
STRATA = {"strata": TABLE["stratum"], "clusters": TABLE["psu"]}
REPLICATES = ("replicate_weights", "replicate_scale")
DESIGNS = {
    "strata": STRATA,
    "finite": STRATA | {"population_size": TABLE["size"]},
    "rows": {"strata": TABLE["stratum"], "population_size": 100 * TABLE["size"]},
    "one_stratum": {"clusters": 10 * TABLE["stratum"] + TABLE["psu"], "population_size": 50},
    "jackknife": dict(zip(REPLICATES, jackknife(TABLE), strict=True)),
    "fay": dict(zip(REPLICATES, fay(TABLE), strict=True)),
}
# From survey 4.5, with nest=TRUE, mse=TRUE and, for the subpopulation, subset(): degf, and the
# standard errors of svymean(~y), and of a's coefficient in svyglm(y ~ a) and svyglm(y ~ a + x).
R = {
    ("strata", False): (13, 0.1322224, 0.194931, 0.3027349),
    ("strata", True): (10, 0.2266166, 0.2644887, 0.3583284),
    ("finite", False): (13, 0.1107708, 0.1485602, 0.2583366),
    ("finite", True): (10, 0.19169, 0.193634, 0.2832632),
    ("rows", False): (413, 0.1028583, 0.2396859, 0.2662822),
    ("rows", True): (195, 0.1629003, 0.3383443, 0.3670802),
    ("one_stratum", False): (19, 0.3748437, 0.2768136, 0.2611582),
    ("one_stratum", True): (15, 0.4177875, 0.3156378, 0.347582),
    ("jackknife", False): (13, 0.1316692, 0.1936877, 0.3033844),
    ("jackknife", True): (12, 0.220425, 0.265785, 0.3614071),
    ("fay", False): (7, 0.2073758, 0.2709419, 0.3566922),
    ("fay", True): (6, 0.1237672, 0.3099311, 0.441716),
}
R_ESTIMATES = {False: (4.3976923, 2.8024132, 0.6554954), True: (4.7494883, 2.6431197, 0.92273764)}


def least_squares():
    return PartiallyLinearEffect(LeastSquares(), LeastSquares(), cv=1)


def rows(subpopulation):
    """The columns, which are all missing outside the subpopulation, and the weights."""
    inside = TABLE["inside"] | (not subpopulation)
    return TABLE[["x", "a", "y"]].where(inside), TABLE["w"] * inside


def mean(**arguments):
    return Mean().fit(None, TABLE["y"], **{"sample_weight": TABLE["w"]} | arguments)


@pytest.mark.parametrize(("name", "subpopulation"), R)
def test_standard_errors_and_degrees_of_freedom_are_those_of_r(name, subpopulation):
    (table, weights), (degrees, *stderrs) = rows(subpopulation), R[name, subpopulation]
    design = DESIGNS[name] | {"sample_weight": weights}
    means = ConditionalMean().fit(table, "y", "a", **design).result_
    results = [
        Mean().fit(table, "y", **design).result_,
        means[1] - means[0],
        least_squares().fit(table, "y", "a", **design).result_,
    ]
    assert_allclose([each.value for each in results], R_ESTIMATES[subpopulation], rtol=1e-7)
    assert [each.degrees_of_freedom for each in results] == [degrees] * 3
    # R fits each replicate anew, which is the same to first order, and for a mean exactly.
    exact = 1 if "replicate_weights" in design else 3
    assert_allclose([each.stderr for each in results[:exact]], stderrs[:exact], rtol=1e-6)
    width = np.diff(results[0].conf_int()) / 2
    assert_allclose(width, stats.t.ppf(0.975, degrees) * stderrs[0], rtol=1e-6)


def test_a_replicate_moves_a_slope_by_one_newton_step():
    replicates, scale = DESIGNS["fay"].values()
    X, w = np.column_stack([TABLE["a"], TABLE["x"], np.ones(420)]), TABLE["w"].to_numpy()
    bread = np.linalg.inv(X.T * w @ X)
    residual = TABLE["y"].to_numpy() - X @ bread @ (X.T * w) @ TABLE["y"].to_numpy()
    steps = (bread @ X.T * residual)[0] @ (replicates * w.sum() / replicates.sum()).to_numpy()
    fit = least_squares().fit(rows(False)[0], "y", "a", sample_weight=w, **DESIGNS["fay"])
    assert fit.stderr_ == pytest.approx(np.sqrt(scale * steps @ steps), rel=1e-6)


@pytest.mark.parametrize("name", ["jackknife", "fay"])
@pytest.mark.parametrize("subpopulation", [False, True])
def test_the_bootstrap_refits_each_replicate_as_r_does(name, subpopulation):
    (table, weights), (degrees, *_, stderr) = rows(subpopulation), R[name, subpopulation]
    replicates, scale = DESIGNS[name].values()
    table = table.assign(w=weights).join(replicates)
    design = {"replicate_weights": list(replicates), "replicate_scale": scale}
    found = skeif.bootstrap(least_squares(), table, "y", treatment="a", sample_weight="w", **design)
    assert len(found.estimates) == replicates.shape[1]
    expected = stats.t.interval(0.95, degrees, R_ESTIMATES[subpopulation][2], stderr)
    assert_allclose([found.stderr, *found.conf_int()], [stderr, *expected], atol=1e-5)


@pytest.mark.parametrize(("name", "subpopulation"), [("finite", True), ("rows", False)])
def test_the_bootstrap_draws_within_strata(name, subpopulation):
    table, weights = rows(subpopulation)
    design = DESIGNS[name] | {"sample_weight": weights}
    named = table.assign(**design), "y"
    found = skeif.bootstrap(
        Mean(), *named, n_resamples=400, random_state=0, **{each: each for each in design}
    )
    assert found.stderr == pytest.approx(R[name, subpopulation][1], rel=3 / np.sqrt(800))


def test_the_covariance_is_that_of_r():
    fit = ConditionalMean().fit(TABLE, "y", "a", sample_weight="w", **STRATA)
    expected = [[0.03651514, 0.01598942], [0.01598942, 0.03346182]]
    assert_allclose(fit.result_.covariance, expected, rtol=1e-6)


@pytest.mark.parametrize("name", DESIGNS)
def test_two_subpopulations_combine_as_two_levels_do(name):
    parts = [
        Mean().fit(None, TABLE["y"], sample_weight=TABLE["w"] * (TABLE["a"] == a), **DESIGNS[name])
        for a in (0, 1)
    ]
    means = ConditionalMean().fit(TABLE, "y", "a", sample_weight="w", **DESIGNS[name]).result_
    found, expected = parts[1].result_ - parts[0].result_, means[1] - means[0]
    assert_allclose(found.conf_int(), expected.conf_int())


def test_results_of_different_designs_do_not_combine():
    for one, other in [("strata", "finite"), ("jackknife", "fay")]:
        with pytest.raises(ValueError, match="strata, replicate weights or two-way clusters"):
            mean(**DESIGNS[one]).result_ - mean(**DESIGNS[other]).result_
    with pytest.raises(ValueError, match="cannot be combined"):
        mean().result_ - mean(**DESIGNS["fay"]).result_


def test_folds_keep_units_whole_and_spread_each_stratum():
    fit = effect(cv=4).fit(TABLE[["x"]], TABLE["y"], np.arange(420) % 2, **STRATA)
    fold = np.empty(420, int)
    for number, (_, test) in enumerate(fit.folds_):
        fold[test] = number
    by_unit = TABLE.assign(fold=fold).groupby(["stratum", "psu"])["fold"]
    assert (by_unit.nunique() == 1).all()
    assert by_unit.first().groupby("stratum").apply(lambda folds: folds.is_unique).all()


def test_a_unit_that_was_certain_to_be_drawn_adds_no_variance():
    whole = TABLE["stratum"] == 4  # all three of its units were drawn
    merged = {
        "clusters": TABLE["psu"].mask(whole, 1),
        "population_size": TABLE["size"].mask(whole, 1),
    }
    assert mean(**STRATA | merged).stderr_ == pytest.approx(R["finite", False][1], rel=1e-6)


FAY, FIRST = DESIGNS["fay"], TABLE.index == 0
BAD = {
    "only one sampling unit in stratum 2,": STRATA
    | {"clusters": TABLE["psu"].mask(TABLE["stratum"] == 2, 1)},
    "smaller than the sample in the strata 2, 6: it is 3 where 4": STRATA
    | {"population_size": np.full(420, 3)},
    "sampling fractions": STRATA | {"population_size": np.full(420, 0.1)},
    "varies within stratum 0": STRATA | {"population_size": TABLE["size"] + FIRST},
    "population_size has 1 missing": STRATA | {"population_size": TABLE["size"].mask(FIRST)},
    "one number, but there are 7 strata": STRATA | {"population_size": 500},
    "strata has 1 missing": {"strata": TABLE["stratum"].mask(FIRST)},
    "no degrees of freedom": STRATA | {"sample_weight": TABLE["psu"] == 1},
    "replicate_weights has 8 rows but y has 420": FAY
    | {"replicate_weights": FAY["replicate_weights"].to_numpy().T},
    "has one column": FAY | {"replicate_weights": TABLE["w"]},
    "Column 1 of replicate_weights has 1 missing": FAY
    | {"replicate_weights": FAY["replicate_weights"].assign(r0=TABLE["w"].mask(FIRST))},
    "Column 2 of replicate_weights gives no weight": FAY
    | {"replicate_weights": FAY["replicate_weights"].assign(r1=0)},
    "needs replicate_scale": FAY | {"replicate_scale": None},
    "each of the 8 replicates; got 7 values": FAY | {"replicate_scale": np.ones(7)},
    "must be a positive number": FAY | {"replicate_scale": 0},
    "without replicate_weights": {"replicate_scale": 1},
    "replicate_weights and strata have no valid variance": FAY | STRATA,
    "Two-way clusters and a survey design": STRATA | {"clusters": TABLE[["psu", "a"]]},
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_design_is_refused(message):
    with pytest.raises(ValueError, match=message):
        mean(**BAD[message])


def test_replicates_that_do_not_belong_to_the_weights_are_doubted():
    factors = FAY["replicate_weights"].div(TABLE["w"], axis=0)
    for wrong in ({"replicate_weights": factors}, {"sample_weight": None}):
        with pytest.warns(SkeifWarning, match="do not scatter around sample_weight"):
            mean(**FAY | wrong)


def test_a_fit_keeps_no_view_of_the_replicates():
    replicates = FAY["replicate_weights"].to_numpy(np.float32, copy=True)
    fit = mean(**FAY | {"replicate_weights": replicates})
    replicates[:] = 1
    assert (2 * fit.result_).stderr == pytest.approx(2 * R["fay", False][1], rel=1e-6)


def test_an_effect_on_these_rows_takes_no_finite_population():
    with pytest.raises(ValueError, match="fixed_covariates=True and population_size"):
        effect(fixed_covariates=True).fit(
            TABLE[["x", "y", "a"]], "y", "a", sample_weight=TABLE["w"], **DESIGNS["finite"]
        )


def test_rows_outside_get_no_effect_and_do_not_sway_the_checks():
    table, weights = rows(True)
    design = STRATA | {"sample_weight": weights}
    fit = skeif.ConditionalEffect(cv=2, random_state=0)
    with pytest.warns(
        SkeifWarning, match=f"'name' of X is not adjusted for: it has {(weights > 0).sum()} levels"
    ):
        fit.fit(table.assign(name=[f"person {each}" for each in range(420)]), "y", "a", **design)
    assert (np.isnan(fit.effects_) == (weights == 0)).all()


def test_fixed_effects_may_not_tie_sampling_units_together():
    groups = pd.Series(np.arange(420) // 6)
    with pytest.raises(ValueError, match="do not each lie in one of the survey's sampling units"):
        effect().fit(
            TABLE[["x"]], TABLE["y"], groups.index % 2, fixed_effects=groups, strata=groups // 10
        )


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "finite",
            "a survey of 20 sampling units in 7 strata, with a finite-population correction",
        ),
        ("fay", "a survey with 8 replicate weights and a scale of 0.2551"),
    ],
)
def test_the_summary_and_the_report_name_the_design(name, text):
    fit = mean(**DESIGNS[name])
    assert f"design: {text}; {R[name, False][0]} degrees" in " ".join(str(fit.summary()).split())
    assert f"They came from {text}." in str(skeif.report(fit).html)
