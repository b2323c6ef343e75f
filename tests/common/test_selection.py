"""Every estimand inside a Pipeline, a search and cross_validate."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skeif.exceptions import SkeifWarning
from tests.common.cases import (
    Study,
    assert_same,
    draw,
    each_estimand,
    effect,
    every_estimand,
    every_regression,
)
from tests.common.learners import Discriminant, Line

STYLES = ["named", "routed", "plain"]


def run(fit, study, style, **more):
    """Call `fit(X, y, **roles)` with the roles handed over in one of the three styles."""
    if style == "named":
        return fit(study.table().assign(**more), study.y, **study.names, **{k: k for k in more})
    if style == "routed" or not study.roles:
        with config_context(enable_metadata_routing=style == "routed"):
            return fit(study.X, study.y, **study.roles, **more)
    with pytest.warns(SkeifWarning, match="own out-of-fold score.*did not reach score"):
        return fit(study.X, study.y, **study.roles, **more)


@every_estimand
def test_last_step_of_a_pipeline(case):
    study = case.study()
    scaled = Study(StandardScaler().fit_transform(study.X), study.y, study.roles)
    expected, clusters = case.fit(scaled, {"clusters": np.arange(200) // 2}), np.arange(200) // 2
    arguments = {**study.roles, "clusters": clusters}
    pipeline = Pipeline([("scale", StandardScaler()), ("last", case.make())])
    pipeline.fit(study.X, study.y, **{f"last__{name}": v for name, v in arguments.items()})
    assert_same(pipeline[-1], expected)
    with config_context(enable_metadata_routing=True):
        assert_same(pipeline.fit(study.X, study.y, **arguments)[-1], expected)
        score = pipeline.score(study.X, study.y, **arguments)
    assert score == pytest.approx(expected.score(scaled.X, study.y, **study.roles))


# Their outcome models have a nested target, which the score does not count.
NESTED = ("QuantileTreatmentEffect", "MannWhitneyEffect", "TailMeanEffect")


@each_estimand(lambda case: case.regressor and case.name not in NESTED)
@pytest.mark.parametrize("style", STYLES)
@pytest.mark.filterwarnings("ignore::skeif.exceptions.OverlapWarning")  # 200 rows, split twice
def test_a_search_picks_the_better_outcome_model(case, style):
    study, grid = (
        case.study(n=300),
        {case.regressor: [*map(case.learner, [DummyRegressor(), Line()])]},
    )
    search = GridSearchCV(case.make(cv=2), grid, cv=2, error_score="raise", refit=False)
    run(search.fit, study, style)
    assert list(search.cv_results_["rank_test_score"]) == [2, 1]


@every_regression
def test_the_score_ranks_learners_alike_in_any_units(case):
    def gain(factor):
        fitted, new = case.study(), case.study(seed=1)
        fitted.y, new.y = factor * fitted.y, factor * new.y
        units = case.in_units(factor)
        good, bad = case.fit(fitted, **units), case.fit(fitted, regressor=DummyRegressor(), **units)
        return good.score(new.X, new.y, **new.roles) - bad.score(new.X, new.y, **new.roles)

    assert gain(1000) == pytest.approx(gain(1), abs=1e-6)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("search", [GridSearchCV, RandomizedSearchCV])
def test_a_search_picks_both_learners_and_keeps_the_clusters(search, style):
    study, rows = draw(n=400), np.repeat(np.arange(400), 4)
    grid = {
        "outcome_model__alpha": [1e5, 0.0],
        "propensity_model": [DummyClassifier(), Discriminant()],
    }
    options = {"n_iter": 4, "random_state": 0} if search is RandomizedSearchCV else {}
    found = search(effect(), grid, cv=2, error_score="raise", **options)
    run(found.fit, study.take(rows), style, clusters=rows)
    assert found.best_params_["outcome_model__alpha"] == 0
    assert isinstance(found.best_params_["propensity_model"], Discriminant)
    folds = [[np.unique(rows[side]) for side in pair] for pair in found.best_estimator_.folds_]
    assert_same(found.best_estimator_, effect(cv=folds).fit(study.X, study.y, **study.roles))


@pytest.mark.parametrize("style", STYLES)
def test_cross_validate(style):
    def validate(X, y, **roles):
        return cross_validate(effect(), X, y, params=roles, cv=2, return_estimator=True)

    study, halves = draw(n=400), [np.arange(200, 400), np.arange(200)]
    result = run(validate, study, style)
    for fit, score, train, test in zip(
        result["estimator"], result["test_score"], halves, halves[::-1], strict=True
    ):
        seen, new = study.take(train), study.take(test)
        expected = effect().fit(seen.X, seen.y, **seen.roles)
        assert_same(fit, expected)
        own = -np.log(list(expected.losses_.values())).sum()
        held_out = expected.score(new.X, new.y, **new.roles)
        assert score == pytest.approx(own if style == "plain" else held_out)


@pytest.mark.usefixtures("routing")
def test_weights_propensities_and_predictions_are_routed_through_a_search():
    study, weights = draw(n=400), np.linspace(1, 3, 400)
    first = effect().fit(study.X, study.y, **study.roles)
    for given in (
        {"propensity": first.predictions_["propensity[1]"].to_numpy()},
        {"propensity": 0.5},
        {"predictions": first.predictions_[["propensity[1]"]]},
    ):
        arguments = {**study.roles, **given, "sample_weight": weights}
        grid = {"outcome_model__alpha": [1e5, 0.0]}
        search = GridSearchCV(effect(), grid, cv=2, error_score="raise")
        search.fit(study.X, study.y, **arguments)
        assert_same(search.best_estimator_, effect().fit(study.X, study.y, **arguments))


def test_known_propensities_of_several_arms_in_a_search():
    study, rng = draw(n=300), np.random.default_rng(1)
    first = rng.uniform(0.2, 0.5, 300)
    chances = pd.DataFrame({"a": first, "b": 0.7 - first, "c": 0.3})
    arm = np.array([rng.choice(list(chances), p=row) for row in chances.to_numpy()])
    table, arrays = study.X.assign(arm=arm), {k: v.to_numpy() for k, v in chances.items()}
    estimand = effect(reference="a")
    expected = effect(reference="a").fit(table, study.y, "arm", propensity=arrays)
    search = GridSearchCV(estimand, {"outcome_model__alpha": [0.0]}, cv=2, error_score="raise")
    with pytest.raises(ValueError, match=r"cannot split the arrays in a mapping.*column names"):
        search.fit(table, study.y, treatment="arm", propensity=arrays)
    for X, given in (table, chances), (table.join(chances), {level: level for level in chances}):
        search.fit(X, study.y, treatment="arm", propensity=given)
        assert_same(search.best_estimator_, expected)
