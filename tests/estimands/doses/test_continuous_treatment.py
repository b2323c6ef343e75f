import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skeif import AverageDerivative, DoseResponseCurve, ShiftEffect
from skeif.calculus import gateaux
from skeif.datasets import make_continuous_treatment
from skeif.exceptions import NotPathwiseDifferentiableError, OverlapWarning, SkeifWarning
from skeif.learners import RieszRegressor

RIESZ = RieszRegressor(LinearRegression(), DummyRegressor())
QUADRATIC = make_pipeline(PolynomialFeatures(2), LinearRegression())
OPTIONS = {"cv": 2, "random_state": 0}
ESTIMANDS = {
    "derivative": AverageDerivative(QUADRATIC, RIESZ, **OPTIONS),
    "shift": ShiftEffect(QUADRATIC, RIESZ, shift=0.5, **OPTIONS),
    "curve": DoseResponseCurve(QUADRATIC, LinearRegression(), **OPTIONS),
}
each_estimand = pytest.mark.parametrize("estimand", ESTIMANDS.values(), ids=ESTIMANDS)
each_method = pytest.mark.parametrize("method", AverageDerivative.methods)


def draw(n=600, seed=0):
    """The mean slope is 1, a shift by d adds d + d²/2, and the curve is a + a²/2."""
    x, other, noise, error = np.random.default_rng(seed).standard_normal((4, n))
    dose = 0.6 * x + noise
    return np.c_[x, other], dose + dose**2 / 2 + 2 * x + error, dose


def truth_of(fit):
    if isinstance(fit, DoseResponseCurve):
        return np.add(fit.labels_, np.square(fit.labels_) / 2)
    return 1.0 if isinstance(fit, AverageDerivative) else fit.shift + fit.shift**2 / 2


def assert_covers(fit, truth):
    assert np.all(np.abs(fit.estimate_ - truth) < 3.5 * fit.stderr_)


# Closed forms.


def test_the_simulator_knows_its_truths():
    data = make_continuous_treatment(300_000, random_state=0)
    dose, X, truth = data.roles["treatment"], data.X, data.truth
    basis = np.c_[np.sin(1.5 * X.x0), np.exp(-(X.x1**2)), X.x2]

    def design(a):
        return np.c_[basis, np.sin(a), a, a * X.x0]

    model = LinearRegression().fit(design(dose), data.y)
    slope = (model.predict(design(dose + 1e-4)) - model.predict(design(dose))) / 1e-4
    assert slope.mean() == pytest.approx(truth["average_derivative"], abs=0.01)
    assert np.mean(X.x2 * slope) == pytest.approx(
        truth["weighted_derivative"](lambda a, x: x["x2"]), abs=0.01
    )
    change = model.predict(design(dose + 1)).mean() - data.y.mean()
    assert change == pytest.approx(truth["shift_effect"](1), abs=0.01)
    assert model.predict(design(0 * dose + 1)).mean() == pytest.approx(
        truth["dose_response"](1), abs=0.015
    )


def test_default_learners_find_the_truths():
    data = make_continuous_treatment(1500, random_state=0)
    slope, shift, curve = (
        each(**OPTIONS).fit(data.X.assign(word="a"), data.y, **data.roles)
        for each in (AverageDerivative, ShiftEffect, DoseResponseCurve)
    )
    assert_covers(slope, data.truth["average_derivative"])
    assert_covers(shift, data.truth["shift_effect"](1))
    assert_covers(curve, [data.truth["dose_response"](dose) for dose in curve.labels_])
    assert slope.stderr_ < 0.05


@pytest.mark.filterwarnings("ignore:The standard error")  # of a slope that does not vary
def test_a_right_model_without_noise_is_exact():
    X, _, dose = draw()
    y = 3 * dose + X[:, 0]
    slope, shift, curve = (clone(each).fit(X, y, dose) for each in ESTIMANDS.values())
    assert (slope.estimate_, slope.plug_in_, shift.estimate_) == pytest.approx((3, 3, 1.5))
    np.testing.assert_allclose(curve.estimate_, 3 * np.array(curve.labels_) + X[:, 0].mean())
    # All that is left to vary is the average over X.
    np.testing.assert_allclose(curve.influence_[:, 3], X[:, 0] - X[:, 0].mean(), atol=1e-9)


