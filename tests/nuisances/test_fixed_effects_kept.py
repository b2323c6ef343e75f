"""Fixed effects survive pipelines, clashing names, trends, weightless rows and resampling."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import VotingRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeRegressor

import skeif
from skeif import AverageTreatmentEffect, ExpectedConditionalCovariance, PartiallyLinearEffect
from skeif.exceptions import LearnerWarning, SkeifWarning
from skeif.learners import LeastSquares, Logistic
from tests.common.cases import assert_same
from tests.nuisances.test_fixed_effects import dummies, effect, residual, slope, stores

pytestmark = pytest.mark.filterwarnings("ignore:.*are left out with their")
ROLES = {"treatment": "a", "fixed_effects": "store"}


def only_x():
    return make_column_transformer(("passthrough", ["x"]))


def behind(learner):
    return make_pipeline(only_x(), learner)


def swapped_in(learner):
    steps = Pipeline([("select", "passthrough"), ("learn", learner)])
    return GridSearchCV(steps, {"select": [only_x()]}, cv=2)


HIDING = {
    "pipeline": behind,
    "nested": lambda e: make_pipeline(make_pipeline(only_x()), make_pipeline(e)),
    "union": lambda e: make_pipeline(make_union(only_x()), e),
    "search": lambda e: GridSearchCV(behind(e), {}, cv=2),
    "grid": swapped_in,
}


@pytest.mark.parametrize("hide", HIDING.values(), ids=HIDING)
@pytest.mark.parametrize("effects", ["store", ["store", "wave"], "wave"])
def test_a_column_transformer_passes_on_what_stands_for_the_groups(hide, effects):
    data = stores(60, 8, binary=True).assign(wave=np.tile(range(4), 120))
    data = data[["x", "a", "y", *np.atleast_1d(effects)]]
    for kind, second in [(AverageTreatmentEffect, Logistic), (PartiallyLinearEffect, LeastSquares)]:
        hidden = kind(hide(LeastSquares()), hide(second()), cv=2, random_state=0)
        plain, given = kind(LeastSquares(), second(), cv=2, random_state=0), repr(hidden)
        fits = (each.fit(data, "y", "a", fixed_effects=effects) for each in (hidden, plain))
        assert_same(*fits, 1e-5)
        assert repr(hidden) == given


def selecting(columns, learner):
    return make_pipeline(make_column_transformer(("passthrough", columns)), learner)


@pytest.mark.parametrize(
    "columns",
    [[-1], slice(-1, None), slice("x", None), [False, True], lambda table: table.columns[-1:]],
)
@pytest.mark.parametrize("kind", [AverageTreatmentEffect, PartiallyLinearEffect])
def test_selectors_count_among_the_users_own_columns(kind, columns):
    data = stores(60, 8, binary=True).assign(noise=np.random.default_rng(1).normal(size=480))
    second = Logistic if kind is AverageTreatmentEffect else LeastSquares
    counted, named = (
        kind(selecting(each, LeastSquares()), selecting(each, second()), cv=2, random_state=0).fit(
            data[["noise", "x", "store", "a", "y"]], "y", **ROLES
        )
        for each in (columns, ["x"])
    )
    assert_same(counted, named)


@pytest.mark.parametrize("effects", [None, "store"])
def test_the_last_column_is_a_pooled_treatment_and_what_that_displaces_is_named(effects):
    data = stores(60, 8, binary=True).assign(noise=np.random.default_rng(1).normal(size=480))
    data = data[["x", "noise", "a", "y", *filter(None, [effects])]]

    def fit(columns):
        pooled = effect(cv=2).set_params(
            outcome_model=selecting(columns, LeastSquares()), pool=True
        )
        return pooled.fit(data, "y", "a", fixed_effects=effects)

    counted = fit([0, 1, -1])
    assert_same(counted, fit(["x", "noise", "a"]))
    assert not any("from the end" in str(each) for each in counted.warnings_)
    with pytest.warns(LearnerWarning, match="from the end. So it drops 'x'"):
        fit([-2, -1])


def test_a_second_column_transformer_must_pass_the_rest_on_itself():
    def twice(remainder):
        second = make_column_transformer(("passthrough", [0]), remainder=remainder)
        return slope(make_pipeline(only_x(), second, LeastSquares()), cv=2)

    data = stores(60, 8)[["x", "store", "a", "y"]]
    with pytest.raises(ValueError, match='remainder="passthrough"'):
        twice("drop").fit(data, "y", **ROLES)
    expected = slope(LeastSquares(), cv=2).fit(data, "y", **ROLES)
    assert_same(twice("passthrough").fit(data, "y", **ROLES), expected)


def first_column():
    return FunctionTransformer(lambda table: np.asarray(table)[:, :1])


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(first_column(), LeastSquares()),
        make_pipeline(only_x(), make_column_transformer(("passthrough", [0])), LeastSquares()),
        TransformedTargetRegressor(make_pipeline(first_column(), LeastSquares())),
        VotingRegressor([("one", make_pipeline(first_column(), LeastSquares()))]),
    ],
)
def test_any_other_step_that_drops_the_group_means_is_named(learner):
    fit = AverageTreatmentEffect(learner, Logistic(), random_state=0)
    with pytest.warns(LearnerWarning, match="'group mean of x'.*passthrough"):
        fit.fit(stores(100, 8, binary=True), "y", **ROLES)


def test_a_function_that_drops_a_role_is_named_and_a_selector_is_not():
    data = stores(100, 8, binary=True).assign(m=lambda d: np.sin(d["y"]))
    learner = make_pipeline(first_column(), LeastSquares())
    pooled = AverageTreatmentEffect(learner, Logistic(), pool=True, random_state=0)
    with pytest.warns(LearnerWarning, match="needs 'a'"):
        pooled.fit(data[["x", "a", "y"]], "y", "a")
    mediated = skeif.InterventionalDirectEffect(learner, Logistic(), LeastSquares(), random_state=0)
    with pytest.warns(LearnerWarning, match="needs 'm'"):
        mediated.fit(data[["x", "a", "m", "y"]], "y", "a", mediator="m")
    selecting = make_pipeline(SelectKBest(f_regression, k=3), LeastSquares())
    fit = AverageTreatmentEffect(selecting, Logistic(), random_state=0)
    fit.fit(data.drop(columns="m"), "y", **ROLES)
    assert not any("appended" in str(each) for each in fit.warnings_)


@pytest.mark.parametrize(
    "name", ["wave_1", "group mean of u", "1/size of store", "share of a=1 in store", "m", "a"]
)
def test_a_covariate_may_have_the_name_of_an_added_column(name):
    data, rng = stores(100, 8, binary=True), np.random.default_rng(1)
    data = data.assign(wave=np.tile(range(4), 200), u=rng.normal(size=800))
    y, a = data.pop("y"), data.pop("a")
    m = (a + rng.normal(size=800)).rename("m")
    direct = skeif.InterventionalDirectEffect(LeastSquares(), Logistic(), LeastSquares(), pool=True)
    for estimand, roles in [(effect(), {}), (slope(), {}), (direct, {"mediator": m})]:
        estimand.set_params(cv=1)
        found = [
            estimand.fit(each, y, a, fixed_effects=["store", "wave"], **roles).estimate_
            for each in (data, data.rename(columns={"x": name}))
        ]
        assert found[0] == pytest.approx(found[1], abs=1e-9)


def raised(data, by=100):
    return data.assign(y=data["y"] + by * np.random.default_rng(1).normal(size=1000)[data["store"]])


@pytest.mark.parametrize("size", [2, 8])
@pytest.mark.parametrize(
    "learner", [LeastSquares(), DecisionTreeRegressor(min_samples_leaf=30), None]
)
def test_large_levels_of_the_outcome_cost_no_precision(size, learner):
    data = stores(1200 // size, size, binary=True)
    plain, high = (
        AverageTreatmentEffect(learner, Logistic(), random_state=0).fit(each, "y", **ROLES)
        for each in (data, raised(data))
    )
    assert high.stderr_ < 1.2 * plain.stderr_
    assert abs(high.estimate_ - 1) < 3 * high.stderr_


def test_predictions_keep_the_levels_and_missing_outcomes_have_none():
    data = raised(stores(150, 8, binary=True))
    fit = effect().fit(data, "y", **ROLES)
    own = fit.predictions_.filter(like="outcome").to_numpy()[np.arange(1200), data["a"]]
    assert np.std((data["y"] - own)[fit.influence_ != 0]) < 1.1
    assert_same(effect().fit(data, "y", **ROLES, predictions=fit.predictions_), fit)
    assert np.isfinite(fit.score(data.iloc[:400], "y"))
    data.loc[np.random.default_rng(2).random(1200) < 0.2, "y"] = np.nan
    fit = effect(missing="adjust").fit(data, "y", **ROLES)
    assert abs(fit.estimate_ - 1) < 3 * fit.stderr_ < 0.5


def test_a_positive_outcome_stays_positive_for_its_learner():
    data = raised(stores(150, 8, binary=True)).assign(y=lambda d: d["y"] - d["y"].min())
    fit = AverageTreatmentEffect(PoissonRegressor(), Logistic(), random_state=0)
    assert abs(fit.fit(data, "y", **ROLES).estimate_ - 1) < 3 * fit.stderr_ < 0.5


def with_trends(periods, count=40, noise=0, binary=False):
    data, rng = stores(count, periods), np.random.default_rng(1)
    data["year"] = np.tile(np.arange(periods) + 2001, count)
    trend = rng.normal(size=count)[data["store"]] * (data["year"] - 2001)
    data["a"] = 1 * (rng.random(len(data)) < 0.5) if binary else data["a"] + trend
    data["y"] += 3 * trend
    trends = pd.get_dummies(data["store"], prefix="trend").mul(data["year"], axis=0)
    return data.join([trends, pd.DataFrame(rng.normal(size=(len(data), noise))).add_prefix("n")])


def slope_with_dummies(data, columns, effects, weights=None):
    weights = np.ones(len(data)) if weights is None else weights
    y, a = (residual(data[n].to_numpy(), dummies(data, columns, effects), weights) for n in "ya")
    return weights @ (a * y) / (weights @ a**2)


@pytest.mark.parametrize("periods", [3, 4, 8])
def test_a_trend_for_each_group_is_taken_out_by_least_squares(periods):
    data, effects = with_trends(periods), ["store", "year"]
    expected = slope_with_dummies(data, ["x", *data.filter(like="trend")], effects)
    for cv, within in [(1, 1e-6), (5, 0.1)]:
        fit = slope(LeastSquares(), cv=cv).fit(data, "y", "a", fixed_effects=effects)
        assert fit.estimate_ == pytest.approx(expected, abs=within)


def test_trends_are_taken_out_beside_more_covariates_than_rows():
    data = with_trends(4, noise=200).drop(columns="x")
    expected = slope_with_dummies(data, list(data.filter(like="trend")), ["store", "year"])
    fit = slope(DecisionTreeRegressor(max_depth=1))
    fit.fit(data, "y", "a", fixed_effects=["store", "year"])
    assert fit.estimate_ == pytest.approx(expected, abs=0.5 * fit.stderr_)


@pytest.mark.filterwarnings("ignore::skeif.exceptions.LearnerWarning", "ignore:Weak overlap")
def test_trends_that_cannot_be_adjusted_for_are_named():
    with pytest.warns(SkeifWarning, match="'trend_0'.*not adjusted for"):
        slope().fit(with_trends(2), "y", "a", fixed_effects=["store", "year"])
    with pytest.warns(SkeifWarning, match="'trend_0'.*PartiallyLinearEffect"):
        effect().fit(with_trends(8, binary=True), "y", **ROLES)


@pytest.mark.parametrize("firms", [30, 1100])
@pytest.mark.parametrize("clusters", [None, "firm"])
def test_weightless_rows_are_as_good_as_absent(firms, clusters):
    data, rng = stores(firms + 5, 4), np.random.default_rng(1)
    data = data.assign(firm=np.minimum(data["store"], firms - 1), w=rng.uniform(0.5, 2, len(data)))
    movers = 4 * rng.choice(firms, 10, replace=False)
    data.loc[movers, "firm"] = np.arange(10) * 200 + 1
    data.loc[movers, ["w", "y"]] = 0, 1e13
    roles = {"fixed_effects": ["store", "firm"], "sample_weight": "w", "clusters": clusters}
    every, counted = (
        slope(LeastSquares(), cv=1).fit(each, "y", "a", **roles)
        for each in (data, data[data["w"] > 0])
    )
    assert every.estimate_ == pytest.approx(counted.estimate_)
    assert every.stderr_ == pytest.approx(counted.stderr_, rel=0.02)


@pytest.mark.parametrize(
    ("count", "roles"),
    [
        (300, {}),
        (300, {"clusters": "store"}),
        (300, {"clusters": "region", "sample_weight": "w"}),
        (300, {"fixed_effects": ["store", "wave"]}),
        (300, {"fixed_effects": ["store", "buyer"], "clusters": "region"}),
    ],
)
def test_a_group_that_is_drawn_twice_is_no_larger(count, roles):
    data, rng = stores(count, 2), np.random.default_rng(1)
    extra = {
        "region": data["store"] // 3,
        "wave": data.index % 2,
        "buyer": rng.integers(20, size=len(data)),
        "w": rng.uniform(0.5, 2, len(data)),
    }
    data = data.assign(**{k: v for k, v in extra.items() if repr(k) in repr(roles)})
    data.index = data.index[::-1]
    estimand = ExpectedConditionalCovariance(LeastSquares(), LeastSquares(), cv=2, random_state=0)
    again = skeif.bootstrap(estimand, data, "y", **ROLES | roles, n_resamples=80, random_state=0)
    fit = estimand.fit(data, "y", **ROLES | roles)
    assert again.estimates.mean() == pytest.approx(fit.estimate_, abs=0.5 * fit.stderr_)
    assert again.stderr == pytest.approx(fit.stderr_, rel=0.3)


def test_resamples_of_the_average_effect_with_the_users_folds():
    data = stores(300, 3, binary=True)
    estimand = effect(cv=list(GroupKFold(2).split(data, groups=data["store"])))
    again = skeif.bootstrap(estimand, data, "y", **ROLES, n_resamples=60, random_state=0)
    fit = estimand.fit(data, "y", **ROLES)
    assert again.estimates.mean() == pytest.approx(fit.estimate_, abs=0.5 * fit.stderr_)
    assert again.stderr == pytest.approx(fit.stderr_, rel=0.3)


def test_lost_columns_are_noticed_though_no_model_is_kept():
    fit = effect(keep_models=False).set_params(
        outcome_model=make_pipeline(first_column(), LeastSquares())
    )
    with pytest.warns(LearnerWarning, match="drops that"):
        fit.fit(stores(60, 10, binary=True), "y", **ROLES)
    assert fit.models_ == {}
