"""The estimate against rdrobust 2.1.1, the numerical derivative and a known truth."""

import numpy as np
import pandas as pd
import pytest
from causaldata import close_elections_lmb, gov_transfers, mortgages
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import skeif
from skeif import RegressionDiscontinuity
from skeif.exceptions import SkeifWarning, WeakInstrumentWarning
from tests.common.learners import Line
from tests.estimands.discontinuity.cutoffs import PEER_CASES, table

TABLE = table()
# Its conventional and corrected estimates, and its robust standard error: "hc0", with clusters
# "cr1", and with few rows "hc2".
RDROBUST = {
    "sharp": [1.401524423, 1.301174928, 0.237717507],
    "wider for the bias": [1.370069033, 1.372925097, 0.213379992],
    "narrower for the bias": [1.388193095, 1.141388078, 0.440243993],
    "fuzzy": [1.848666561, 1.873725289, 0.238776996],
    "weights": [1.344344069, 1.328954465, 0.228867762],
    "clusters": [1.370069033, 1.372925097, 0.216405848],
    "all three": [1.86089365, 1.871004703, 0.256524967],
    "few rows": [1.995226109, 2.123101767, 1.004515035],
    "few rows, fuzzy and weighted": [1.761564237, 2.336839172, 0.762763692],
}


def plain(data=TABLE, bandwidth=None, cutoff=50, **roles):
    """A fit with no covariates."""
    roles = {role: data[name] for role, name in roles.items()}
    estimand = RegressionDiscontinuity(cutoff=cutoff, bandwidth=bandwidth)
    return estimand.fit(None, data["y"], running=data["score"], **roles)


def adjusted(data=TABLE, covariates=("before",), bandwidth=None, **roles):
    estimand = RegressionDiscontinuity(Line(), Line(), cutoff=50, bandwidth=bandwidth)
    columns = ["y", "score", *covariates, *roles.values()]
    return estimand.set_params(random_state=0).fit(data[columns], "y", running="score", **roles)


@pytest.mark.parametrize("name", PEER_CASES)
@pytest.mark.filterwarnings("ignore::skeif.exceptions.WeakInstrumentWarning")  # 200 rows
def test_a_given_bandwidth_gives_the_peer_s_numbers(name):
    n, bandwidth, roles = PEER_CASES[name]
    fit, (conventional, corrected, stderr) = plain(table(n), bandwidth, **roles), RDROBUST[name]
    assert_allclose([fit.plug_in_, fit.estimate_], [conventional, corrected], rtol=1e-8)
    # The two scale a variance for its sample's size in slightly different ways.
    assert fit.stderr_ == pytest.approx(stderr, rel=0.01 if "clusters" in roles else 1e-3)
    assert fit.bandwidth_ == tuple(np.broadcast_to(bandwidth, 2))
    assert fit.losses_ == fit.models_ == {}


@pytest.mark.parametrize(
    ("source", "y", "score", "cutoff", "expected"),
    [
        (gov_transfers, "Support", "Income_Centered", 0, [0.00521983, 0.0102553]),
        (close_elections_lmb, "score", "lagdemvoteshare", 0.5, [0.08642923, 0.13367939]),
        (mortgages, "home_ownership", "qob_minus_kw", 0, [10.8986767, 16.59878784]),
        (None, "y", "score", 50, [17.32718555, 29.51736146]),
    ],
    ids=["transfers", "elections", "mortgages", "simulated"],
)
def test_its_own_bandwidths_are_near_the_peer_s_default(source, y, score, cutoff, expected):
    data = source.load_pandas().data if source else table(4000)
    data = pd.DataFrame({"y": data[y], "score": data[score]}).dropna()
    assert_allclose(plain(data, cutoff=cutoff).bandwidth_, expected, rtol=0.1)


def test_a_fuzzy_bandwidth_is_the_peer_s_sharp_one_for_the_ratio_s_error():
    data = table(4000)
    found = plain(data, treatment="took").bandwidth_
    assert_allclose(found, [16.21459224, 28.57744232], rtol=0.1)  # for y − 2 · took
    recoded = data.assign(took=1 - data["took"], y=data["y"] + 100)
    assert_allclose(plain(recoded, treatment="took").bandwidth_, found)


def jump_of_parabolas(data, values, weights, width):
    offsets = data["score"].to_numpy() - 50
    roots = np.sqrt(weights * np.clip(1 - np.abs(offsets) / width, 0, 1))
    below, above = (
        np.polyfit(offsets[side], values[side], 2, w=roots[side])[-1]
        for side in (offsets < 0, offsets >= 0)
    )
    return above - below


