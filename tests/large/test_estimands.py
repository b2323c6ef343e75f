"""On a Dask table, every estimand gives what it gives in memory, or is refused by name."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask import compute, delayed
from sklearn.model_selection import StratifiedKFold

import skeif
from skeif import diagnostics
from skeif.base.long_tables import LongTableEstimand
from skeif.learners import LeastSquares, Logistic
from tests.common.cases import CASES, each_estimand, every_estimand
from tests.common.learners import Discriminant, Line
from tests.large.tables import assert_same_fit, linear, split, study, unreadable

pytestmark = pytest.mark.usefixtures("local")
TABLE = study()


@each_estimand(lambda case: not issubclass(case.cls, LongTableEstimand))
def test_with_weights_and_clusters_the_fit_is_that_in_memory(case):
    # One from sums, and one on a worker. A model of hazards is always on a worker.
    learners = Line() if "event" in case.roles else LeastSquares(), Discriminant()
    data, rows = case.study(), np.arange(200)
    table = data.table().assign(y=data.y, w=1.0 + rows % 3, home=rows // 2)
    roles = {**data.names, "sample_weight": "w", "clusters": "home"}
    fit = case.make(*learners).fit(split(table, [0.3]), "y", **roles)
    assert_same_fit(fit, case.make(*learners).fit(table, "y", **roles))
    assert (fit.training_rows_["used"] == fit.training_rows_["available"]).all()
    assert "trained on" not in str(fit.summary())
    assert b"dask" not in pickle.dumps(fit)


@each_estimand(lambda case: case.name in ("InterventionalDirectEffect", "QuantileTreatmentEffect"))
def test_nuisances_that_learn_from_others_do_so_on_a_worker_too(case):
    data, learners = case.study(), (Line(), Logistic())
    fit = case.make(*learners).fit(split(data.X, [0.3]), data.y, **data.roles)
    assert_same_fit(fit, case.make(*learners).fit(data.X, data.y, **data.roles))


def test_what_cannot_work_is_refused_by_name_before_any_pass():
    class Long(LongTableEstimand):
        pass

    X = unreadable(TABLE)
    for kind in [Long, *(c.cls for c in CASES if issubclass(c.cls, LongTableEstimand))]:
        with pytest.raises(TypeError, match=rf"{kind.__name__} does not take a Dask.*compute\(\)"):
            kind().fit(X, "y", treatment="a")
    with pytest.raises(TypeError, match="fixed_effects= does not take a Dask table"):
        linear().fit(X, "y", treatment="a", fixed_effects="age")
    with pytest.raises(TypeError, match="bootstrap does not take a Dask table"):
        skeif.bootstrap(linear(), X, "y", treatment="a")
    with pytest.raises(ValueError, match="Did you mean 'income'"):
        linear().fit(X, "incom", treatment="a")
    with pytest.raises(ValueError, match="treatment is required"):
        linear().fit(X, "y")
    with pytest.raises(ValueError, match="method"):
        linear(method="best").fit(X, "y", treatment="a")


@pytest.mark.parametrize(
    "parameters",
    [
        {"cv": 1},
        {"n_repeats": 2, "method": "tmle", "keep_models": False},
        {"pool": True, "outcome_model": LeastSquares(5.0), "propensity_model": Logistic(2.0)},
        {"cv": StratifiedKFold(2)},
        {"propensity_model": Discriminant()},
    ],
    ids=lambda each: ",".join(each),
)
def test_the_parameters_mean_what_they_do_in_memory(parameters):
    fit, expected = (linear(**parameters).fit(X, "y", treatment="a") for X in (split(TABLE), TABLE))
    assert_same_fit(fit, expected)
    assert list(fit.models_) == list(expected.models_)
    for found, pair in zip(fit.folds_, expected.folds_, strict=True):
        np.testing.assert_array_equal(found[1], pair[1])


def test_the_defaults_get_the_same_rows_and_seed():
    effect = skeif.AverageTreatmentEffect(cv=2, random_state=0)
    expected = effect.fit(TABLE, "y", treatment="a").estimate_
    assert effect.fit(split(TABLE), "y", treatment="a").estimate_ == pytest.approx(expected)
    assert not hasattr(effect.fit(TABLE, "y", treatment="a"), "n_passes_")


def test_three_arms_missing_outcomes_and_weights_of_zero():
    rows = np.arange(len(TABLE))
    table = TABLE.assign(a=np.where(rows % 3, TABLE["a"], 2), y=TABLE["y"].mask(rows % 7 == 0))
    weights = 1.0 * (rows > 70) * (1 + rows % 2)  # a whole partition has none
    effect = {"missing": "adjust", "missingness_model": Logistic()}
    fit, expected = (
        linear(**effect).fit(X, "y", treatment="a", sample_weight=weights)
        for X in (split(table), table)
    )
    assert_same_fit(fit, expected)


def test_roles_may_be_dask_series_and_x_an_array():
    expected, lazy = linear().fit(TABLE, "y", treatment="a"), split(TABLE)
    covariates = ["age", "income", "height"]
    assert_same_fit(linear().fit(lazy[covariates], lazy["y"], treatment=lazy["a"]), expected)
    X = da.from_array(TABLE[covariates].to_numpy(), chunks=((100, 0, 500), (2, 1)))
    y, a = (da.from_array(TABLE[name].to_numpy(), 250) for name in "ya")
    assert_same_fit(linear().fit(X, y, treatment=a), expected)
    unknown_sizes = lazy[covariates].to_dask_array()
    assert_same_fit(linear().fit(unknown_sizes, y, treatment=TABLE["a"].to_numpy()), expected)
    with pytest.raises(ValueError, match="indexes of X and y differ"):
        linear().fit(lazy[covariates], split(TABLE[::-1])["y"], treatment=lazy["a"])


def test_a_table_of_roles_alone_takes_two_passes_and_no_learner_on_dask():
    table = TABLE[["a", "y"]]
    fit = linear().fit(split(table), "y", treatment="a", propensity=0.5)
    assert_same_fit(fit, linear().fit(table, "y", treatment="a", propensity=0.5))
    assert fit.n_passes_ <= 2


def test_stored_predictions_serve_either_kind_of_table():
    expected = linear().fit(TABLE, "y", treatment="a")
    some = expected.predictions_.filter(like="propensity")
    fit = linear().fit(split(TABLE), "y", treatment="a", predictions=some)
    assert_same_fit(fit, expected)
    assert "propensity" not in set(fit.training_rows_["nuisance"])
    assert (fit.result_ - expected.result_).stderr < 1e-8


def test_what_reads_the_table_after_the_fit():
    lazy, new = split(TABLE), study(100, seed=1)
    fit, expected = (linear().fit(X, "y", treatment="a") for X in (lazy, TABLE))
    assert fit.score(split(new)) == pytest.approx(expected.score(new))
    pd.testing.assert_frame_equal(
        diagnostics.balance(fit, lazy), diagnostics.balance(expected, TABLE), atol=1e-6
    )
    effects = skeif.ConditionalEffect(LeastSquares(), Logistic(), LeastSquares(), random_state=0)
    expected = effects.fit(TABLE, "y", treatment="a").predict(new)
    effects.fit(lazy, "y", treatment="a")
    np.testing.assert_allclose(effects.predict(split(new)), expected, atol=1e-6)
    np.testing.assert_allclose(effects.predict(new), expected, atol=1e-6)


def test_a_function_of_the_covariates_reads_a_column():
    table = TABLE.assign(a=TABLE["a"] + TABLE["height"]).drop(columns="height")
    (case,) = (each for each in CASES if each.name == "AverageDerivative")
    slope = case.make(weight=lambda a, X: 1.0 * (X["age"] > 0))
    expected = slope.fit(table, "y", treatment="a").estimate_
    assert slope.fit(split(table), "y", treatment="a").estimate_ == pytest.approx(expected)
    with pytest.raises(TypeError, match="never gathered"):
        slope.set_params(weight=lambda a, X: np.asarray(X)[:, 0]).fit(split(table), "y", "a")


def test_a_budget_and_the_rows_own_effects_are_those_in_memory():
    learners, roles = (LeastSquares(), Logistic(), LeastSquares()), {"y": "y", "treatment": "a"}
    for estimand, name in [
        (skeif.OptimalRuleValue(*learners, budget=0.2, cv=2, random_state=0), "threshold_"),
        (skeif.ConditionalEffect(*learners, cv=2, random_state=0), "effects_"),
    ]:
        large = getattr(estimand.fit(split(TABLE, [0.3]), **roles), name)
        np.testing.assert_allclose(large, getattr(estimand.fit(TABLE, **roles), name), atol=1e-5)


@every_estimand
def test_dask_tells_apart_two_fits_with_equal_parameters(case):
    data = case.study()
    table = data.table()
    one, other = (
        case.make().fit(table.assign(y=y), "y", **data.names) for y in (data.y, data.y[::-1])
    )
    read = delayed(getattr, pure=True)
    found = compute(read(one, "influence_"), read(other, "influence_"))
    assert not np.array_equal(one.influence_, other.influence_)
    np.testing.assert_equal(found, (one.influence_, other.influence_))


@pytest.mark.parametrize(
    "design",
    [
        {"strata": "row", "clusters": "column", "population_size": "size"},
        {"replicate_weights": ["r0", "r1", "r2"], "replicate_scale": 0.5},
        {"clusters": ["row", "column"]},
    ],
    ids=["strata", "replicates", "two ways"],
)
def test_a_design_and_its_subpopulation_give_the_fit_in_memory(design):
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(600), 20)
    inside = rng.uniform(size=600) < 0.8
    columns = {"row": row, "column": column, "size": 50}
    columns |= {f"r{j}": rng.uniform(0.5, 1.5, 600) for j in range(3)}
    used = {name: columns[name] for name in np.hstack(list(design.values())) if name in columns}
    table = TABLE.assign(**TABLE.where(pd.Series(inside), axis=0), w=1.0 * inside, **used)
    roles = {"treatment": "a", "sample_weight": "w", **design}
    fit, expected = linear().fit(split(table), "y", **roles), linear().fit(table, "y", **roles)
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.conf_int(), expected.conf_int(), rtol=1e-5)
