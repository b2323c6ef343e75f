import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

from skeif import AverageTreatmentEffect, PotentialOutcomeMean
from skeif.datasets import make_binary_treatment
from skeif.diagnostics import sensitivity
from skeif.exceptions import LearnerWarning, OverlapWarning

DATA = make_binary_treatment(600, random_state=0)
X, Y, A = DATA.X, DATA.y, DATA.roles["treatment"]


def effect(outcome_model=None, propensity_model=None, **options):
    return AverageTreatmentEffect(
        LinearRegression() if outcome_model is None else outcome_model,
        LogisticRegression() if propensity_model is None else propensity_model,
        random_state=0,
        **options,
    )


def given(chance, n=None):
    """Predictions with this chance of treatment and outcome regressions of zero."""
    chance = np.broadcast_to(chance, n or len(chance))
    return pd.DataFrame({"outcome[0]": 0.0, "outcome[1]": 0.0, "propensity[1]": chance})


@pytest.mark.parametrize("binary", [False, True])
def test_tmle_is_the_plug_in_of_a_weighted_intercept_fluctuation(binary):
    y = 1.0 * (Y > 1) if binary else Y
    fit = effect(LogisticRegression() if binary else None, method="tmle", clip=None).fit(X, y, A)
    link, inverse = (logit, expit) if binary else (np.positive, np.positive)
    for arm in (0, 1):
        start = link(fit.predictions_[f"outcome[{arm}]"])
        weight = (arm == A) / fit.predictions_[f"propensity[{arm}]"]
        step = brentq(lambda e, w=weight, s=start: np.sum(w * (y - inverse(s + e))), -5, 5)
        assert_allclose(fit.means_[arm].value, inverse(start + step).mean(), atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*beyond what is possible")
def test_tmle_stays_in_range_where_the_one_step_leaves_it():
    a = np.arange(200) % 2
    y = 1.0 * (np.arange(200) % 20 > 1)
    fits = {
        method: PotentialOutcomeMean(method=method, level=1).fit(
            None, y, a, predictions=given(0.3, 200)
        )
        for method in ("one_step", "tmle")
    }
    assert fits["one_step"].estimate_ == pytest.approx(0.5 * 0.9 / 0.3)
    assert fits["tmle"].estimate_ == pytest.approx(0.9)


@pytest.mark.parametrize("wrong", ["outcome", "propensity"])
def test_one_right_model_is_enough(wrong):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 1))
    a = rng.binomial(1, expit(x[:, 0]))
    y = a + 2 * x[:, 0] + rng.normal(size=len(a))
    learners = (DummyRegressor(), None) if wrong == "outcome" else (None, DummyClassifier())
    fit = effect(*learners).fit(x, y, a)
    assert abs(fit.estimate_ - 1) < 3 * fit.stderr_ < 0.2
    assert (abs(fit.plug_in_ - 1) > 1) == (wrong == "outcome")


def test_ratios_get_intervals_and_tests_on_the_log_scale():
    fit = effect(contrast="ratio").fit(X, Y + 5, A)
    log_ratio = np.log(fit.means_[1]) - np.log(fit.means_[0])
    assert_allclose(fit.conf_int(0.1), np.exp(log_ratio.conf_int(0.1)))
    assert_allclose(fit.pvalue_, log_ratio.pvalue(0))
    assert_allclose(fit.stderr_, fit.estimate_ * log_ratio.stderr)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.parametrize(
    ("contrast", "y"),
    [
        ("ratio", Y - 1),
        ("odds_ratio", Y),
        ("ratio", 1.0 * (Y > 1) * A),
        ("odds_ratio", 1.0 * (Y > 1) * A),
    ],
)
def test_ratios_refuse_means_out_of_range(contrast, y, method):
    with pytest.raises(ValueError, match=r"out of (that )?range"):
        effect(contrast=contrast, method=method).fit(X, y, A)


@pytest.mark.filterwarnings("ignore:.*miscalibrated")
def test_the_effect_on_the_treated_never_floors_a_small_chance_of_treatment():
    predictions = given(np.where(A == 0, np.where(X["x0"] < -0.5, 1e-4, 0.5), 0.6))
    clipped, unclipped = (
        effect(population="treated", clip=clip).fit(X, Y, A, predictions=predictions)
        for clip in (0.1, None)
    )
    assert clipped.estimate_ == unclipped.estimate_
    assert not clipped.weighting_["clipped"].any()


def test_the_automatic_floor_spares_a_rare_treatment():
    rng = np.random.default_rng(0)
    a = rng.binomial(1, 0.01, 20_000)
    fit = effect().fit(None, rng.normal(size=len(a)), a, predictions=given(0.005, len(a)))
    assert_allclose(fit.weighting_["weight"][a == 1], 200)


