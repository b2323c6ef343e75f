import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from skeif import AverageTreatmentEffect, PartiallyLinearEffect, ShiftEffect
from skeif.diagnostics import sensitivity
from skeif.exceptions import OverlapWarning, SkeifWarning, silenced
from skeif.learners import LeastSquares


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("case", ["all", "treated", "partially linear"])
def test_equal_to_doubleml_on_the_same_folds(study, case, sign):
    doubleml = pytest.importorskip("doubleml")
    X, y, a = study[["u", "v"]].to_numpy(), sign * study.y.to_numpy(), study.a.to_numpy()
    data = doubleml.DoubleMLData.from_arrays(X, y, a)
    if case == "partially linear":
        learners = LinearRegression(), LinearRegression()
        ours, theirs = PartiallyLinearEffect(*learners), doubleml.DoubleMLPLR(data, *learners)
    else:
        learners = LinearRegression(), LogisticRegression()
        ours = AverageTreatmentEffect(*learners, population=case, clip=None)
        theirs = doubleml.DoubleMLIRM(data, *learners, score="ATE" if case == "all" else "ATTE")
    ours.set_params(random_state=0).fit(X, y, a)
    theirs.set_sample_splitting(ours.folds_)
    theirs.fit().sensitivity_analysis(cf_y=0.05, cf_d=0.1, level=0.975)
    expected = theirs.sensitivity_params
    found = sensitivity(ours, outcome_share=0.05, treatment_share=0.1)

    bounds, interval = (
        np.ravel([expected[key]["lower"], expected[key]["upper"]]) for key in ("theta", "ci")
    )
    np.testing.assert_allclose(found.bounds, bounds, rtol=1e-9)
    # DoubleML finds its robustness values by a search that stops at 1e-5.
    assert found.robustness_value == pytest.approx(expected["rv"][0], abs=1e-5)
    if case != "treated":  # there it takes the treated share as known
        # It gives each bound the other's standard error, so only the total width can agree; the
        # next test settles which is which. Its variances divide by n, and ours by n − 1.
        margins = np.ptp(found.conf_int()) - np.ptp(found.bounds)
        assert margins == pytest.approx((np.ptp(interval) - np.ptp(bounds)) * np.sqrt(600 / 599))


@pytest.mark.parametrize("population", ["all", "treated"])
def test_the_interval_matches_a_numerical_derivative(study, effect, population):
    data, estimand = study[:150], effect(population=population, clip=None)
    held = estimand.fit(data[["u"]], data.y, data.a).predictions_
    found = sensitivity(estimand, outcome_share=0.3, treatment_share=0.3)
    y, a = data.y.to_numpy(), data.a.to_numpy()
    control, treated, p = held[["outcome[0]", "outcome[1]", "propensity[1]"]].to_numpy().T
    residual = y - np.where(a, treated, control)
    member, tilt = (np.ones(150), 1) if population == "all" else (a, p)
    riesz = tilt * (a / p - (1 - a) / (1 - p))

    def bounds(w):
        value = w @ (member * (treated - control) + riesz * residual) / (w @ member)
        square = w @ (2 * member * tilt / (p * (1 - p)) - riesz**2) / (w @ member) ** 2
        return value + np.array([-1, 1]) * np.sqrt(w @ residual**2 * square * 0.3 * 0.3 / 0.7)

    even = np.full(150, 1 / 150)
    steps = 1e-6 * (np.eye(150) - even)
    slopes = [(bounds(even + step) - bounds(even - step)) / 2e-6 for step in steps]
    margins = [-1.959964, 1.959964] * np.std(slopes, axis=0, ddof=1) / np.sqrt(150)
    np.testing.assert_allclose(found.conf_int(), bounds(even) + margins, atol=1e-6)