@pytest.mark.parametrize("column", ["y", "took"])
def test_the_influence_is_the_derivative_in_each_weight(column):
    fit = adjusted(bandwidth=20, treatment="took", sample_weight="w")
    role, stage = ("outcome", "reduced_form") if column == "y" else ("treatment", "first_stage")
    values = (TABLE[column] - fit.predictions_[f"{role}[at cutoff]"]).to_numpy()
    weights, found = TABLE["w"].to_numpy(), fit.stages_[stage]
    assert found.value == pytest.approx(jump_of_parabolas(TABLE, values, weights, 20))
    for row in range(0, len(TABLE), 53):
        step = 1e-4 * weights * (TABLE.index == row)
        up, down = (jump_of_parabolas(TABLE, values, weights + s, 20) for s in (step, -step))
        assert found.influence[row] == pytest.approx(len(TABLE) * (up - down) / 2e-4, abs=1e-5)


@pytest.mark.parametrize("bandwidth", [10, (10, 25), (25, 10)])
def test_the_correction_removes_all_the_bias_of_a_parabola(bandwidth):
    offsets = TABLE["score"] - 50
    y = np.where(offsets < 0, offsets**2 / 50, 3 + offsets - offsets**2 / 20)
    fit = plain(TABLE.assign(y=y + 1e-9 * TABLE["before"]), bandwidth)
    assert fit.estimate_ == pytest.approx(3)
    assert fit.plug_in_ > 3.5


@pytest.mark.parametrize(("roles", "truth"), [({}, 1.6), ({"treatment": "took"}, 2)])
def test_covariates_that_predict_the_outcome_tighten_the_interval(roles, truth):
    fit, without = adjusted(**roles), plain(**roles)
    assert fit.stderr_ < 0.75 * without.stderr_
    assert abs(fit.estimate_ - truth) < 3 * fit.stderr_
    assert fit.description_.covariates == ["before"]
    assert "score" in fit.named_columns_


def test_covariates_narrow_the_bias_correction_by_what_they_explain():
    def ratios(covariate):
        fit = adjusted(covariates=[covariate])
        left = TABLE.assign(y=TABLE["y"] - fit.predictions_["outcome[at cutoff]"])
        return np.divide(fit.bandwidth_, plain(left).bandwidth_)

    assert_allclose(ratios("before"), [1, 0.8])
    assert_allclose(ratios("w"), [1, 1], atol=0.01)


def test_a_table_of_roles_alone_has_no_covariates():
    assert adjusted(covariates=()).estimate_ == plain().estimate_


def test_predictions_serve_any_bandwidth():
    data, given = TABLE[["y", "score", "before"]], adjusted().predictions_
    fit = RegressionDiscontinuity(cutoff=50, bandwidth=9)
    fit.fit(data, "y", running="score", predictions=given)
    assert fit.estimate_ == pytest.approx(adjusted(bandwidth=9).estimate_)


def test_the_running_variable_s_units_and_direction():
    fit, moved = plain(), plain(TABLE.assign(score=1e9 - 1e4 * TABLE["score"]), cutoff=1e9 - 5e5)
    assert_allclose([-moved.estimate_, moved.stderr_], [fit.estimate_, fit.stderr_])
    assert_allclose(moved.bandwidth_, np.multiply(fit.bandwidth_, 1e4))
    assert moved.density_pvalue_ == pytest.approx(fit.density_pvalue_)


