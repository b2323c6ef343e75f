"""LightGBM, CatBoost and XGBoost as their manuals show them, and text for other learners."""

from copy import deepcopy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor, early_stopping
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline, make_pipeline
from threadpoolctl import threadpool_limits
from xgboost import XGBRegressor
from xgboost.callback import EarlyStopping

from skeif.adapters import boosters
from skeif.adapters.routing import fit_learner
from skeif.crossfit import Features
from skeif.learners import LeastSquares, Logistic
from tests.common.cases import assert_same, draw, effect, slope

STUDY = draw()
TOWN = np.random.default_rng(0).choice(["Ely", "Ripon", "Wells"], 200)
X, A = STUDY.X.assign(town=TOWN), STUDY.roles["treatment"]
Y = STUDY.y + 3 * (TOWN == "Ripon")
CODED = X.assign(town=pd.factorize(TOWN, sort=True)[0])
WEIGHTS, CLUSTERS = 1.0 + np.arange(200) % 3, np.arange(200) // 4
LIGHT = {"n_estimators": 8, "min_child_samples": 5, "verbose": -1, "n_jobs": 1, "random_state": 0}
LIGHT |= {"min_data_per_group": 5}
CAT = {"iterations": 5, "depth": 2, "verbose": 0, "thread_count": 1, "random_seed": 0}