def test_in_a_linear_model_the_bound_is_the_bias_of_the_omitted_variable():
    rng = np.random.default_rng(0)
    x, hidden, noise, error = rng.normal(size=(4, 500))
    a = x + 0.5 * hidden + noise
    y = a + x + 0.8 * hidden + error

    def regress(target, *columns):
        slopes, squares = np.linalg.lstsq(
            np.column_stack([*columns, np.ones(500)]), target, rcond=None
        )[:2]
        return slopes[0], squares[0]

    slope, squares = regress(y, a, x, hidden)
    found = sensitivity(
        PartiallyLinearEffect(LeastSquares(), LeastSquares(), cv=1).fit(x, y, a),
        outcome_share=1 - squares / regress(y, a, x)[1],
        treatment_share=1 - regress(a, x, hidden)[1] / regress(a, x)[1],
    )
    assert found.bounds[0] == pytest.approx(slope, rel=1e-8)


def test_three_arms_with_weights_clusters_and_repeats(study, effect):
    fit = effect(n_repeats=2).fit(
        study[["u", "v"]], study.y, study.arm, sample_weight=study.w, clusters=np.arange(600) // 6
    )
    found = sensitivity(fit)
    assert found.labels == [1, 2] == list(found.summary().index)
    np.testing.assert_allclose(found.at(0, 0).conf_int(0.1), fit.conf_int(0.1))
    for entry, side in enumerate([0, 1]):  # one effect is positive and one negative
        share = found.robustness_value[entry]
        assert found.at(share, share).bounds[entry, side] == pytest.approx(0, abs=1e-12)
        share = found.interval_robustness_value(0.1)[entry]
        assert found.at(share, share).conf_int(0.1)[entry, side] == pytest.approx(0, abs=1e-9)


def test_an_interval_that_holds_zero_has_no_robustness(study, effect, fit):
    found = sensitivity(effect().fit(study[["u", "v"]], study.y - fit.estimate_ * study.a, study.a))
    assert found.interval_robustness_value() == 0
    assert found.robustness_value == pytest.approx(0, abs=1e-6)
    assert "robustness_value" in repr(found)


def test_a_shift_of_zero_has_no_bias_and_leaves_the_others_alone(study):
    def analysis(shift):
        estimand = ShiftEffect(LeastSquares(), shift=shift, cv=2, random_state=0)
        with silenced():  # of the zero standard error
            fit = estimand.fit(study[["u"]], study.y, study.v)
        return sensitivity(fit)

    found = analysis([0, 0.5])
    assert (found.summary().loc[0] == 0).all()
    assert found.interval_robustness_value()[0] == 0
    np.testing.assert_allclose(found.conf_int()[1], analysis(0.5).conf_int())


def test_fits_without_a_bound_say_why(study, effect):
    X = study[["u", "v"]]
    gaps = effect(missing="adjust", missingness_model=LogisticRegression())
    with pytest.raises(ValueError, match="with missing outcomes"):
        sensitivity(gaps.fit(X, study.y.where(study.w < 1.8), study.a))
    slope = PartiallyLinearEffect(*[LeastSquares()] * 3)
    with pytest.raises(ValueError, match="rests on an instrument"):
        sensitivity(slope.fit(X, study.y, study.a + study.w, instrument=study.w))


def test_erratic_weights_are_not_passed_off_as_robustness(study, effect):
    def fitted(smallest):
        chance = pd.Series(0.5, study.index)
        chance[study.a.idxmax()] = smallest
        held = chance.to_frame("propensity[1]")
        return effect(clip=None).fit(study[["u"]], study.y, study.a, predictions=held)

    with pytest.warns(OverlapWarning, match="too narrow"):
        sensitivity(fitted(0.035))
    with pytest.warns(SkeifWarning):
        worse = fitted(0.001)
    with pytest.raises(ValueError, match="too erratic"):
        sensitivity(worse)


@pytest.mark.parametrize("share", [-0.1, 1, 3, np.nan, "3%"])
@pytest.mark.parametrize("name", ["outcome_share", "treatment_share"])
def test_a_bad_share_is_refused(fit, name, share):
    with pytest.raises(ValueError, match=name):
        sensitivity(fit, **{name: share})
