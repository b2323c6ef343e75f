"""Weights and clusters reach every part that takes them, as shown by a record of what arrives."""

import pickle

import numpy as np
import pytest
from sklearn import config_context, ensemble
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.feature_selection import RFECV, SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import ElasticNetCV, LassoCV, LinearRegression, RidgeCV
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, RandomizedSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline

from skeif import AverageDerivative, DoseResponseCurve, ShiftEffect
from skeif.adapters.routing import fit_learner
from skeif.exceptions import LearnerWarning
from skeif.learners import RieszRegressor
from tests.common.cases import effect, slope
from tests.common.learners import Discriminant, Line

N = 120
RANDOM = np.random.default_rng(0)
# The first column is the row's number, from which a part can tell what it should have been given.
X = np.c_[np.arange(N), RANDOM.normal(size=N)]
Y, DOSE, A = X[:, 1] + RANDOM.normal(size=N), RANDOM.normal(size=N), np.arange(N) % 2
WEIGHTS, CLUSTERS = RANDOM.uniform(0.5, 2, N), np.arange(N) // 6
WEIGHTS /= WEIGHTS.mean()
SURVEY = {"sample_weight": WEIGHTS, "clusters": CLUSTERS}
METADATA = {"sample_weight": WEIGHTS, "groups": CLUSTERS}
LOG = []


@pytest.fixture(autouse=True)
def empty_log():
    LOG.clear()


def record(who, X, weights=None, groups=None):
    """Note whether weights and groups came, after checking that they are those of these rows."""
    rows = np.asarray(X)[:, 0].astype(int)
    if weights is not None:
        np.testing.assert_allclose(weights / np.sum(weights), WEIGHTS[rows] / WEIGHTS[rows].sum())
    if groups is not None:
        own = CLUSTERS[rows]
        np.testing.assert_array_equal(groups[:, None] == groups, own[:, None] == own)
    LOG.append((who, weights is not None, groups is not None))


class Spy(Line):
    def fit(self, X, y, sample_weight=None, groups=None):
        record("fit", X, sample_weight, groups)
        return super().fit(X, y, sample_weight)

    def score(self, X, y, sample_weight=None):
        record("score", X, sample_weight)
        return 0.0


class ClassSpy(Discriminant):
    def fit(self, X, y, sample_weight=None, groups=None):
        record("fit", X, sample_weight, groups)
        return super().fit(X, y, sample_weight)

    def predict(self, X):
        return self.predict_proba(X).argmax(axis=1)


class SplitSpy(GroupKFold):
    def split(self, X, y=None, groups=None):
        record("split", X, groups=groups)
        return super().split(X, y, groups)


class StepSpy(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None, sample_weight=None):
        record("step", X, sample_weight)
        self.fitted_ = True
        return self

    def transform(self, X):
        return X


class Wrapper(RegressorMixin, BaseEstimator):
    """A user's own, which knows nothing of routing."""

    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, X, y, **keywords):
        self.estimator_ = clone(self.estimator).fit(X, y, **keywords)
        return self

    def predict(self, X):
        return self.estimator_.predict(X)


FIT, SPLIT, SCORE = ("fit", True, True), ("split", False, True), ("score", True, False)
STEP = ("step", False, False)


def search(learner, grid=None, **options):
    return GridSearchCV(learner, grid or {}, cv=SplitSpy(2), error_score="raise", **options)


def stack(*members, kind=ensemble.StackingRegressor):
    return kind([(f"m{j}", each) for j, each in enumerate(members)], cv=SplitSpy(2))


def piped(learner):
    return make_pipeline(StepSpy(), learner)


def placeholder(*models, **options):
    pipeline = Pipeline([("step", StepSpy()), ("model", "passthrough")])
    return search(pipeline, {"model": list(models)}, **options)


REGRESSORS = {
    "search of a pipeline": (search(piped(Spy())), {FIT, SPLIT, SCORE, STEP}),
    "search of a search": (search(search(Spy())), {FIT, SPLIT}),
    "random search": (
        RandomizedSearchCV(Spy(), {"alpha": [1]}, n_iter=1, cv=SplitSpy(2)),
        {FIT, SPLIT, SCORE},
    ),
    "placeholder": (placeholder(Spy(), Spy(1), scoring="r2"), {FIT, SPLIT, STEP}),
    "stack": (stack(piped(Spy()), Spy()), {FIT, SPLIT, STEP}),
    "search of a stack": (search(stack(Spy())), {FIT, SPLIT}),
    "stack of a search": (stack(search(Spy())), {FIT, SPLIT, SCORE}),
    "vote": (ensemble.VotingRegressor([("a", piped(Spy())), ("b", "drop")]), {FIT, STEP}),
    "target": (TransformedTargetRegressor(search(piped(Spy()))), {FIT, SPLIT, SCORE, STEP}),
    "own wrapper": (Wrapper(piped(Spy())), {FIT, STEP}),
    "lasso": (piped(LassoCV(alphas=[0.1], cv=SplitSpy(2))), {SPLIT, STEP}),
    "ridge": (RidgeCV(cv=SplitSpy(2)), {SPLIT}),
    "selector": (
        make_pipeline(SelectFromModel(ElasticNetCV(alphas=[0.01], cv=SplitSpy(2))), Line()),
        {SPLIT},
    ),
    "elimination": (RFECV(LinearRegression(), cv=SplitSpy(2)), {SPLIT}),
    "no routing": (search(ensemble.AdaBoostRegressor(n_estimators=2)), {SPLIT}),
}
CLASSIFIERS = {
    "calibrator": (CalibratedClassifierCV(piped(ClassSpy()), cv=SplitSpy(2)), {FIT, SPLIT, STEP}),
    "one calibrator": (
        piped(CalibratedClassifierCV(ClassSpy(), cv=SplitSpy(2), ensemble=False)),
        {FIT, SPLIT, STEP},
    ),
    "stack": (stack(piped(ClassSpy()), kind=ensemble.StackingClassifier), {FIT, SPLIT, STEP}),
    "vote": (ensemble.VotingClassifier([("a", piped(ClassSpy()))], voting="soft"), {FIT, STEP}),
    "placeholder": (placeholder(ClassSpy(), scoring="accuracy"), {FIT, SPLIT, STEP}),
}