@each_estimand
@pytest.mark.parametrize("outcome", [DummyRegressor(), DecisionTreeRegressor(max_depth=3)])
def test_the_correction_repairs_a_poor_outcome_model(estimand, outcome):
    fit = clone(estimand).set_params(outcome_model=outcome).fit(*draw(20_000))
    assert_covers(fit, truth_of(fit))
    assert np.max(np.abs(fit.plug_in_ - truth_of(fit)) / fit.stderr_) > 5


def test_the_derivative_of_trees_has_the_efficient_answer():
    from xgboost import XGBRegressor

    trees = XGBRegressor(n_estimators=60, max_depth=3, n_jobs=1)
    fit = AverageDerivative(trees, RIESZ, **OPTIONS).fit(*draw(10_000))
    assert_covers(fit, 1)
    assert fit.plug_in_ == pytest.approx(1, abs=0.1)
    assert fit.stderr_ == pytest.approx(np.sqrt((1.36 + 1) / 10_000), rel=0.2)


def test_a_logarithm_in_the_outcome_model_is_never_given_a_negative_dose():
    x, noise, error = np.random.default_rng(0).standard_normal((3, 3000))
    dose = np.exp(0.2 * x + 0.5 * noise)
    logged = FunctionTransformer(lambda table: np.c_[table[:, 0], np.log(table[:, 1])])
    fit = AverageDerivative(make_pipeline(logged, LinearRegression()), **OPTIONS)
    assert_covers(fit.fit(x[:, None], np.log(dose) + x + error / 4, dose), np.exp(0.29 / 2))


@pytest.mark.parametrize(
    "riesz",
    [LogisticRegression(), LinearRegression(), GridSearchCV(RIESZ, {"random_state": [0]}, cv=2)],
    ids=["classifier", "regressor", "search"],
)
@pytest.mark.parametrize("name", ["derivative", "shift"])
def test_other_riesz_models_correct_a_blind_outcome_model(name, riesz):
    X, y, dose = draw(4000)
    fit = clone(ESTIMANDS[name]).set_params(outcome_model=DummyRegressor(), riesz_model=riesz)
    fit.fit(pd.DataFrame(X), y, dose, sample_weight=1 + (X[:, 1] > 0))
    assert_covers(fit, truth_of(fit))
    assert fit.stderr_ < 0.1


# Orders of error, on a grid whose weights make it the law of `draw`.


class Off(RegressorMixin, BaseEstimator):
    """The true regression, plus epsilon times a wave."""

    def __init__(self, epsilon=0.0):
        self.epsilon = epsilon

    def fit(self, X, y, sample_weight=None):
        return self

    def predict(self, X):
        x, dose = X.T
        return dose + dose**2 / 2 + 2 * x + self.epsilon * np.sin(dose + x / 2 + 0.3)


def population():
    nodes, weights = hermegauss(16)
    steps = np.linspace(-7, 7, 71)
    x, noise = (each.ravel() for each in np.meshgrid(nodes, steps))
    return x, noise, np.outer(np.exp(-(steps**2) / 2), weights).ravel()


def bell(treatment, X):
    return np.exp(-(treatment**2) / 4) * (2 + np.tanh(X[:, 0]))


@each_method
@pytest.mark.parametrize(
    "estimand", [AverageDerivative(), AverageDerivative(weight=bell), ShiftEffect(shift=0.5)]
)
def test_errors_are_of_second_order(estimand, method):
    x, noise, weights = population()
    X, dose = x[:, None], 0.6 * x + noise
    y = Off().predict(np.c_[x, dose])
    if isinstance(estimand, ShiftEffect):
        truth = 0.625
    else:
        truth = np.average((1 + dose) * (bell(dose, X) if estimand.weight else 1), weights=weights)

    def errors(epsilon):
        ratio = np.exp((1 + epsilon) * (noise / 2 - 1 / 8))
        held = {
            "riesz[derivative]": noise + epsilon * np.sin(noise + 1),
            "riesz[derivative][slope]": 1 + epsilon * np.cos(noise + 1),
            "riesz[shift=0.5]": ratio,
            "riesz[shift=0.5][shifted]": ratio * np.exp((1 + epsilon) / 4),
        }
        fit = clone(estimand).set_params(outcome_model=Off(epsilon), method=method, cv=1)
        fit.fit(X, y, dose, sample_weight=weights, predictions=pd.DataFrame(held))
        assert abs(fit.influence_.mean()) < 1e-12
        return np.array([fit.plug_in_, fit.estimate_]) - truth

    np.testing.assert_allclose(errors(0.1) / errors(0.05), [2, 4], rtol=0.1)


