"""Any scikit-learn estimator as a learner: what reaches it, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn import config_context, ensemble
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.feature_selection import SelectKBest, mutual_info_regression
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RandomizedSearchCV,
    cross_val_predict,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder
from sklearn.svm import LinearSVC
from sklearn.tree import ExtraTreeRegressor
from xgboost import XGBClassifier, XGBRegressor

from skeif.exceptions import LearnerWarning
from skeif.learners import LeastSquares, Logistic
from tests.common.cases import assert_same, draw, effect, slope
from tests.common.learners import UNTOUCHABLE, Discriminant, Line, Recorder

STUDY = draw()
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]
WEIGHTS, CLUSTERS = 1.0 + np.arange(200) % 3, np.arange(200) // 4


def searched(learner, **options):
    return GridSearchCV(learner, {}, **{"cv": 2} | options)


def test_predictions_are_those_of_cross_val_predict():
    fit = slope(outcome_model=LinearRegression(), treatment_model=LogisticRegression()).fit(X, Y, A)
    outcome = cross_val_predict(LinearRegression(), X, Y, cv=fit.folds_)
    chance = cross_val_predict(LogisticRegression(), X, A, cv=fit.folds_, method="predict_proba")
    np.testing.assert_allclose(fit.predictions_, np.c_[outcome, chance[:, 1]])
    assert fit.losses_["treatment"] == pytest.approx(np.mean((A - chance[:, 1]) ** 2))


def test_a_subclass_with_a_plainer_signature_still_gets_weights():
    class Plainer(ExtraTreeRegressor):
        def fit(self, X, y, sample_weight=None):
            return super().fit(X, y, sample_weight)

        def predict(self, X):
            return super().predict(X)

    plain, parent = (
        effect(outcome_model=tree(max_depth=2), pool=True).fit(
            X, Y, A, sample_weight=WEIGHTS, clusters=CLUSTERS
        )
        for tree in (Plainer, ExtraTreeRegressor)
    )
    assert_same(plain, parent)


def test_fitting_all_folds_at_once_changes_nothing():
    learners = {"regressor": LeastSquares(alpha=3.0), "classifier": Logistic(alpha=3.0)}
    apart = {name: make_pipeline(learner) for name, learner in learners.items()}
    fits = [effect(**each).fit(X, Y, A, sample_weight=WEIGHTS - 1) for each in (learners, apart)]
    assert_same(*fits, 1e-5)


BOOSTERS = {
    "xgboost": (XGBRegressor(max_depth=2), XGBClassifier(max_depth=1)),
    "lightgbm": (LGBMRegressor(verbose=-1), LGBMClassifier(verbose=-1)),
}


@pytest.mark.parametrize("library", BOOSTERS)
def test_boosters_take_names_that_they_would_reject(library):
    regressor, classifier = (
        clone(b).set_params(n_estimators=5, n_jobs=1) for b in BOOSTERS[library]
    )
    estimand = effect(regressor=searched(regressor), classifier=classifier, pool=True, cv=2)
    arguments = {"y": Y, "treatment": pd.Series(A, name="dose<5"), "sample_weight": WEIGHTS}
    fit = clone(estimand).fit(X.set_axis(["a[1]", "a<1]", 'b: "c"'], axis=1), **arguments)
    assert_same(fit, estimand.fit(X, **arguments))
    assert list(estimand.models_["propensity"][0].feature_names_in_) == list(X)


def test_a_column_transformer_selects_by_name():
    table = X.assign(town=np.resize(["Ely", "Wells", "Ripon"], 200), arm=A)
    encoder = make_column_transformer(
        (OneHotEncoder(drop="first"), ["town"]), remainder="passthrough"
    )
    learners = {"regressor": Line(), "classifier": Discriminant()}
    piped = {name: make_pipeline(encoder, learner) for name, learner in learners.items()}
    expected = effect(pool=True).fit(pd.get_dummies(table, drop_first=True), Y, "arm")
    assert_same(effect(pool=True, **piped).fit(table, Y, "arm"), expected)


def selecting(columns, **options):
    return make_column_transformer((StandardScaler(), columns), **options)


def imputing():
    imputer = (SimpleImputer(), ["age"])
    transformer = make_column_transformer(imputer, remainder="passthrough")
    return transformer.set_output(transform="pandas")


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(selecting(["age"]), UNTOUCHABLE["regressor"]),
        make_pipeline(StandardScaler(), selecting([0, 1, 2]), UNTOUCHABLE["regressor"]),
        searched(make_pipeline(selecting(slice(0, 3)), UNTOUCHABLE["regressor"])),
        make_pipeline(imputing(), selecting(["remainder__income"]), Line()),
        searched(make_pipeline(imputing(), selecting([0, 1]), Line())),
    ],
)
def test_a_column_transformer_that_drops_a_pooled_treatment_is_refused(learner):
    with pytest.raises(ValueError, match=r"needs 'treatment'.*false zero.*passthrough"):
        effect(regressor=learner, pool=True).fit(X, Y, A)


def test_column_transformers_that_keep_a_pooled_treatment():
    expected = effect(pool=True).fit(X, Y, A)
    for steps in ([selecting([*X, "treatment"])], [imputing(), selecting([0, 1, 2, 3])]):
        assert_same(
            effect(regressor=make_pipeline(*steps, Line()), pool=True).fit(X, Y, A), expected
        )


WRAPPERS = {
    "plain": (lambda learner: learner, lambda model: model),
    "pipeline": (lambda learner: make_pipeline(StandardScaler(), learner), lambda model: model[-1]),
    "search": (searched, lambda model: model.best_estimator_),
    "search of a pipeline": (lambda e: searched(make_pipeline(e)), lambda m: m.best_estimator_[-1]),
    "pipeline of a search": (lambda e: make_pipeline(searched(e)), lambda m: m[-1].best_estimator_),
    "target": (TransformedTargetRegressor, lambda model: model.regressor_),
    "stack": (lambda e: ensemble.StackingRegressor([("a", e)], cv=2), lambda m: m.estimators_[0]),
}


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize("routed", [False, True])
def test_weights_with_mean_one_reach_the_innermost_learner(name, routed):
    wrap, unwrap = WRAPPERS[name]
    with config_context(enable_metadata_routing=routed):
        fit = slope(outcome_model=wrap(Recorder()), cv=2).fit(X, Y, A, sample_weight=WEIGHTS)
    seen = unwrap(fit.models_["outcome"][1]).weights_
    np.testing.assert_allclose(seen, (WEIGHTS / WEIGHTS.mean())[fit.folds_[1][0]])


@pytest.mark.parametrize("name", [name for name in WRAPPERS if name != "target"])
def test_a_learner_that_cannot_take_weights_is_named(name):
    learner = WRAPPERS[name][0](KNeighborsRegressor())
    with pytest.warns(LearnerWarning, match="KNeighborsRegressor.* cannot take sample_weight"):
        slope(outcome_model=learner, cv=2).fit(X, Y, A, sample_weight=WEIGHTS)


@pytest.mark.usefixtures("routing")
def test_routing_requests_reach_where_keywords_cannot():
    inner = make_pipeline(Recorder().set_fit_request(sample_weight=True))
    fit = slope(
        outcome_model=ensemble.VotingRegressor([("a", inner)]),
        treatment_model=ensemble.AdaBoostRegressor(n_estimators=2),  # it has no routing at all
    ).fit(X, Y, A, sample_weight=WEIGHTS, clusters=CLUSTERS)
    seen = fit.models_["outcome"][0].estimators_[0][-1].weights_
    np.testing.assert_allclose(seen, (WEIGHTS / WEIGHTS.mean())[fit.folds_[0][0]])


def test_clusters_go_as_groups_to_learners_that_take_them():
    fit = slope(outcome_model=make_pipeline(Recorder())).fit(X, Y, A, clusters=CLUSTERS)
    np.testing.assert_array_equal(fit.models_["outcome"][0][-1].groups_, CLUSTERS[fit.folds_[0][0]])
    # A group splitter raises without its groups, and bagging raises if it is given any.
    for learner in (
        searched(Line(), cv=GroupKFold(2)),
        LassoCV(alphas=[0.01], cv=GroupKFold(2)),
        ensemble.BaggingRegressor(Recorder(), n_estimators=2),
    ):
        fit = slope(outcome_model=learner).fit(X, Y, A, clusters=CLUSTERS, sample_weight=WEIGHTS)
        assert 0 < fit.estimate_ < 2


@pytest.mark.filterwarnings("ignore::FutureWarning")  # its defaults are changing
def test_a_classifier_with_its_own_search_gets_the_clusters():
    learner = LogisticRegressionCV(Cs=[1.0], cv=GroupKFold(2), tol=1e-10)
    design = {"clusters": CLUSTERS}
    expected = effect(classifier=LogisticRegression(tol=1e-10)).fit(X, Y, A, **design)
    assert_same(effect(classifier=learner).fit(X, Y, A, **design), expected, 1e-5)


def test_a_stack_gives_probabilities():
    stack = ensemble.StackingClassifier([("a", LogisticRegression())], cv=2)
    fit = effect(classifier=stack, cv=2).fit(X, Y, A)
    train, test = fit.folds_[0]
    expected = stack.fit(X.iloc[train], A[train]).predict_proba(X.iloc[test])
    np.testing.assert_allclose(fit.predictions_.filter(like="propensity").iloc[test], expected)


def test_everything_unseeded_is_seeded_and_nothing_else():
    trees = [("a", ExtraTreeRegressor()), ("b", ExtraTreeRegressor())]
    vote = ensemble.VotingRegressor([*trees, ("c", ExtraTreeRegressor(random_state=99))])
    grid = {"a__max_depth": range(1, 30)}
    search = RandomizedSearchCV(vote, grid, n_iter=2, cv=KFold(2, shuffle=True))
    first, second = (slope(outcome_model=search, cv=2).fit(X, Y, A) for _ in range(2))
    assert first.estimate_ == second.estimate_
    seeds = [tree.random_state for tree in first.models_["outcome"][0].best_estimator_.estimators_]
    assert len(set(seeds)) == 3
    assert seeds[2] == 99
    assert search.random_state is search.cv.random_state is trees[0][1].random_state is None


@pytest.mark.parametrize("table", [X.to_numpy(), pd.DataFrame(X.to_numpy(), columns=X.columns)])
@pytest.mark.parametrize("cv", [1, 3])
@pytest.mark.filterwarnings("ignore:These are training rows")  # with cv=1
def test_a_learner_that_overwrites_its_input_harms_nothing(table, cv):
    table = 5 + 3 * table
    before = table.copy()
    overwriting = make_pipeline(StandardScaler(copy=False), Line())
    fit = slope(outcome_model=overwriting, treatment_model=Line(alpha=100), cv=cv).fit(table, Y, A)
    fit.score(table, Y, A)
    np.testing.assert_array_equal(table, before)
    assert_same(fit, slope(treatment_model=Line(alpha=100), cv=cv).fit(table, Y, A))


def test_rows_without_weight_do_not_make_an_outcome_vary():
    y, weights = np.where(A, Y > 0, np.arange(200) < 20), 1.0 * (np.arange(200) >= 20)
    for learner in (LogisticRegression(), Logistic()):
        fit = effect(outcome_model=learner).fit(X, y, A, sample_weight=weights)
        assert not fit.predictions_["outcome[0]"].any()


class Fussy(ValueError):
    def __init__(self, code, detail):
        super().__init__(f"{code}: {detail}")


class Failing(Line):
    def __init__(self, error):
        self.error = error

    def __sklearn_clone__(self):
        return self

    def fit(self, X, y):
        raise self.error


@pytest.mark.parametrize(
    ("error", "kind"),
    [(ZeroDivisionError("no luck"), ZeroDivisionError), (Fussy(7, "no luck"), ValueError)],
)
def test_a_learner_s_error_names_the_nuisance_and_the_fold(error, kind):
    with pytest.raises(kind, match=r"Failing .* 'treatment' in fold 1 of 3: .*no luck") as caught:
        slope(treatment_model=Failing(error)).fit(X, Y, A)
    assert caught.value.__cause__ is error


class Blank(Line):
    def predict(self, X):
        return np.full(len(X), np.nan)


class Percentages(Discriminant):
    def predict_proba(self, X):
        return 100 * super().predict_proba(X)


@pytest.mark.parametrize(
    ("learners", "message"),
    [
        ({"outcome_model": Blank()}, r"missing or infinite values for 'outcome\[0\]'"),
        ({"propensity_model": Percentages()}, "outside 0 to 1"),
        (
            {"propensity_model": FrozenEstimator(LogisticRegression().fit(X, 2 * A - 1))},
            r"classes_ are \[-1, 1\]",
        ),
    ],
)
def test_unusable_predictions_are_refused(learners, message):
    with pytest.raises(ValueError, match=message):
        effect(**learners).fit(X, Y, A)


@pytest.mark.parametrize(
    ("learners", "kind", "message"),
    [
        ({"propensity_model": LinearSVC()}, TypeError, "no predict_proba.*CalibratedClassifierCV"),
        ({"propensity_model": make_pipeline(LinearRegression())}, TypeError, "no predict_proba"),
        ({"outcome_model": LogisticRegression()}, ValueError, "not binary. Use a regressor"),
        ({"outcome_model": StandardScaler()}, TypeError, "no predict"),
    ],
)
def test_the_wrong_kind_of_learner_is_refused(learners, kind, message):
    with pytest.raises(kind, match=message):
        effect(**UNTOUCHABLE, **learners).fit(X, Y, A)


@pytest.mark.filterwarnings("error::FutureWarning")
@pytest.mark.parametrize("target", [Y, A], ids=["continuous", "binary"])
def test_an_encoder_that_shuffles_is_seeded(target):
    table = pd.DataFrame({"town": np.resize(list("abcdefg"), 200)})
    learner = make_pipeline(TargetEncoder(), Line())
    folds = KFold(2)
    first, again, other = (
        slope(regressor=learner, cv=folds, random_state=seed).fit(table, target, X["age"])
        for seed in (0, 0, 1)
    )
    assert first.estimate_ == again.estimate_ != other.estimate_


def test_a_selector_that_adds_noise_is_seeded():
    learner = make_pipeline(SelectKBest(mutual_info_regression, k=2), Line())
    fits = (slope(outcome_model=learner, cv=2).fit(X.round(), Y.round(), A) for _ in range(2))
    np.testing.assert_array_equal(*(fit.models_["outcome"][0][0].scores_ for fit in fits))