@pytest.fixture
def catboost(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield pytest.importorskip("catboost")
    assert not list(tmp_path.iterdir())


def outcome_fit(learner, table, **roles):
    return slope(outcome_model=learner, treatment_model=LeastSquares(), cv=2).fit(
        table, Y, A, **roles
    )


def assert_equals_by_hand(fit, learner, table, **keywords):
    train, test = fit.folds_[0]
    own = {
        key: value[train] if key == "sample_weight" else value for key, value in keywords.items()
    }
    expected = learner.fit(table.iloc[train], Y[train], **own).predict(table.iloc[test])
    np.testing.assert_allclose(fit.predictions_["outcome"].iloc[test], expected)


@pytest.mark.filterwarnings("error:categorical_feature")
@pytest.mark.parametrize("listed", [["pack years"], [3], "name:pack years", "3"])
def test_lightgbm_with_listed_categories_and_names_that_it_would_merge(listed):
    table = CODED.set_axis(["pack_years", "b", "c", "pack years"], axis=1)
    fit = outcome_fit(make_pipeline(LGBMRegressor(categorical_feature=listed, **LIGHT)), table)
    assert_equals_by_hand(fit, LGBMRegressor(**LIGHT), CODED, categorical_feature=["town"])


@pytest.mark.parametrize("table", [X, X.astype({"town": "string"}), pl.from_pandas(X)])
def test_lightgbm_with_text(table):
    fit = outcome_fit(LGBMRegressor(**LIGHT), table)
    assert_equals_by_hand(fit, LGBMRegressor(**LIGHT), X.astype({"town": "category"}))


def test_lightgbm_with_text_as_a_candidate_of_a_search():
    grid = {"model": [LGBMRegressor(**LIGHT)]}
    search = GridSearchCV(Pipeline([("model", "passthrough")]), grid, scoring="r2", cv=2)
    assert_same(outcome_fit(search, X), outcome_fit(LGBMRegressor(**LIGHT), X))


def test_a_listed_column_that_is_absent_is_named():
    with pytest.raises(ValueError, match="categorical_feature lists 'twon'"):
        outcome_fit(LGBMRegressor(categorical_feature=["twon"], **LIGHT), CODED)


def test_listed_columns_follow_a_subset_of_the_covariates():
    learner = LGBMRegressor(categorical_feature=[0, 3], cat_column=["age", "town"])
    boosters.follow_columns(learner, Features(X, columns=(1, 3)).moves(None))
    assert learner.get_params()["categorical_feature"] == [1]
    assert learner.get_params()["cat_column"] == ["town"]


@pytest.mark.parametrize("listed", [["town"], [3], None])
def test_catboost_with_categories_and_weights(catboost, listed):
    learner = catboost.CatBoostRegressor(cat_features=listed, **CAT)
    fit = outcome_fit(learner, X, sample_weight=WEIGHTS)
    by_hand = catboost.CatBoostRegressor(cat_features=["town"], allow_writing_files=False, **CAT)
    assert_equals_by_hand(fit, by_hand, X, sample_weight=WEIGHTS / WEIGHTS.mean())
    assert learner.get_params().get("cat_features") == listed
    assert not learner.is_fitted()


def test_catboost_in_a_search_and_as_a_classifier(catboost):
    regressor = make_pipeline(catboost.CatBoostRegressor(cat_features=["town"], **CAT))
    search = GridSearchCV(
        regressor, {"catboostregressor__depth": [1]}, cv=GroupKFold(2), error_score="raise"
    )
    classifier = catboost.CatBoostClassifier(cat_features=[3], class_weights=[1, 1], **CAT)
    estimand = effect(pool=True, cv=2).set_params(outcome_model=search, propensity_model=classifier)
    fit = estimand.fit(X, Y, A, sample_weight=WEIGHTS, clusters=CLUSTERS)
    best = fit.models_["outcome"][0].best_estimator_[-1]
    assert best.get_params()["depth"] == 1
    assert best.feature_names_ == [*X, "treatment"]
    assert fit.models_["propensity"][0].get_cat_feature_indices() == [3]


def test_catboost_is_seeded_and_keeps_to_the_limit_on_threads(catboost):
    def parameters(seed, **own):
        estimand = slope(treatment_model=LeastSquares(), cv=2, random_state=seed)
        learner = catboost.CatBoostRegressor(iterations=1, verbose=0, **own)
        with threadpool_limits(1):
            fit = estimand.set_params(outcome_model=learner).fit(X, Y, A)
        return fit.models_["outcome"][0].get_params()

    first, second, own = parameters(0), parameters(1), parameters(0, random_state=7, thread_count=2)
    assert first["random_seed"] != second["random_seed"]
    assert first["thread_count"] == 1
    assert (own["random_state"], own["thread_count"], own.get("random_seed")) == (7, 2, None)


@pytest.mark.parametrize("library", ["lightgbm", "xgboost", "catboost"])
def test_early_stopping_stops(library, request):
    options = {"n_estimators": 300, "learning_rate": 0.9, "early_stopping_rounds": 2}
    if library == "catboost":
        learner = request.getfixturevalue(library).CatBoostRegressor(**options, verbose=0, depth=3)
    elif library == "lightgbm":
        learner = LGBMRegressor(**LIGHT | options)
    else:
        learner = XGBRegressor(**options, n_jobs=1)
    table = CODED if library == "xgboost" else X
    estimand = slope(treatment_model=LeastSquares(), cv=2)
    estimand.set_params(outcome_model=make_pipeline(learner))
    fit = estimand.fit(table, Y, A, sample_weight=WEIGHTS, clusters=CLUSTERS)
    model = fit.models_["outcome"][0][-1]
    assert 0 <= getattr(model, "best_iteration" + "_" * (library != "xgboost")) < 50


def test_early_stopping_sets_whole_clusters_aside():
    learner = LGBMClassifier(early_stopping_rounds=2)
    table, _, keywords = boosters.fit_arguments(
        learner, CLUSTERS[:, None], A, {"sample_weight": 1.0 + CLUSTERS}, CLUSTERS
    )
    held = keywords["eval_X"] if "eval_X" in keywords else keywords["eval_set"][0][0]
    assert (len(table), len(held), np.isin(held, table).any()) == (160, 40, False)
    np.testing.assert_array_equal(keywords["sample_weight"], 1 + table[:, 0])
    np.testing.assert_array_equal(keywords["eval_sample_weight"][0], 1 + held[:, 0])
    with pytest.raises(ValueError, match="fixed number of trees"):
        fit_learner(learner, CODED, A, {"groups": np.zeros(200)})


@pytest.mark.parametrize(
    "learners", [(LinearRegression(), LogisticRegression()), (LeastSquares(), Logistic())]
)
@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_text_becomes_indicators_for_a_learner_of_numbers(learners, container):
    estimand = dict(zip(["regressor", "classifier"], learners, strict=True), pool=True)
    fit = effect(**estimand).fit(container(X), Y, A)
    dummies = pd.get_dummies(X, drop_first=True, dtype=float)
    expected = effect(**estimand).fit(dummies, Y, A)
    assert_same(fit, expected)
    assert fit.score(container(X), Y, A) == pytest.approx(expected.score(dummies, Y, A))
    with pytest.raises(ValueError, match="'town' holds 'York'"):
        fit.score(container(X.replace("Ely", "York")), Y, A)


@pytest.mark.filterwarnings("ignore::skeif.exceptions.SkeifWarning")
def test_text_with_too_many_values_for_indicators_is_refused():
    with pytest.raises(ValueError, match="'town' holds text with 200 distinct values"):
        outcome_fit(LinearRegression(), X.assign(town=[f"t{j}" for j in range(200)]))


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_xgboost_s_callback_stops_as_its_parameter_does_even_after_use(in_pipeline):
    options = {"n_estimators": 60, "learning_rate": 0.5, "n_jobs": 1, "random_state": 0}
    callback = EarlyStopping(rounds=3, data_name="validation_1")
    used = XGBRegressor(callbacks=[callback], **options)
    used.fit(CODED, Y / 100, eval_set=[(CODED, Y / 100)] * 2, verbose=False)  # a loss none can beat
    history = deepcopy(callback.stopping_history)
    plain = XGBRegressor(early_stopping_rounds=3, **options)
    fit, expected = (
        outcome_fit(make_pipeline(each) if in_pipeline else each, CODED, clusters=CLUSTERS)
        for each in (used, plain)
    )
    assert_same(fit, expected)
    assert callback.stopping_history == history


def test_lightgbm_s_callback_stops_as_its_parameter_does():
    options = LIGHT | {"n_estimators": 200, "learning_rate": 0.5}
    stopping = LGBMRegressor(callbacks=[early_stopping(3, verbose=False)], **options)
    fit = outcome_fit(stopping, X, sample_weight=WEIGHTS)
    plain = LGBMRegressor(early_stopping_rounds=3, **options)
    assert_same(fit, outcome_fit(plain, X, sample_weight=WEIGHTS))
    assert all(0 < model.best_iteration_ < 100 for model in fit.models_["outcome"])
    by_median = outcome_fit(stopping.set_params(eval_metric="l1"), X)
    assert "l1" in by_median.models_["outcome"][0].best_score_["valid_0"]


class ThreeRounds:
    """Counts its calls, so a second fit would stop at once if it shared this object."""

    calls = 0

    def after_iteration(self, info):
        self.calls += 1
        return self.calls < 3


def test_catboost_s_callbacks_are_fresh_in_each_fit(catboost):
    learner = catboost.CatBoostRegressor(**CAT).set_params(callbacks=[ThreeRounds()])
    assert [model.tree_count_ for model in outcome_fit(learner, X).models_["outcome"]] == [3, 3]
