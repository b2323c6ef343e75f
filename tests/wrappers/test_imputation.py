"""`MultipleImputation`: its protocol, its arguments, and the bias that it removes."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import skeif
from skeif import MultipleImputation, combine_imputations
from skeif.datasets import make_staggered_adoption, make_time_varying_treatment
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares
from skeif.wrappers.gap_table import GapTable
from tests.common.cases import Case, assert_same, draw, effect, every_estimand, slope


def holed(table, *names, share=0.3):
    rng = np.random.default_rng(5)
    return table.assign(**{n: table[n].mask(rng.random(len(table)) < share) for n in names})


def imputing(estimand=None, imputer=None, **parameters):
    parameters = {"n_imputations": 3, "random_state": 0} | parameters
    return MultipleImputation(estimand or effect(), imputer, **parameters)


def drawing():
    return IterativeImputer(sample_posterior=True, max_iter=2, random_state=0)


def completed(fit, table):
    """The imputed tables, from `imputed_`."""
    draws = range(len(fit.estimators_))
    return [table.fillna({name: cells[m] for name, cells in fit.imputed_.items()}) for m in draws]


STUDY = draw()
TABLE = holed(STUDY.table().assign(y=STUDY.y), "age")
BOTH_IMPUTERS = pytest.mark.parametrize("imputer", [None, drawing()], ids=["default", "own"])


@every_estimand
def test_every_estimand_is_pooled_over_fits_of_the_imputed_tables(case):
    study = case.study()
    X = holed(study.X, "age", "income", share=0.2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SkeifWarning)  # some estimands read no covariate
        fit = imputing(case.make(), n_imputations=2).fit(X, study.y, **study.roles)
        estimand = case.make(**fit.estimators_[0].fixed_parameters())
        fits = [clone(estimand).fit(each, study.y, **study.roles) for each in completed(fit, X)]
        assert_allclose(fit.summary(), combine_imputations(fits).summary())
    assert list(fit.summary().index) == list(fits[0].summary().index)
    assert not any("gaps" in each.description_.facts for each in fit.estimators_)


@BOTH_IMPUTERS
def test_the_bias_of_a_confounder_with_gaps_is_removed(imputer):
    rng, n = np.random.default_rng(0), 6000
    x = rng.normal(size=n)
    a = rng.binomial(1, 1 / (1 + np.exp(-x)))
    y = a + x + rng.normal(size=n)
    X = np.where(rng.random(n) < 0.2 + 0.3 * (y > 0.5), np.nan, x)[:, None]
    with pytest.warns(SkeifWarning, match="MultipleImputation"):
        assert abs((plain := slope().fit(X, y, a)).estimate_ - 1) > 6 * plain.stderr_
    fit = imputing(slope(), imputer, n_imputations=10).fit(X, y, a)
    assert abs(fit.estimate_ - 1) < 2.5 * fit.stderr_ < 0.1
    assert 0 < fit.missing_information_ < 0.6
    assert not fit.warnings_


@BOTH_IMPUTERS
def test_it_is_seeded_whatever_the_workers_and_survives_clone_and_pickle(imputer):
    unseeded, before = effect(random_state=None), TABLE.copy()
    fit = imputing(unseeded, imputer).fit(TABLE, "y", "treatment")
    with parallel_config("threading"):
        assert_same(clone(fit).set_params(n_jobs=2).fit(TABLE, "y", "treatment"), fit, 1e-12)
    assert_allclose(pickle.loads(pickle.dumps(fit)).summary(), fit.summary())
    other = clone(fit).set_params(random_state=1, estimand__outcome_model__alpha=0.0)
    assert other.fit(TABLE, "y", "treatment").estimate_ != fit.estimate_
    assert fit.get_params()["estimand__random_state"] is None
    assert not hasattr(unseeded, "result_")
    pd.testing.assert_frame_equal(TABLE, before)


def test_other_processes_give_the_same_numbers():
    fits = [imputing(n_jobs=jobs).fit(TABLE, "y", "treatment") for jobs in (None, 2)]
    assert_same(*fits, 1e-12)


@BOTH_IMPUTERS
def test_names_arrays_and_containers_give_one_result(imputer):
    design = {"sample_weight": 1 + np.arange(200) % 3, "clusters": np.arange(200) // 4}
    table, X = TABLE.assign(**design), TABLE[list(STUDY.X)]
    names = {name: name for name in [*design, "treatment"]}
    fit = imputing(slope(regressor=LeastSquares()), imputer).fit(table, "y", **names)
    assert fit.estimators_[0].description_.design["clusters"] == 50
    assert list(fit.feature_names_in_) == list(table)
    for other in (pl.from_pandas(table), pa.Table.from_pandas(table)):
        assert_same(clone(fit).fit(other, "y", **names), fit)
    for other in (X, X.to_numpy(), X.to_numpy().tolist()):
        assert_same(clone(fit).fit(other, STUDY.y, **STUDY.roles, **design), fit)


@BOTH_IMPUTERS
def test_every_kind_of_column_is_filled_with_its_own_kind_of_value(imputer):
    rng = np.random.default_rng(0)
    words = rng.choice(["low", "mid", "high"], 200)
    kinds = {
        "text": words,
        "category": pd.Categorical(rng.permutation(words)),
        "flag": pd.array(rng.random(200) < 0.5, "boolean"),
        "code": pd.array(rng.integers(3, size=200), "Int64"),
        "date": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=200), "D"),
    }
    table = holed(TABLE.assign(**kinds), *kinds, share=0.1).set_axis(np.arange(200)[::-1] * 2)
    table.loc[table["text"].isna(), "text"] = "N/A"
    seen = []
    numbers = FunctionTransformer(lambda X: seen.append(X) or X[list(STUDY.X)])
    estimand = slope(regressor=make_pipeline(numbers, slope().outcome_model))
    fit = imputing(estimand, imputer, n_imputations=2).fit(table, "y", "treatment")
    for name in kinds:
        gaps = table[name].isna() | table[name].isin(["N/A"])
        assert list(fit.imputed_[name].index) == list(table.index[gaps])
        assert fit.imputed_[name].isin(set(table[name][~gaps])).all(axis=None)
        assert seen[-1][name].dtype == table[name].dtype
    assert not seen[-1].isna().any(axis=None)


def test_a_subgroup_with_gaps_is_imputed_if_it_is_named():
    groups = Case(skeif.SubgroupEffect).make()
    table = holed(TABLE.assign(sex=np.arange(200) % 2), "sex", share=0.1)
    fit = imputing(groups).fit(table, "y", "treatment", subgroup="sex")
    assert fit.labels_ == [0, 1]
    assert set(fit.imputed_) == {"age", "sex"}
    with pytest.raises(ValueError, match=r"subgroup has gaps.*give its name"):
        fit.fit(TABLE, "y", "treatment", subgroup=table["sex"])
    assert not hasattr(fit, "estimate_")


def test_a_curve_has_one_grid_in_all_imputations():
    fit = imputing(Case(skeif.EffectCurve).make(grid=None))
    fit.fit(TABLE, "y", "treatment", modifiers="age")
    assert len({(*each.labels_, each.bandwidth_) for each in fit.estimators_}) == 1
    assert fit.conf_int(joint=True).shape == (len(fit.labels_), 2)


def test_outcomes_and_treatments_are_never_filled_in():
    for name in ("y", "treatment"):
        with pytest.raises(ValueError, match=f"{name} has .* missing"):
            imputing().fit(holed(TABLE, name), "y", "treatment")
    table = TABLE.assign(y=TABLE["y"].mask(np.arange(200) % 7 == 0))
    fit = imputing(effect(missing="adjust")).fit(table, "y", "treatment", propensity=0.5)
    assert list(fit.imputed_) == ["age"]
    assert "observed[0]" in fit.estimators_[0].losses_


def test_rows_with_no_weight_neither_teach_nor_give_values():
    weights = 1.0 * (np.arange(200) % 4 > 0)
    wild = TABLE.assign(age=TABLE["age"] + 50 * (weights == 0), y=TABLE["y"] - 9 * (weights == 0))
    first, second = (
        imputing(slope()).fit(each, "y", "treatment", sample_weight=weights)
        for each in (TABLE, wild)
    )
    pd.testing.assert_frame_equal(first.imputed_["age"], second.imputed_["age"])
    assert weights[first.imputed_["age"].index].all()


def design_cases():
    row, rng = np.arange(200), np.random.default_rng(0)
    weights = rng.uniform(1, 3, 200)
    replicates = pd.DataFrame({f"r{k}": weights * (row % 12 != k) * 12 / 11 for k in range(12)})
    survey = {"strata": row // 50, "clusters": row // 5 % 10, "population_size": 30 + row // 50}
    return {
        "strata": ({"sample_weight": weights, **survey}, {}),
        "one population size": ({}, {"population_size": 1000}),
        "replicates": (
            {"sample_weight": weights, "replicate_weights": replicates},
            {"replicate_scale": 11 / 12},
        ),
        "two ways": ({"clusters": pd.DataFrame({"firm": row // 10, "year": row % 10})}, {}),
        "subpopulation": ({"sample_weight": weights * (row % 4 > 0), **survey}, {}),
    }


@pytest.mark.filterwarnings("ignore:The two-way variance")  # these rows are in truth independent
@pytest.mark.parametrize("design", design_cases())
@BOTH_IMPUTERS
def test_every_design_reaches_the_fits_as_arrays_or_as_names(design, imputer):
    columns, numbers = design_cases()[design]
    table = TABLE.copy()
    table.loc[np.asarray(columns.get("sample_weight", np.ones(200))) == 0] = np.nan
    fit = imputing(slope(cv=2), imputer, n_imputations=2)
    fit.fit(table, "y", "treatment", **columns, **numbers)
    fits = [
        slope(cv=2).fit(each, "y", "treatment", **columns, **numbers)
        for each in completed(fit, table)
    ]
    assert_allclose(fit.summary(), combine_imputations(fits).summary())
    assert fit.result_.degrees_of_freedom < (fits[0].result_.degrees_of_freedom or np.inf)
    assert set(fits[0].description_.facts.items()) <= set(fit.summary().attrs["heading"].items())
    frames = {
        name: pd.DataFrame(v) if np.ndim(v) > 1 else pd.DataFrame({name: v})
        for name, v in columns.items()
    }
    names = {name: list(v) if v.shape[1] > 1 else name for name, v in frames.items()}
    whole = pd.concat([table, *frames.values()], axis=1)
    assert_same(clone(fit).fit(whole, "y", "treatment", **names, **numbers), fit)


@pytest.mark.parametrize("count", [8, 40])
def test_a_cluster_has_one_value_of_what_describes_it(count):
    school = np.arange(200) * count // 200
    size = np.random.default_rng(0).normal(size=40)[school]
    table = TABLE.assign(size=np.where((school < 2) | (np.arange(200) % 7 == 0), np.nan, size))
    for each in completed(imputing(slope()).fit(table, "y", "treatment", clusters=school), table):
        assert (each.groupby(school)["size"].nunique() == 1).all()
        assert_array_equal(each["size"][school >= 2], size[school >= 2])


@BOTH_IMPUTERS
def test_a_long_table_is_imputed_by_unit(imputer):
    data = make_time_varying_treatment(400, random_state=0)
    unit = np.asarray(data.roles["unit"])
    X = holed(data.X, "marker", "older", share=0.25)
    X.loc[unit % 5 == 0, "older"] = np.nan
    fit = imputing(Case(skeif.StrategyMean).make(), imputer, n_imputations=2)
    for each in completed(fit.fit(X, data.y, **data.roles), X):
        assert each.notna().all(axis=None)
        assert (each.groupby(unit)["older"].nunique() == 1).all()
        known = X.groupby(unit)["older"].transform("count") > 0
        assert_array_equal(each["older"][known], data.X["older"][known])
        gaps = X["marker"].isna()
        assert np.corrcoef(each["marker"][gaps], data.X["marker"][gaps])[0, 1] > 0.25


def test_a_panel_is_imputed_from_the_outcome_in_all_its_periods():
    data = make_staggered_adoption(300, random_state=0)
    X = data.X.assign(x0=data.X["x0"].mask(np.asarray(data.roles["unit"]) % 3 == 0))
    table = GapTable(skeif.DifferenceInDifferences(), X, {"y": data.y, **data.roles})
    assert [each.name for each in table.columns].count("y") == 4
    assert [each.name for each in table.columns if each.drawn] == ["x0"]
    assert {len(each.values) for each in table.columns} == {300}


@pytest.mark.parametrize("panel", [True, False])
def test_a_subpopulation_of_a_long_table_is_imputed_by_itself(panel):
    data = make_staggered_adoption(300, panel=panel, random_state=0)
    unit = np.arange(1200) // 4
    inside, X = unit % 3 > 0, holed(data.X, "x0")
    roles = {name: np.asarray(each) for name, each in data.roles.items()}
    fit = imputing(Case(skeif.DifferenceInDifferences).make(), n_imputations=2)
    alone = clone(fit).fit(X[inside], data.y[inside], **{n: v[inside] for n, v in roles.items()})
    for outside, survey in [(9.0, {}), (np.nan, {"population_size": 10_000})]:
        fit.fit(X, np.where(inside, data.y, outside), **roles, sample_weight=1.0 * inside, **survey)
        pd.testing.assert_frame_equal(fit.imputed_["x0"], alone.imputed_["x0"])


def test_a_table_with_no_gaps_is_fitted_once():
    for X in (STUDY.X, sparse.csr_array(STUDY.X.to_numpy()), None):
        fit = imputing().fit(X, STUDY.y, **STUDY.roles)
        assert_allclose(fit.summary(), effect().fit(X, STUDY.y, **STUDY.roles).summary())
        assert (len(fit.estimators_), fit.missing_information_, fit.imputed_) == (1, 0, {})
    assert "no covariate has gaps" in repr(fit.summary())


def test_the_summary_says_what_was_imputed():
    text = repr(imputing().fit(TABLE, "y", "treatment").summary())
    assert f"imputed: age {TABLE['age'].isna().mean():.0%}" in text
    assert "Average treatment effect" in text
    assert "imputations: 3, pooled by Rubin's rules" in text


def test_a_warning_that_every_fit_gives_is_given_once():
    table = TABLE.assign(
        copy=TABLE["y"].round(2), smokes=np.where(STUDY.X["height"] > 0, 1, np.nan)
    )
    with pytest.warns(SkeifWarning) as caught:
        fit = imputing().fit(table, "y", "treatment")
    texts = [str(each.message) for each in caught]
    assert texts == [str(each) for each in fit.warnings_]
    assert sum("'copy'" in each for each in texts) == 1
    assert sum("'smokes' of X has only one value" in each for each in texts) == 1


def test_it_ends_a_pipeline_with_or_without_routing(request):
    X, expected = TABLE[list(STUDY.X)], imputing().fit(TABLE, "y", "treatment")
    pipeline = make_pipeline(FunctionTransformer(), imputing())
    pipeline.fit(X, STUDY.y, multipleimputation__treatment=STUDY.roles["treatment"])
    assert_same(pipeline[-1], expected)
    request.getfixturevalue("routing")
    assert_same(pipeline.fit(X, STUDY.y, **STUDY.roles)[-1], expected)
    renamed = imputing(effect().set_fit_request(treatment="arm"))
    assert_same(renamed.fit(X, STUDY.y, arm=STUDY.roles["treatment"]), expected)


@pytest.mark.parametrize(
    ("fit", "error", "message"),
    [
        (imputing(StandardScaler()), TypeError, "must be an instance"),
        (imputing(n_imputations=1), ValueError, "n_imputations must be"),
        (imputing(imputer=SimpleImputer()), ValueError, "same values twice"),
        (imputing(imputer=IterativeImputer()), ValueError, "sample_posterior=False"),
        (imputing(imputer=effect()), TypeError, "must be a transformer"),
        (imputing(imputer=FunctionTransformer()), ValueError, "left gaps"),
        (imputing(imputer=make_pipeline(StandardScaler(), drawing())), ValueError, "other cells"),
    ],
)
def test_bad_parameters_are_refused(fit, error, message):
    with pytest.raises(error, match=message):
        fit.fit(TABLE, "y", "treatment")
    with pytest.raises(NotFittedError):
        fit.summary()


def test_what_cannot_be_imputed_is_refused():
    import dask.dataframe as dd

    with pytest.raises(ValueError, match="'lost' of X has a value in only 0 rows"):
        imputing().fit(TABLE.assign(lost=np.nan), "y", "treatment")
    with pytest.raises(TypeError, match="gaps of a sparse matrix"):
        imputing().fit(sparse.csr_array(TABLE[["age"]].to_numpy()), STUDY.y, **STUDY.roles)
    with pytest.raises(TypeError, match="MultipleImputation does not take a Dask table"):
        imputing().fit(dd.from_pandas(TABLE, npartitions=2), "y", "treatment")
    with pytest.raises(ValueError, match="leave out predictions="):
        imputing().fit(TABLE, "y", "treatment", predictions=TABLE)
    with pytest.raises(TypeError, match="cluster was given"):
        imputing().fit(TABLE, "y", "treatment", cluster="height")


def test_diagnostics_point_to_the_single_fits():
    fit = imputing().fit(TABLE, "y", "treatment")
    for diagnostic in (skeif.report, skeif.diagnostics.influential_rows):
        with pytest.raises(TypeError, match="estimators_"):
            diagnostic(fit)
