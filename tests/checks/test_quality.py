"""Nuisances that predict worse than a constant, or are miscalibrated, are named in one warning."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KernelDensity
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import skeif
from skeif.base import CrossFitEstimand, Solution
from skeif.crossfit import Features, Loss, Nuisance
from skeif.datasets import load_nhefs
from skeif.exceptions import LearnerWarning
from tests.common.cases import Case, draw, effect, every_regression, slope
from tests.common.learners import Line

pytestmark = pytest.mark.filterwarnings("ignore::skeif.exceptions.OverlapWarning")

RNG = np.random.default_rng(0)
U = RNG.normal(size=3000)
X = U[:, None] + 0.3 * RNG.normal(size=(3000, 8))
A = RNG.binomial(1, expit(1.5 * U - 1.5))
Y = A + U + RNG.normal(size=3000)
BALANCED = LogisticRegression(class_weight="balanced")


class Contrary(Line):
    def predict(self, X):
        return -2 * super().predict(X)


def said(fit):
    with pytest.warns(LearnerWarning) as caught:
        fit()
    (message,) = [str(each.message) for each in caught if each.category is LearnerWarning]
    return message


@every_regression
@pytest.mark.filterwarnings("ignore::skeif.exceptions.SkeifWarning")
def test_every_outcome_regression(case):
    message = said(lambda: case.fit(**{case.regressor: case.learner(Contrary())}))
    assert ("event" if "event" in case.roles else "outcome") in message
    assert "worse than a constant" in message


@pytest.mark.parametrize(
    ("name", "parameters", "named"),
    [
        ("PartiallyLinearEffect", {"treatment_model": DecisionTreeRegressor()}, "treatment"),
        (
            "LocalAverageTreatmentEffect",
            {"instrument_model": DecisionTreeClassifier()},
            "instrument",
        ),
        ("InterventionalDirectEffect", {"nested_model": Contrary()}, "nested"),
        ("Functional", {"classifier": DecisionTreeClassifier()}, "propensity"),
        ("AverageDensity", {"density_model": KernelDensity(bandwidth=50)}, "density"),
        ("ShiftEffect", {"riesz_model": DecisionTreeClassifier()}, "riesz"),
        ("AverageDerivative", {"riesz_model": DecisionTreeClassifier()}, "riesz"),
    ],
)
@pytest.mark.filterwarnings("ignore::skeif.exceptions.SkeifWarning")
def test_every_other_kind_of_nuisance(name, parameters, named):
    case = Case(getattr(skeif, name))
    message = said(lambda: case.fit(case.study(600), **parameters))
    assert message.startswith(f"The {named}")
    assert "worse than a constant" in message


@pytest.mark.parametrize("learner", [BALANCED, DecisionTreeClassifier(), GaussianNB()], ids=repr)
def test_a_miscalibrated_classifier_is_named_in_every_role(learner):
    gaps = np.where(A, np.nan, Y)
    fits = {
        "propensity": lambda: effect(classifier=learner).fit(X, Y, A),
        "treatment": lambda: slope(treatment_model=learner).fit(X, Y, A),
        "instrument": lambda: slope(instrument_model=learner).fit(X, Y, A + U, instrument=A),
        "observed": lambda: effect(missing="adjust", missingness_model=learner, calibrate=True).fit(
            X, gaps, np.arange(3000) % 2
        ),
    }
    for name, fit in fits.items():
        message = said(fit)
        assert message.startswith(f"The {name}")
        assert "miscalibrated" in message
        assert ("calibrate=True" in message) == (name == "propensity")


def test_calibration_and_known_propensities_are_left_alone():
    effect(classifier=BALANCED, calibrate=True).fit(X, Y, A)
    effect(classifier=BALANCED).fit(X, Y, A, propensity=A.mean())
    slope(treatment_model=CalibratedClassifierCV(BALANCED, cv=2)).fit(X, Y, A)
    effect(regressor=DummyRegressor(), classifier=DummyClassifier()).fit(X, Y, A)


def test_an_ordinary_forest_on_a_real_table_is_left_alone():
    options = {"n_estimators": 50, "random_state": 0}
    estimand = effect(
        regressor=RandomForestRegressor(**options), classifier=RandomForestClassifier(**options)
    )
    estimand.fit(load_nhefs().dropna(), "wt82_71", treatment="qsmk")


def test_rows_without_weight_are_not_judged():
    weights = 1.0 * (U > 0)
    slope().fit(X, np.where(U > 0, Y, -Y), A, sample_weight=weights)
    assert "outcome" in said(
        lambda: slope(outcome_model=Contrary()).fit(X, Y, A, sample_weight=weights)
    )


@pytest.mark.filterwarnings("ignore:.*repeat")
def test_the_noise_is_that_of_the_clusters():
    site = np.arange(3000) % 8
    y, off = site + 0.1 * U, DummyRegressor(strategy="constant", constant=5.5)
    assert "outcome" in said(lambda: slope(outcome_model=off).fit(X, y, A))
    slope(outcome_model=off).fit(X, y, A, clusters=site)


def test_a_large_table_is_judged_on_rows_from_all_over_it():
    study = draw(120_000)
    wrong = study.X.assign(age=np.where(np.arange(120_000) < 60_000, 1, -3) * study.X.age)
    held = slope(keep_models=False).fit(study.X, study.y, **study.roles).predictions_
    held = held.assign(outcome=wrong.age)
    assert "outcome" in said(lambda: slope().fit(study.X, study.y, **study.roles, predictions=held))


def own_estimand(loss):
    class Own(CrossFitEstimand):
        def nuisances(self, sample):
            tree, features = DecisionTreeRegressor(), Features(sample.X)
            return [Nuisance("m", tree, sample.y, features, losses={"m": loss})]

        def solve(self, sample, predicted):
            return Solution(sample.mean(sample.y))

    return Own(random_state=0)


@pytest.mark.parametrize(
    ("declared", "name"), [({}, "loss"), ({"kind": "squared", "columns": ("m",)}, "squared error")]
)
def test_a_loss_sees_only_real_rows_and_is_set_against_a_constant(declared, name):
    rng, sizes = np.random.default_rng(0), set()
    X, y = rng.normal(size=(600, 2)), rng.normal(size=600)

    def error(predicted, target):
        sizes.add(len(target))
        return (target - predicted["m"]) ** 2

    with pytest.warns(LearnerWarning, match=f"worse than a constant .its out-of-fold {name} is"):
        fit = own_estimand(Loss(error, **declared)).fit(X, y)
    assert fit.losses_["m"] == pytest.approx(np.mean((y - fit.predictions_["m"]) ** 2))
    assert fit.losses_against_constant_["m"] == pytest.approx((fit.losses_["m"], y.var()))
    assert sizes == {600}