def test_a_chance_of_zero_without_a_floor_is_refused():
    chance = np.where(np.arange(len(A)) == A.argmax(), 0, 0.5)
    for method in ("one_step", "tmle"):
        with pytest.raises(ValueError, match="not finite"):
            effect(clip=None, method=method).fit(X, Y, A, predictions=given(chance))


@pytest.mark.parametrize("clip", ["auto", None, 0.05])
def test_weak_overlap_is_warned_of_with_the_way_out(clip):
    rng = np.random.default_rng(0)
    a = rng.binomial(1, expit(5 * X["x0"]))
    with pytest.warns(OverlapWarning, match="IncrementalEffect"):
        effect(clip=clip).fit(X, Y, a)


def test_one_row_with_a_huge_weight_is_warned_of():
    chance = np.where(np.arange(len(A)) == A.argmax(), 1e-3, 0.5)
    with pytest.warns(OverlapWarning, match="a few rows carry"):
        effect(clip=None).fit(X, Y, A, predictions=given(chance))


@pytest.mark.filterwarnings("ignore::skeif.exceptions.OverlapWarning")
def test_an_overfitted_propensity_is_warned_of():
    with pytest.warns(LearnerWarning, match="worse than a constant"):
        effect(None, KNeighborsClassifier(2)).fit(X, Y, A)


def test_calibration_repairs_propensities_that_rank_well():
    data = make_binary_treatment(20_000, random_state=1)
    timid = given(expit(0.3 * logit(data.truth["propensity"](data.X))))
    raw, repaired = (
        effect(calibrate=calibrate).fit(data.X, data.y, **data.roles, predictions=timid)
        for calibrate in (False, True)
    )
    assert abs(raw.estimate_ - 1) > 10 * raw.stderr_
    assert abs(repaired.estimate_ - 1) < 3 * repaired.stderr_
    pd.testing.assert_frame_equal(raw.predictions_, repaired.predictions_)


def test_calibration_gives_every_row_some_chance_of_its_own_arm():
    forest = RandomForestClassifier(5, random_state=0)
    fit = effect(None, forest, calibrate=True, clip=None).fit(X, Y, A)
    assert (fit.predictions_["propensity[1]"][A == 1] == 0).any()
    assert fit.weighting_["weight"].max() < 20


@pytest.mark.filterwarnings("ignore:.*worse than a constant")
def test_calibration_is_unmoved_by_rows_without_weight():
    chance = np.linspace(0.1, 0.9, len(A))
    arm, kept = np.resize([0, 1], len(A)), np.arange(len(A)) > 0
    arm[:10], arm[0] = 0, 1  # treated, among rows that never are

    def fit(rows):
        arguments = {"sample_weight": 1.0 * kept[rows], "predictions": given(chance[rows])}
        return effect(calibrate=True, clip=None).fit(None, Y[rows], arm[rows], **arguments)

    assert fit(slice(None)).estimate_ == pytest.approx(fit(kept).estimate_)


def test_calibration_leaves_no_chance_of_zero_for_the_sensitivity_to_divide_by():
    fit = effect(calibrate=True, clip=None).fit(X, Y, A)
    assert np.isfinite(fit.riesz_variance_.value)


def test_sensitivity_refuses_a_chance_of_zero_in_the_other_arm():
    chance = np.where(np.arange(len(A)) == np.argmin(A), 0.0, 0.5)
    fit = effect(clip=None).fit(X, Y, A, predictions=given(chance))
    with pytest.raises(ValueError, match=r"too erratic.*clip the propensity"):
        sensitivity(fit)


def test_adjusting_for_missing_outcomes_removes_the_bias_of_dropping_them():
    data = make_binary_treatment(30_000, missing=True, random_state=0)
    known = data.truth["propensity"](data.X)
    seen = ~np.isnan(data.y)
    options = {"missingness_model": LogisticRegression(), "missing": "adjust"}
    adjusted = effect(**options).fit(data.X, data.y, **data.roles, propensity=known)
    dropped = effect().fit(data.X[seen], data.y[seen], data.roles["treatment"][seen])
    assert abs(adjusted.estimate_ - 1) < 3 * adjusted.stderr_
    assert abs(dropped.estimate_ - 1) > 4 * dropped.stderr_


def test_adjusting_when_nothing_is_missing_changes_nothing():
    assert effect(missing="adjust").fit(X, Y, A).estimate_ == effect().fit(X, Y, A).estimate_


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        (effect(population="treated"), "needs two arms"),
        (effect(population="exposed"), "population must be one of"),
        (PotentialOutcomeMean(level=7), "not one of the levels"),
    ],
)
def test_options_that_do_not_fit_the_arms_are_refused(estimand, message):
    with pytest.raises(ValueError, match=message):
        estimand.fit(X, Y, np.arange(len(Y)) % 3)