def assert_no_stand_ins(fit):
    assert b"stand_ins\x94\x8c\x06Member" not in pickle.dumps(fit.models_)


@pytest.mark.parametrize("name", REGRESSORS)
@pytest.mark.parametrize("routed", [False, True])
def test_all_that_a_regressor_takes_arrives(name, routed):
    learner, expected = REGRESSORS[name]
    with config_context(enable_metadata_routing=routed):
        fit = slope(outcome_model=learner, cv=2).fit(X, Y, DOSE, **SURVEY)
    assert set(LOG) - ({SCORE} - expected) == expected
    assert_no_stand_ins(fit)


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_all_that_a_classifier_takes_arrives(name):
    learner, expected = CLASSIFIERS[name]
    fit = effect(propensity_model=learner, cv=2, clip=0).fit(X, Y, A, **SURVEY)
    assert set(LOG) == expected
    assert_no_stand_ins(fit)


@pytest.mark.filterwarnings("ignore::skeif.exceptions.OverlapWarning")
@pytest.mark.parametrize(
    "inner", [search(piped(Spy())), stack(piped(Spy()))], ids=["search", "stack"]
)
@pytest.mark.parametrize(
    "make",
    [
        lambda inner: AverageDerivative(Line(), RieszRegressor(inner, DummyRegressor())),
        lambda inner: ShiftEffect(Line(), RieszRegressor(DummyRegressor(), inner), shift=0.1),
        lambda inner: DoseResponseCurve(Line(), inner, grid=[0.0]),
    ],
    ids=["derivative", "scale", "curve"],
)
def test_all_arrives_inside_a_model_of_the_dose(make, inner):
    make(inner).set_params(cv=2, random_state=0).fit(X, Y, DOSE, **SURVEY)
    assert set(LOG) - {SCORE} == {FIT, SPLIT, STEP}


@pytest.mark.filterwarnings("ignore::skeif.exceptions.OverlapWarning")
@pytest.mark.parametrize("dose", [DOSE, np.arange(N) % 3], ids=["continuous", "levels"])
def test_all_arrives_in_a_classifier_of_shifts(dose):
    learner = CalibratedClassifierCV(piped(ClassSpy()), cv=SplitSpy(2))
    ShiftEffect(Line(), learner, shift=1, cv=2, random_state=0).fit(X, Y, dose, **SURVEY)
    assert set(LOG) == {FIT, SPLIT, STEP}


def test_a_calibrator_and_a_stack_equal_those_that_are_fitted_by_hand():
    splits = list(GroupKFold(2).split(X, groups=CLUSTERS))
    for make, y, method in [
        (lambda cv: CalibratedClassifierCV(ClassSpy(), cv=cv), A, "predict_proba"),
        (lambda cv: ensemble.StackingRegressor([("a", Line())], cv=cv), Y, "predict"),
    ]:
        found = fit_learner(make(GroupKFold(2)), X, y, METADATA)
        expected = make(splits).fit(X, y, sample_weight=WEIGHTS)
        np.testing.assert_allclose(getattr(found, method)(X), getattr(expected, method)(X))
        assert isinstance(found.cv, GroupKFold)


@pytest.mark.filterwarnings("ignore:Since FrozenEstimator")
def test_a_calibrator_of_a_frozen_classifier():
    frozen = FrozenEstimator(ClassSpy().fit(X, A))
    found = fit_learner(CalibratedClassifierCV(frozen), X, A, METADATA)
    expected = CalibratedClassifierCV(frozen).fit(X, A, sample_weight=WEIGHTS)
    np.testing.assert_allclose(found.predict_proba(X), expected.predict_proba(X))


@pytest.mark.filterwarnings("ignore:When fitting Bagging")
def test_bagging_of_a_pipeline_equals_bagging_of_its_last_step():
    plain, pipeline = (
        ensemble.BaggingRegressor(each, 3, random_state=0) for each in (Line(), piped(Line()))
    )
    expected = plain.fit(X, Y, sample_weight=WEIGHTS).predict(X)
    np.testing.assert_allclose(fit_learner(pipeline, X, Y, METADATA).predict(X), expected)