def test_a_row_at_the_cutoff_counts_as_above():
    score = np.floor(TABLE["score"])
    fit = plain(TABLE.assign(score=score, y=(score >= 50) + 1e-9 * TABLE["before"]), 10)
    assert fit.estimate_ == pytest.approx(1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_treatment_that_the_side_decides_gives_the_sharp_effect(sign):
    data = TABLE.assign(took=np.where(sign * (TABLE["score"] - 50) >= 0, "yes", "no"))
    fit, sharp = adjusted(data, treatment="took"), adjusted()
    assert_allclose([sign * fit.estimate_, fit.stderr_], [sharp.estimate_, sharp.stderr_])
    assert_allclose(fit.robust_conf_set(), [fit.conf_int()])


def test_a_classifier_learns_a_binary_outcome_and_treatment():
    data = TABLE.assign(y=TABLE["y"] > 1)
    fit = RegressionDiscontinuity(
        *[LogisticRegression(max_iter=500)] * 2, cutoff=50, random_state=0
    )
    fit.fit(data[["y", "score", "took", "before"]], "y", "took", running="score")
    without = plain(data, treatment="took")
    assert fit.stderr_ < without.stderr_
    assert abs(fit.estimate_ - without.estimate_) < 2 * without.stderr_


def test_the_bootstrap_keeps_the_bandwidths():
    estimand, data = RegressionDiscontinuity(cutoff=50), TABLE[["y", "score"]]
    found = skeif.bootstrap(estimand, data, "y", running="score", n_resamples=60, random_state=0)
    assert found.stderr == pytest.approx(plain().stderr_, rel=0.25)


def test_the_summary_reads_the_sides_back():
    offsets, facts = TABLE["score"] - 50, plain(bandwidth=(10, 20)).description_.facts
    counts = (offsets < 0).sum(), (offsets >= 0).sum()
    assert "cutoff at 50; {:,} rows below it and {:,} rows".format(*counts) in facts["running"]
    near = offsets.between(-10, 0).sum(), offsets.between(0, 10).sum()
    assert facts["bandwidth"].startswith("10, with {} and {} of them".format(*near))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"cutoff": 0}, "No rows lie below the cutoff, 0: .*score, runs from"),
        ({}, {"cutoff": 100}, "No rows lie at or above the cutoff"),
        ({"w": 1.0 * (TABLE["score"] < 50)}, {"sample_weight": "w"}, "No rows lie at or above"),
        ({"score": TABLE["score"] // 25 * 25}, {}, "score, has too few values below.* 2 distinct"),
        ({}, {"bandwidth": (20, 0.01)}, "too few values within the bandwidth, 0.01"),
        ({"took": TABLE["score"] > 95}, {"treatment": "took", "bandwidth": 9}, "no jump"),
        *[({}, {"bandwidth": w}, "bandwidth must") for w in (0, -1, "auto", (1, 2, 3), np.inf)],
        *[({}, {"cutoff": c}, "cutoff must") for c in (None, np.nan, [1, 2], "50")],
    ],
)
def test_what_cannot_be_fitted_is_named(changes, options, message):
    with pytest.raises(ValueError, match=message):
        plain(TABLE.assign(**changes), **options)


@pytest.mark.parametrize(("step", "bandwidth"), [(15, None), (7, None), (2, 7), (2, 13)])
def test_few_values_are_named(step, bandwidth):
    data = TABLE.assign(score=50 + (TABLE["score"] - 50) // step * step)
    data = data[data["score"].between(5, 94)]
    with pytest.warns(SkeifWarning, match="score, has few values"):
        fit = plain(data, bandwidth)
    assert np.isnan(fit.density_pvalue_) == (step == 15)


@pytest.mark.filterwarnings("ignore:The standard error of .* is zero")
def test_an_event_that_is_rare_near_the_cutoff_is_named():
    with pytest.warns(SkeifWarning, match="rows within the bandwidth have the rarer value of y"):
        fit = plain(TABLE.assign(y=(TABLE["score"] > 70) & (TABLE["before"] > 2)))
    assert fit.bandwidth_[0] > 5  # no noise is seen, which must not shrink it to a few rows


def test_a_constant_outcome_is_named():
    with pytest.warns(SkeifWarning, match="standard error of RegressionDiscontinuity is zero"):
        plain(TABLE.assign(y=0.3))


def test_rows_that_rounding_moved_below_the_cutoff_are_named():
    score = (TABLE["score"] // 1 / 100).astype("float32")
    with pytest.warns(SkeifWarning, match="error of rounding"):
        plain(TABLE.assign(score=score), cutoff=0.7)


def test_a_treatment_with_almost_no_jump_is_named():
    data = TABLE.assign(took=np.random.default_rng(0).integers(2, size=len(TABLE)))
    with pytest.warns(WeakInstrumentWarning, match="the jump in took is"):
        fit = plain(data, treatment="took")
    assert np.isinf(fit.robust_conf_set()).any()
    with pytest.raises(ValueError, match="needs a fuzzy design"):
        plain().robust_conf_set()


def test_a_covariate_that_the_treatment_moves_is_named():
    with pytest.warns(SkeifWarning, match="The covariates jump at the cutoff"):
        adjusted(covariates=["took"])
    with pytest.warns(SkeifWarning) as caught:
        adjusted(TABLE.assign(eligible=TABLE["score"] >= 50), ["before", "eligible"])
    assert "'eligible' of X tells" in str(caught[0].message)


def test_a_side_in_one_cluster_is_named():
    data = TABLE.assign(site=np.where(TABLE["score"] < 50, -1, TABLE["class"]))
    with pytest.warns(SkeifWarning) as caught:
        plain(data, clusters="site")
    assert any("below the cutoff lie in one cluster" in str(each.message) for each in caught)
