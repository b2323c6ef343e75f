import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from skeif import ExpectedConditionalCovariance, LocalAverageTreatmentEffect, PartiallyLinearEffect
from skeif.datasets import make_instrument
from skeif.exceptions import OverlapWarning, WeakInstrumentWarning

LINEAR = [LinearRegression()] * 3
DATA = make_instrument(500, random_state=0)


def local(**options):
    learners = LinearRegression(), LogisticRegression(), LogisticRegression()
    return LocalAverageTreatmentEffect(*learners, random_state=0, **options)


@pytest.mark.parametrize("method", ["one_step", "estimating_equation", "tmle"])
def test_with_linear_learners_the_slope_is_two_stage_least_squares(method):
    fit = PartiallyLinearEffect(*LINEAR, cv=1, method=method).fit(DATA.X, DATA.y, **DATA.roles)
    regressors, instruments = (
        np.column_stack([v, np.ones(500), DATA.X]) for v in DATA.roles.values()
    )
    bread = np.linalg.inv(instruments.T @ regressors)
    slopes = bread @ instruments.T @ DATA.y
    sandwich = (instruments * (DATA.y - regressors @ slopes)[:, None]) @ bread.T
    assert_allclose(fit.estimate_, slopes[0], atol=1e-10)
    assert_allclose(fit.influence_, 500 * sandwich[:, 0], atol=1e-8)


def test_tmle_of_the_covariance_is_the_plug_in_of_the_moved_treatment_model():
    a, tree = DATA.roles["treatment"], DecisionTreeRegressor(max_depth=3)
    fit = ExpectedConditionalCovariance(tree, tree, method="tmle", random_state=0).fit(
        DATA.X, DATA.y, a
    )
    outcome, residual = fit.predictions_[["outcome"]], a - fit.predictions_["treatment"]
    moved = residual - LinearRegression().fit(outcome, residual).predict(outcome)
    assert_allclose(fit.estimate_, np.mean(moved * DATA.y))
    assert_allclose(fit.plug_in_, np.mean(residual * DATA.y))


def test_a_treatment_that_the_covariates_determine_is_warned_of():
    dose = DATA.X["x0"] + DATA.X["x1"] + 1e-3 * DATA.y
    with pytest.warns(OverlapWarning, match="almost perfectly"):
        PartiallyLinearEffect(*LINEAR).fit(DATA.X, DATA.y, dose)


@pytest.mark.parametrize("pool", [False, True])
def test_one_sided_noncompliance_fits_nothing_in_the_constant_arm(pool):
    data = make_instrument(2000, one_sided=True, random_state=0)
    X = data.X.assign(wave=np.sin(1.5 * data.X["x1"]))  # makes the instrument's model right
    fit = local(pool=pool).fit(X, data.y, **data.roles)
    assert (fit.predictions_["treatment[instrument=0]"] == 0).all()
    assert all(
        isinstance(model, DummyRegressor) for model in fit.models_["treatment[instrument=0]"]
    )
    assert abs(fit.estimate_ - data.truth["local_effect"]) < 3 * fit.stderr_


def test_the_instrument_s_coding_does_not_matter_and_the_treatment_s_does():
    a, z = DATA.roles.values()
    fit = local().fit(DATA.X, DATA.y, a, instrument=z)
    assert_allclose(local().fit(DATA.X, DATA.y, a, instrument=1 - z).estimate_, fit.estimate_)
    reverse = local(reference=1).fit(DATA.X, DATA.y, a, instrument=z, predictions=fit.predictions_)
    assert_allclose(reverse.estimate_, -fit.estimate_)


@pytest.mark.filterwarnings("ignore::skeif.exceptions.WeakInstrumentWarning")
@pytest.mark.parametrize(
    "estimand", [local(cv=2), PartiallyLinearEffect(*LINEAR, cv=2, random_state=0)]
)
def test_the_robust_set_inverts_the_test_whatever_its_shape(estimand):
    shapes = set()
    for draw in range(12):
        data = make_instrument(300, strength=0.15, random_state=draw)
        # In every other draw the instrument acts directly, which excludes small effects.
        y = data.y + draw % 2 * data.roles["instrument"]
        fit = estimand.fit(data.X, y, **data.roles, clusters=np.arange(300) // 3)
        pieces = fit.robust_conf_set(0.1)
        shapes.add((len(pieces), int(np.isinf(pieces).sum())))
        for t in np.tan(np.linspace(-1.56, 1.56, 40)):
            gap = fit.stages_["reduced_form"] - t * fit.stages_["first_stage"]
            assert any(lower <= t <= upper for lower, upper in pieces) == (gap.pvalue(0) > 0.1)
    assert shapes == {(1, 0), (1, 2), (2, 2)}


@pytest.mark.parametrize("estimand", [local(), PartiallyLinearEffect(*LINEAR, random_state=0)])
def test_a_weak_instrument_is_warned_of(estimand):
    data = make_instrument(400, strength=0.02, random_state=0)
    with pytest.warns(WeakInstrumentWarning, match="robust_conf_set"):
        estimand.fit(data.X, data.y, **data.roles)


def test_the_robust_set_needs_an_instrument_in_the_latest_fit():
    fit = PartiallyLinearEffect(*LINEAR).fit(DATA.X, DATA.y, **DATA.roles)
    with pytest.raises(ValueError, match="instrument="):
        fit.fit(DATA.X, DATA.y, DATA.roles["treatment"]).robust_conf_set()