@each_method
@pytest.mark.parametrize("riesz", [DecisionTreeClassifier(), DecisionTreeRegressor()])
def test_a_shift_between_levels_is_exact(riesz, method):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=160)
    dose = np.where(rng.random(160) < 0.3, x, rng.integers(4, size=160))
    y, given = dose**2 + x + rng.integers(3, size=160), rng.uniform(0.5, 2, 160)

    def effect(_, weights):  # a tree gives the top level's mean to doses beyond it
        cells = 4 * x + dose
        means = np.bincount(cells, weights * y) / np.bincount(cells, weights)
        return weights @ (means[4 * x + np.minimum(dose + 1, 3)] - y)

    def sampled(data, weights):
        return effect(data, weights * given / (weights @ given))

    fit = ShiftEffect(DecisionTreeRegressor(), riesz, cv=1, method=method)
    with pytest.warns(OverlapWarning, match="outside the observed range"):
        fit.fit(x[:, None], y, dose, sample_weight=given)
    assert fit.estimate_ == pytest.approx(effect(None, given / given.sum()), abs=1e-10)
    np.testing.assert_allclose(fit.influence_, gateaux(sampled, y), atol=1e-6)


def test_tmle_keeps_a_shifted_chance_in_range():
    X, y, dose = draw()
    event = y > np.quantile(y, 0.02)
    fit = ShiftEffect(LinearRegression(), RIESZ, method="tmle", **OPTIONS).fit(X, event, dose)
    assert 0.9 < fit.estimate_ + event.mean() <= 1


# Invariances and reuse.


@each_estimand
def test_units_row_order_and_containers(estimand):
    X, y, dose = draw()
    folds, order = np.arange(600) % 2, np.random.default_rng(0).permutation(600)
    estimand = clone(estimand).set_params(outcome_model=LinearRegression())
    plain = clone(estimand).set_params(cv=PredefinedSplit(folds)).fit(X, y, dose)
    moved = clone(estimand).set_params(cv=PredefinedSplit(folds[order]))
    if isinstance(moved, ShiftEffect):
        moved.set_params(shift=50.0)
    moved.fit(pd.DataFrame(X[order]), 7 * y[order] + 90, 100 * dose[order] - 4000)
    unit = 0.07 if isinstance(moved, AverageDerivative) else 7
    level = 90 * isinstance(moved, DoseResponseCurve)
    np.testing.assert_allclose(moved.estimate_, unit * plain.estimate_ + level, rtol=1e-6)
    np.testing.assert_allclose(moved.influence_, unit * plain.influence_[order], 1e-5, 1e-6)
    thin = clone(plain).fit(sparse.csr_array(X), y, dose)
    np.testing.assert_allclose(thin.estimate_, plain.estimate_, atol=1e-3)


@each_estimand
def test_weights_undo_biased_sampling(estimand):
    X, y, dose = draw(12_000)
    chance = np.where(y > 1, 0.3, 1.0)
    kept = np.random.default_rng(1).random(len(y)) < chance
    fit = clone(estimand).fit(X[kept], y[kept], dose[kept], sample_weight=1 / chance[kept])
    assert_covers(fit, truth_of(fit))


@each_estimand
def test_copies_in_a_cluster_add_no_precision(estimand):
    X, y, dose = draw()
    rows = np.repeat(np.arange(600), 4)
    plain, copied = (
        clone(estimand).set_params(cv=1).fit(X[r], y[r], dose[r], clusters=r)
        for r in (np.arange(600), rows)
    )
    np.testing.assert_allclose(copied.stderr_, plain.stderr_, rtol=0.15)


@each_estimand
def test_score_prefers_the_better_model_of_each_kind(estimand):
    def score(**changes):
        return clone(estimand).set_params(**changes).fit(*draw(2000)).score(*draw(2000, seed=1))

    second = "treatment_model" if isinstance(estimand, DoseResponseCurve) else "riesz_model"
    assert score() > max(
        score(outcome_model=LinearRegression()), score(**{second: DummyRegressor()})
    )