def test_bagging_still_resamples_a_member_without_weights():
    member = GridSearchCV(KNeighborsRegressor(), {}, cv=SplitSpy(2))
    bag = ensemble.BaggingRegressor(member, 2, random_state=0)
    first, second = fit_learner(bag, X, Y, {"groups": CLUSTERS}).estimators_
    assert set(LOG) == {SPLIT}
    assert not np.allclose(first.predict(X), second.predict(X))


@pytest.mark.parametrize("scoring", ["neg_mean_squared_error", ["neg_mean_squared_error", "r2"]])
def test_a_search_over_a_pipeline_scores_with_the_weights(scoring):
    key = "score" if isinstance(scoring, str) else scoring[0]
    fit = fit_learner(search(piped(Line()), scoring=scoring, refit=key), X, Y, METADATA)
    train, test = next(GroupKFold(2).split(X, groups=CLUSTERS))
    errors = Y[test] - Line().fit(X[train], Y[train], WEIGHTS[train]).predict(X[test])
    expected = -np.average(errors**2, weights=WEIGHTS[test])
    assert fit.cv_results_[f"split0_test_{key}"][0] == pytest.approx(expected)
    assert fit.scoring == scoring


def test_a_metric_without_weights_is_named():
    with pytest.warns(LearnerWarning, match="compared unweighted"):
        fit_learner(search(Line(), scoring="neg_max_error"), X, Y, METADATA)


def test_a_candidate_without_weights_is_named_and_still_competes():
    learner = placeholder(Spy(), KNeighborsRegressor(), scoring="r2")
    with pytest.warns(LearnerWarning, match="^KNeighborsRegressor cannot take sample_weight"):
        fit = slope(outcome_model=learner, cv=2).fit(X, Y, DOSE, **SURVEY)
    assert FIT in LOG
    assert np.isfinite(fit.models_["outcome"][0].cv_results_["mean_test_score"]).all()


def test_a_pipeline_that_ends_in_passthrough_is_refused():
    with pytest.raises(TypeError, match="has no predict"):
        slope(outcome_model=piped("passthrough")).fit(X, Y, DOSE, **SURVEY)


class Renamed(Line):
    def fit(self, X, y, mass=None, units=None):
        record("fit", X, mass, units)
        return super().fit(X, y, mass)


def weighed(y, predicted, sample_weight=None):
    LOG.append(("metric", sample_weight is not None, False))
    return 0.0


def asking():
    return StepSpy().set_fit_request(sample_weight=True)


REQUESTS = {
    "no weights": (lambda: Spy().set_fit_request(sample_weight=False), {("fit", False, True)}),
    "no groups": (lambda: Spy().set_fit_request(groups=False), {("fit", True, False)}),
    "aliases": (lambda: Renamed().set_fit_request(mass="sample_weight", units="groups"), {FIT}),
    "a step": (lambda: make_pipeline(asking(), Spy()), {FIT, ("step", True, False)}),
    "a step for some columns": (
        lambda: make_pipeline(make_column_transformer((asking(), [0]), (StepSpy(), [0, 1])), Spy()),
        {FIT, STEP, ("step", True, False)},
    ),
    "score": (
        lambda: search(piped(Spy().set_score_request(sample_weight=False))),
        {FIT, SPLIT, STEP, ("score", False, False)},
    ),
    "scorer": (
        lambda: search(Spy(), scoring=make_scorer(weighed).set_score_request(sample_weight=False)),
        {FIT, SPLIT, ("metric", False, False)},
    ),
}


@pytest.mark.parametrize("name", REQUESTS)
@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize("wrap", [lambda learner: learner, TransformedTargetRegressor])
def test_requests_are_respected(name, routed, wrap):
    make, expected = REQUESTS[name]
    with config_context(enable_metadata_routing=True):
        learner = wrap(make())
    with config_context(enable_metadata_routing=routed):
        slope(outcome_model=learner, cv=2).fit(X, Y, DOSE, **SURVEY)
    assert set(LOG) == expected


@pytest.mark.usefixtures("routing")
def test_a_request_for_other_weights_is_respected_and_named():
    with pytest.warns(LearnerWarning, match=r"Spy \(which requests 'cost'"):
        slope(outcome_model=Spy().set_fit_request(sample_weight="cost")).fit(X, Y, DOSE, **SURVEY)
    assert set(LOG) == {("fit", False, True)}


@pytest.mark.usefixtures("routing")
def test_a_calibrator_may_decline_weights_that_its_classifier_takes():
    learner = CalibratedClassifierCV(ClassSpy(), cv=2).set_fit_request(sample_weight=False)
    declined = fit_learner(learner, X, A, METADATA).predict_proba(X)
    assert set(LOG) == {FIT}
    weighted = fit_learner(CalibratedClassifierCV(ClassSpy(), cv=2), X, A, METADATA)
    assert not np.allclose(declined, weighted.predict_proba(X))