@pytest.mark.parametrize(
    ("name", "change"),
    [("derivative", {"weight": bell}), ("shift", {"shift": [0, 0.25]}), ("curve", {"grid": [0.1]})],
)
@pytest.mark.filterwarnings("ignore:The standard error")  # of a shift by zero
def test_reused_predictions_give_what_a_fresh_fit_would(name, change):
    held = clone(ESTIMANDS[name]).fit(*draw()).predictions_
    fresh, reused = (
        clone(ESTIMANDS[name]).set_params(**change).fit(*draw(), predictions=each)
        for each in (None, held)
    )
    np.testing.assert_allclose(reused.influence_, fresh.influence_)
    assert bool(reused.models_) == (name == "shift")


def test_a_resample_keeps_the_grid_and_the_bandwidth():
    fit = clone(ESTIMANDS["curve"]).fit(*draw())
    again = clone(fit).set_params(**fit.fixed_parameters()).fit(*draw(seed=1))
    assert (again.labels_, again.bandwidth_) == (fit.labels_, fit.bandwidth_)


# Warnings and refusals. Every other test fails on a warning.


def test_an_abrupt_end_is_warned_of_unless_the_weight_vanishes():
    X, _, _ = draw(2000)
    rng = np.random.default_rng(1)
    dose = rng.random(2000)
    y = 2 * dose + X[:, 0] + rng.standard_normal(2000)
    fit = AverageDerivative(DummyRegressor(), RIESZ, **OPTIONS)
    with pytest.warns(SkeifWarning, match="does not vanish at the lower and upper end"):
        fit.fit(X, y, dose)
    with pytest.warns(SkeifWarning, match="does not vanish at the upper end"):
        fit.set_params(weight=lambda a, X: a).fit(X, y, dose)
    assert_covers(fit.set_params(weight=lambda a, X: 6 * a * (1 - a)).fit(X, y, dose), 2)
    with pytest.warns(OverlapWarning, match="outside the observed range"):
        ShiftEffect(QUADRATIC, RIESZ, shift=0.05, **OPTIONS).fit(X, y, dose)


def test_leaving_the_data_is_warned_of():
    X, y, dose = draw()
    slope, shift, curve = (clone(each) for each in ESTIMANDS.values())
    with pytest.warns(OverlapWarning, match="shift=-4 takes"):
        shift.set_params(shift=[0.5, -4]).fit(X, y, dose)
    with pytest.warns(OverlapWarning, match=r"outside the observed range.* at 9"):
        curve.set_params(grid=[0, 9]).fit(X, y, dose)
    tied = X[:, 0] + 0.05 * np.random.default_rng(1).standard_normal(600)
    for fit in (slope, shift.set_params(shift=0.5), curve.set_params(grid=None)):
        with pytest.warns(OverlapWarning):
            fit.fit(X, y, tied)


@each_estimand
def test_few_values_are_refused_or_warned_of(estimand):
    X, y, dose = draw()
    with pytest.raises(ValueError, match=r"binary\. Use AverageTreatmentEffect"):
        clone(estimand).fit(X, y, dose > 0)
    with pytest.warns(SkeifWarning) as caught:
        clone(estimand).fit(X, y, np.round(dose).clip(-2, 2))
    assert "only 5 values" in str(caught[0].message)


@pytest.mark.parametrize(
    ("estimand", "error", "message"),
    [
        (AverageDerivative(weight=np.ones(600)), TypeError, "sample_weight"),
        (AverageDerivative(weight=lambda a, X: X), ValueError, "one finite number"),
        (AverageDerivative(weight=lambda a, X: 0), ValueError, "zero in every row"),
        (AverageDerivative(weight=lambda a, X: a - a.mean()), ValueError, "other rows"),
        (AverageDerivative(weight=lambda a, X: a > 1), NotPathwiseDifferentiableError, "of 1\\."),
        (AverageDerivative(None, StandardScaler()), TypeError, "RieszRegressor"),
        (ShiftEffect(None, make_pipeline(StandardScaler(), RIESZ)), TypeError, "own units"),
        (ShiftEffect(shift=0), ValueError, "changes nothing"),
        (DoseResponseCurve(method="tmle"), ValueError, "no meaning"),
        (DoseResponseCurve(grid=20), ValueError, "np.linspace"),
        (DoseResponseCurve(bandwidth=0), ValueError, "positive"),
        (DoseResponseCurve(None, LogisticRegression()), TypeError, "regressor"),
    ],
)
def test_refusals(estimand, error, message):
    with pytest.raises(error, match=message):
        estimand.fit(*draw())
